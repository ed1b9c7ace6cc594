//! The token that a server makes at its first start.

use std::path::Path;

use alpine_protocol::Digest;
use anyhow::{Result, ensure};

/// The token in a data folder.
pub fn read_or_make_token(data: &Path) -> Result<String> {
    let path = data.join("token");
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        alpine_files::replace_secret(&path, format!("{}\n", Digest(rand::random())).as_bytes())?;
    }
    let token = alpine_files::read_text(&path)?.trim().to_owned();
    ensure!(
        token.len() >= 16,
        "the token in {} is shorter than 16 characters; delete the file to get a new one",
        path.display()
    );
    Ok(token)
}
