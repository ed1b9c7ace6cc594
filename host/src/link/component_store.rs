//! Downloaded components, by digest. A partial file's length is where its download resumes.

use std::{fs, fs::File, io::Write, path::PathBuf};

use alpine_protocol::{Artifact, Chunk, ChunkRequest, Digest, Manifest};
use anyhow::{Context, Result, ensure};

#[derive(Clone)]
pub(crate) struct ComponentStore {
    dir: PathBuf,
}

impl ComponentStore {
    pub(crate) fn open(dir: PathBuf) -> Result<Self> {
        alpine_files::create_private_dir(&dir).map(|()| Self { dir })
    }

    /// The next chunk that `manifest` needs, or `None` when all of its components are here.
    pub(crate) fn lacking(&self, manifest: &Manifest) -> Option<(Artifact, ChunkRequest)> {
        let artifact = *manifest.components.iter().find(|artifact| !self.path(artifact, "wasm").exists())?;
        let partial = self.path(&artifact, "part");
        let held = partial.metadata().map_or(0, |file| file.len());
        // A crash can come between the last chunk and the rename.
        let offset = if held >= artifact.size { fs::remove_file(partial).map_or(held, |()| 0) } else { held };
        Some((artifact, ChunkRequest { digest: artifact.digest, offset }))
    }

    /// Adds the chunk that [`Self::lacking`] asked for. A component that turns out not to match its
    /// manifest is discarded.
    pub(crate) fn append(&self, artifact: &Artifact, chunk: &Chunk<'_>) -> Result<()> {
        let end = chunk.offset + chunk.bytes.len() as u64;
        ensure!(end <= artifact.size, "it runs past the {} bytes that the manifest gives", artifact.size);
        let partial = self.path(artifact, "part");
        let file = File::options().append(true).create(true).open(&partial);
        file.and_then(|mut file| file.write_all(chunk.bytes))
            .with_context(|| format!("cannot write {}", partial.display()))?;
        if end == artifact.size {
            verified(&partial, artifact)?;
            File::open(&partial)?.sync_all()?;
            fs::rename(&partial, self.path(artifact, "wasm"))?;
        }
        Ok(())
    }

    /// A whole component. One that was damaged on disk is discarded, so that it is fetched again.
    pub(crate) fn read(&self, artifact: &Artifact) -> Result<Vec<u8>> {
        verified(&self.path(artifact, "wasm"), artifact)
    }

    /// Deletes every component but these.
    pub(crate) fn keep_only(&self, needed: &[Digest]) {
        let needed: Vec<String> = needed.iter().map(Digest::to_string).collect();
        for path in fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if !needed.iter().any(|digest| path.file_stem().is_some_and(|stem| stem == digest.as_str())) {
                let _ = fs::remove_file(path);
            }
        }
    }

    fn path(&self, artifact: &Artifact, extension: &str) -> PathBuf {
        self.dir.join(format!("{}.{extension}", artifact.digest))
    }
}

fn verified(path: &std::path::Path, artifact: &Artifact) -> Result<Vec<u8>> {
    let bytes = alpine_files::read_component(path)?;
    let matches = Artifact::of(&bytes) == *artifact;
    if !matches {
        fs::remove_file(path)?;
    }
    ensure!(matches, "component {} does not match the digest in its manifest", artifact.digest.short());
    Ok(bytes)
}
