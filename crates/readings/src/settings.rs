//! Settings files.

use std::path::Path;

use alpine_diagnostics::spelling;
use anyhow::{Result, bail};
use serde::de::DeserializeOwned;

const MAX_REPAIRS: usize = 16;

/// Reads a TOML file. An unknown key is an error that suggests the right one. What copying from a page
/// leaves behind is forgiven, and so are quotes around a number.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let mut text = alpine_files::read_text(path)?;
    let mut repairs = 0;
    loop {
        let error = match toml::from_str(&text) {
            Ok(settings) => return Ok(settings),
            Err(error) => error,
        };
        repairs += 1;
        match repair(&text, &error).filter(|_| repairs <= MAX_REPAIRS) {
            Some(repaired) => text = repaired,
            None => {
                let start = error.span().map_or(0, |span| span.start);
                let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
                bail!("{} line {line}: {}", path.display(), spelling::with_suggestion(error.message()))
            }
        }
    }
}

/// The text without the slip that caused an error, if that can mean only one thing. Lines keep their numbers.
fn repair(text: &str, error: &toml::de::Error) -> Option<String> {
    let span = error.span()?;
    let quoted = text.get(span.clone())?.trim_matches(['"', '\'']);
    let is_value = quoted.parse::<f64>().is_ok() || quoted.parse::<bool>().is_ok();
    if is_value && error.message().starts_with("invalid type: string") {
        return Some([&text[..span.start], quoted, &text[span.end..]].concat());
    }
    let clean = |line: &str| match line.split_once('=') {
        _ if line.starts_with("```") => String::new(),
        Some((key, value)) if !key.contains(['"', '\'']) => {
            format!("{}={}", key.replace('\u{a0}', " ").trim(), value.trim())
        }
        _ => line.trim().into(),
    };
    let is_syntax_error = text.parse::<toml::Table>().is_err();
    let cleaned = text.lines().map(clean).collect::<Vec<_>>().join("\n");
    (is_syntax_error && cleaned != text).then_some(cleaned)
}
