//! What the first-party components share: their state, settings and self-description.

use std::sync::Mutex;

use serde::de::DeserializeOwned;

/// The `About` record of the calling crate, from its manifest.
#[macro_export]
macro_rules! about {
    () => {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: env!("CARGO_PKG_DESCRIPTION").into(),
        }
    };
}

/// State that `configure` sets and later calls use.
pub struct Configured<T>(Mutex<Option<T>>);

impl<T> Configured<T> {
    /// The state before `configure`.
    pub const fn empty() -> Self {
        Self(Mutex::new(None))
    }

    /// Stores the outcome of `configure`.
    pub fn set(&self, state: T) {
        if let Ok(mut slot) = self.0.lock() {
            *slot = Some(state);
        }
    }

    /// Calls `f` with the stored state.
    pub fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> Result<R, String> {
        let state = self.0.lock().ok().and_then(|mut slot| slot.as_mut().map(f));
        state.ok_or_else(|| "called before configure".into())
    }
}

/// Parses a component's settings.
pub fn settings<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    let value: serde_json::Value = serde_json::from_str(json).map_err(|e| e.to_string())?;
    // Through a `Value`, so that errors cite no position in JSON that the owner never wrote.
    serde_json::from_value(value).map_err(|e| e.to_string())
}

/// The `configure` of a component that has no settings.
pub fn no_settings(json: &str) -> Result<(), String> {
    require(json.trim() == "{}", "this component takes no settings")
}

/// Refuses a setting with `message` unless it `holds`.
pub fn require(holds: bool, message: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(message.into()) }
}

/// Whether `x` lies in [0, 1].
pub fn is_unit(x: &f64) -> bool {
    (0.0..=1.0).contains(x)
}

/// The paper's sensitivity of a category of data; 0.5 where it names none.
pub fn default_sensitivity(category: &str) -> f64 {
    match category {
        "location" => 1.0,
        "health" => 0.8,
        "environment" => 0.3,
        _ => 0.5,
    }
}
