//! Bounded reads and crash-safe writes.

use std::{
    env,
    fs::{self, DirBuilder, File},
    io::{ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use alpine_protocol::{PublicKey, SecretKey, component};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

const MAX_RECORD_BYTES: usize = 4 << 20;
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
    crate::source::decode_text(bytes, MAX_TEXT_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))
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

/// Creates a file that only its owner can read. It never replaces one.
pub fn create_secret(path: &Path, text: &str) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Replaces a file so that, after any crash, it holds either its old bytes or `bytes`.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(".new");
    let write = || {
        let mut file = File::create(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        File::open(path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
            .sync_all()
    };
    let written = write().inspect_err(|_| drop(fs::remove_file(&temporary)));
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Creates a folder, and any above it, for the owner alone.
pub fn create_private_dir(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create the folder {}", path.display()))
}

/// The `alpine` folder under an XDG base directory, such as `XDG_STATE_HOME` and `.local/state`.
pub fn user_dir(variable: &str, under_home: &str) -> Option<PathBuf> {
    let base = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(base.or_else(|| Some(env::home_dir()?.join(under_home)))?.join("alpine"))
}

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    format: u32,
    crc32: u32,
    #[serde(borrow)]
    record: &'a RawValue,
}

/// Stores `value` durably as JSON, with a format version and a checksum.
pub fn write_record(path: &Path, value: &impl Serialize) -> Result<()> {
    let record = serde_json::value::to_raw_value(value)?;
    let crc32 = crc32fast::hash(record.get().as_bytes());
    replace(path, &serde_json::to_vec(&Record { format: 1, crc32, record: &record })?)
}

/// What [`write_record`] stored, or `None` if there is no such file.
pub fn read_record<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    if fs::metadata(path).is_err_and(|e| e.kind() == ErrorKind::NotFound) {
        return Ok(None);
    }
    let bytes = read(path, MAX_RECORD_BYTES)?;
    let damaged = || format!("{} is damaged", path.display());
    let Record { format, crc32, record } = serde_json::from_slice(&bytes).with_context(damaged)?;
    ensure!(format == 1, "{} has format {format}, which needs a newer release", path.display());
    ensure!(crc32 == crc32fast::hash(record.get().as_bytes()), "{}: its checksum is wrong", damaged());
    serde_json::from_str(record.get()).map(Some).with_context(damaged)
}
