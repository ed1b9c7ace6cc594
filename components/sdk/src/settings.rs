//! Settings as types.

use serde::de::DeserializeOwned;

use crate::{Result, require};

/// Settings that are read from JSON. Every type that derives serde's `Deserialize` is one.
///
/// A key that the type does not know is refused, so that an owner's misspelling is noticed.
pub trait Settings: Sized {
    /// Reads the text of a JSON object, which is `{}` where nothing is set.
    fn parse(json: &str) -> Result<Self>;
}

impl<T: DeserializeOwned> Settings for T {
    fn parse(json: &str) -> Result<Self> {
        // Through a `Value`, so that errors cite no position in JSON that the owner never wrote.
        let value: serde_json::Value = serde_json::from_str(json).map_err(|error| error.to_string())?;
        let mut unknown = None;
        let parsed = serde_ignored::deserialize(value, |key| unknown = Some(key.to_string()));
        match unknown {
            Some(key) => Err(format!("unknown field `{key}`")),
            None => parsed.map_err(|error| error.to_string()),
        }
    }
}

/// The settings of a component that has none. It then carries no JSON parser.
pub struct NoSettings;

impl Settings for NoSettings {
    fn parse(json: &str) -> Result<Self> {
        require(json.trim() == "{}", "this component takes no settings").map(|()| Self)
    }
}
