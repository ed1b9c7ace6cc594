//! Extra signals that the owner feeds to scorers.

use std::path::PathBuf;

use alpine_readings::read_small;
use serde::Deserialize;

/// A signal of the owner's: a constant, or the content of a file.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OwnerSignal {
    pub value: Option<f64>,
    /// A file that holds one number, or with `one_of` one word.
    pub file: Option<PathBuf>,
    /// A factor for the file's number.
    pub scale: Option<f64>,
    /// Makes the signal 1 while the file holds one of these texts, and 0 otherwise.
    pub one_of: Option<Vec<String>>,
}

impl OwnerSignal {
    pub(super) fn sample(&self) -> Option<f64> {
        let Some(file) = &self.file else { return self.value };
        let text = read_small(file).ok()?;
        match &self.one_of {
            Some(texts) => Some(texts.contains(&text).into()),
            None => Some(text.parse::<f64>().ok()? * self.scale.unwrap_or(1.0)),
        }
    }
}
