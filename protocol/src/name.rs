//! Identifiers that are safe in topics, paths and logs.

use std::{fmt, str::FromStr};

use compact_str::CompactString;

use crate::{Error, require};

/// The name of a terminal or a group: 1 to 24 ASCII letters, digits, `-` and `_`, starting with a
/// letter or a digit.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(CompactString);

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The group of a terminal for which none is named.
    pub fn default_group() -> Self {
        Self("default".into())
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let allowed = text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_');
        require!(
            allowed && text.len() <= 24 && text.starts_with(|c: char| c.is_ascii_alphanumeric()),
            "{:?} is not a name: use 1 to 24 letters, digits, `-` and `_`, starting with a letter or digit",
            text.chars().take(40).collect::<String>()
        );
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(Name);
