//! Writes that survive a crash whole. The ledger's guarantee rests on these.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::bounded::read;

const MAX_RECORD_BYTES: usize = 4 << 20;

/// Creates a file that only its owner can read. It never replaces one, and leaves none if it fails.
pub fn create_secret(path: &Path, text: &str) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    let write = |mut file: File| {
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).and_then(|()| sync_folder_of(path))
    };
    file.and_then(|file| write(file).inspect_err(|_| drop(fs::remove_file(path))))
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Replaces a file so that, after any crash, it holds either its old bytes or `bytes`.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    replace_with_mode(path, bytes, 0o666)
}

/// Like [`replace`], for the owner's eyes alone.
pub fn replace_secret(path: &Path, bytes: &[u8]) -> Result<()> {
    replace_with_mode(path, bytes, 0o600)
}

fn replace_with_mode(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(".new");
    let write = || {
        let mut file = File::options().write(true).create(true).truncate(true).mode(mode).open(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_folder_of(path)
    };
    let written = write().inspect_err(|_| drop(fs::remove_file(&temporary)));
    written.with_context(|| format!("cannot write {}", path.display()))
}

fn sync_folder_of(path: &Path) -> std::io::Result<()> {
    File::open(path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()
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
    write_record_in(1, path, value)
}

/// Like [`write_record`], in a later format, which a release that does not know it refuses.
pub fn write_record_in(format: u32, path: &Path, value: &impl Serialize) -> Result<()> {
    replace(path, &encode(format, value)?)
}

/// Like [`write_record_in`], for the owner's eyes alone.
pub fn write_secret_record(format: u32, path: &Path, value: &impl Serialize) -> Result<()> {
    replace_secret(path, &encode(format, value)?)
}

/// What [`write_record`] stored, or `None` if there is no such file.
pub fn read_record<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    read_record_up_to(1, path)
}

/// Like [`read_record`], for any format up to `newest`.
pub fn read_record_up_to<T: DeserializeOwned>(newest: u32, path: &Path) -> Result<Option<T>> {
    if fs::metadata(path).is_err_and(|e| e.kind() == ErrorKind::NotFound) {
        return Ok(None);
    }
    let bytes = read(path, MAX_RECORD_BYTES)?;
    let damaged = || format!("{} is damaged", path.display());
    let Record { format, crc32, record } = serde_json::from_slice(&bytes).with_context(damaged)?;
    ensure!(
        (1..=newest).contains(&format),
        "{} has format {format}, which needs a newer release",
        path.display()
    );
    ensure!(crc32 == crc32fast::hash(record.get().as_bytes()), "{}: its checksum is wrong", damaged());
    serde_json::from_str(record.get()).map(Some).with_context(damaged)
}

fn encode(format: u32, value: &impl Serialize) -> Result<Vec<u8>> {
    let record = serde_json::value::to_raw_value(value)?;
    let crc32 = crc32fast::hash(record.get().as_bytes());
    Ok(serde_json::to_vec(&Record { format, crc32, record: &record })?)
}
