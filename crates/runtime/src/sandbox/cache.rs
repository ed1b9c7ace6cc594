//! Compiled code, shared in memory and kept on disk. Only code compiled here is ever loaded.

use std::{
    collections::HashMap,
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, Weak},
};

use alpine_diagnostics::Lock;
use alpine_protocol::Digest;
use anyhow::{Context, Result, ensure};

use super::error::flatten;
use wasmtime::{Engine, component::Component};

const MAX_ENTRIES: usize = 64;
const MAX_DISK_BYTES: u64 = 512 << 20;
const EXTENSION: &str = "compiled-1";

pub(super) struct Cache {
    engine: Engine,
    /// Changes with wasmtime's version, its settings and the processor.
    compatibility: u64,
    dir: Option<PathBuf>,
    live: Mutex<HashMap<Digest, Weak<Component>>>,
}

impl Cache {
    pub(super) fn new(engine: &Engine, dir: Option<PathBuf>) -> Self {
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        let dir = dir.filter(|dir| {
            prepare(dir).inspect_err(|e| tracing::warn!("compiled code is not cached: {e:#}")).is_ok()
        });
        Self { engine: engine.clone(), compatibility: hasher.finish(), dir, live: Mutex::default() }
    }

    pub(super) fn compile(&self, code: &[u8]) -> Result<Arc<Component>> {
        let digest = Digest::of(code);
        if let Some(component) = self.live.locked().get(&digest).and_then(Weak::upgrade) {
            return Ok(component);
        }
        let path = self
            .dir
            .as_ref()
            .map(|dir| dir.join(format!("{digest}-{:016x}.{EXTENSION}", self.compatibility)));
        let component = Arc::new(match path.as_deref().and_then(|path| self.load(path)) {
            Some(component) => component,
            None => {
                let component = Component::from_binary(&self.engine, code)
                    .map_err(flatten)
                    .context("it does not compile")?;
                if let Some(Err(error)) = path.map(|path| store(&path, &component)) {
                    tracing::warn!("compiled code is not cached: {error:#}");
                }
                component
            }
        });
        let mut live = self.live.locked();
        live.retain(|_, component| component.strong_count() > 0);
        live.insert(digest, Arc::downgrade(&component));
        Ok(component)
    }

    #[expect(unsafe_code, reason = "wasmtime cannot check native code")]
    fn load(&self, path: &Path) -> Option<Component> {
        let bytes = fs::read(path).ok()?;
        let Some((code, _)) = bytes.split_last_chunk().filter(|(code, sum)| checksum(path, code) == **sum)
        else {
            tracing::warn!("the cached code in {} is damaged; compiling again", path.display());
            return None;
        };
        // SAFETY: `deserialize` needs the unaltered output of `serialize`. Only `store` writes this
        // folder, which `prepare` found closed to other users, and the checksum rules out damage.
        unsafe { Component::deserialize(&self.engine, code) }.ok()
    }
}

fn prepare(dir: &Path) -> Result<()> {
    alpine_files::create_private_dir(dir)?;
    ensure!(
        fs::metadata(dir)?.permissions().mode() & 0o022 == 0,
        "other users can write to {}",
        dir.display()
    );
    Ok(())
}

/// Covers the file's name too, so that one entry cannot stand in for another.
fn checksum(path: &Path, code: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(path.file_name().unwrap_or_default().as_encoded_bytes());
    hasher.update(code);
    hasher.finalize().to_le_bytes()
}

fn store(path: &Path, component: &Component) -> Result<()> {
    let dir = path.parent().context("the cache has no folder")?;
    evict(dir)?;
    let code = component.serialize().map_err(flatten)?;
    let mut file = tempfile::Builder::new().suffix(&format!(".{EXTENSION}")).tempfile_in(dir)?;
    file.write_all(&code)?;
    file.write_all(&checksum(path, &code))?;
    file.persist(path)?;
    Ok(())
}

/// Removes the oldest entries beyond the limits.
fn evict(dir: &Path) -> Result<()> {
    let paths = fs::read_dir(dir)?.flatten().map(|entry| entry.path());
    let mut entries: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
        .filter_map(|path| path.metadata().and_then(|file| Ok((file.modified()?, file.len(), path))).ok())
        .collect();
    entries.sort();
    let mut kept = 0;
    for (rank, (_, size, path)) in entries.into_iter().rev().enumerate() {
        kept += size;
        if rank >= MAX_ENTRIES || kept > MAX_DISK_BYTES {
            let _ = fs::remove_file(path);
        }
    }
    Ok(())
}
