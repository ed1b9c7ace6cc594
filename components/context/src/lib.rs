//! Contextual risk, R_con (equation 1): the mean over the fields of I(field) · H(field).
//!
//! The host supplies H, scaled to [0, 1], from values that were already released.

use alpine_sdk::{Assessment, Field, Result, Scorer, Subscription, Terminal, require};
use serde::Deserialize;

alpine_sdk::export_scorer!(Context);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// The fields whose indicator is 1. By default, those with a sensitivity of 0.5 or more.
    sensitive: Option<Vec<String>>,
}

struct Context {
    /// The n of equation 1. Only fields whose indicator is 1 are subscribed to.
    fields: usize,
}

impl Scorer for Context {
    type Settings = Settings;

    fn configure(Settings { sensitive }: Settings, terminal: &Terminal) -> Result<(Self, Subscription)> {
        for name in sensitive.iter().flatten() {
            let offered = terminal.fields.iter().any(|field| &field.name == name);
            require(offered, &format!("`sensitive` names `{name}`, which is not a field"))?;
        }
        let is_sensitive = |field: &&Field| match &sensitive {
            Some(names) => names.contains(&field.name),
            None => field.sensitivity() >= 0.5,
        };
        let signals =
            terminal.fields.iter().filter(is_sensitive).map(|field| format!("entropy.{}", field.name));
        Ok((Self { fields: terminal.fields.len().max(1) }, Subscription::new("context", signals)))
    }

    fn score(&mut self, entropies: &[Option<f64>]) -> Result<Assessment> {
        let total: f64 = entropies.iter().map(|entropy| entropy.unwrap_or(1.0)).sum();
        Ok((total / self.fields as f64).clamp(0.0, 1.0).into())
    }
}
