//! Reads that refuse a file past a stated size.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use alpine_protocol::{PublicKey, Quorum, Root, SecretKey, component};
use anyhow::{Context, Result, ensure};

use crate::encoding::decode_text;

const MAX_TEXT_BYTES: usize = 1 << 20;

/// A file's bytes, refusing more than `limit` of them.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= limit, "{} is over the limit of {limit} bytes", path.display());
    Ok(bytes)
}

/// A text file of up to 1 MiB, in UTF-8, UTF-16 or Windows-1252, with `\n` between lines.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = read(path, MAX_TEXT_BYTES)?;
    decode_text(bytes, MAX_TEXT_BYTES).with_context(|| format!("cannot read {}", path.display()))
}

/// A component file.
pub fn read_component(path: &Path) -> Result<Vec<u8>> {
    read(path, component::MAX_BYTES)
}

/// A public key, given as a PEM file or as 64 hex digits.
pub fn read_public_key(path: &Path) -> Result<PublicKey> {
    match path.to_str().and_then(|text| text.parse().ok()) {
        Some(key) => Ok(key),
        None => PublicKey::from_pem(&read_text(path)?).with_context(|| path.display().to_string()),
    }
}

/// A secret key's PEM file.
pub fn read_secret_key(path: &Path) -> Result<SecretKey> {
    SecretKey::from_pem(&read_text(path)?).with_context(|| path.display().to_string())
}

/// A root of several keys, as `alpine-kit root` writes it.
pub fn read_quorum(path: &Path) -> Result<Quorum> {
    Quorum::decode(read_text(path)?.as_bytes()).with_context(|| path.display().to_string())
}

/// What stands for a root, given as its one public key or as the file of its quorum.
pub fn read_root_id(path: &Path) -> Result<PublicKey> {
    let is_quorum = read_text(path).is_ok_and(|text| text.trim_start().starts_with('{'));
    if is_quorum { Ok(read_quorum(path)?.id()) } else { read_public_key(path) }
}

/// A root, with the secret keys in these files.
pub fn read_root(quorum: Option<Quorum>, keys: &[PathBuf]) -> Result<Root> {
    Ok(Root::new(quorum, keys.iter().map(|key| read_secret_key(key)).collect::<Result<_>>()?)?)
}
