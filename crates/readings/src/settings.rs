//! Settings files.

use std::path::Path;

use alpine_diagnostics::spelling;
use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;

/// Reads a TOML file. An unknown key is an error that suggests the right one.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = alpine_files::read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let line = error
            .span()
            .map_or(1, |span| text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1);
        anyhow!("{} line {line}: {}", path.display(), spelling::with_suggestion(error.message()))
    })
}
