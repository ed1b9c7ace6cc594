//! Contextual risk, R_con (equation 1): the mean over the fields of I(field) · H(field).
//!
//! The host supplies H, scaled to [0, 1], from values that were already released.

use exports::alpine::plugin::scorer::{About, Assessment, Field, Guest, Subscription, Terminal};
use guest::Configured;
use serde::Deserialize;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Context);

/// The n of equation 1. Only fields whose indicator is 1 are subscribed to.
static FIELD_COUNT: Configured<usize> = Configured::empty();

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// The fields whose indicator is 1. By default, those with a sensitivity of 0.5 or more.
    sensitive: Option<Vec<String>>,
}

struct Context;

impl Guest for Context {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, terminal: Terminal) -> Result<Subscription, String> {
        let Settings { sensitive } = guest::settings(&settings)?;
        for name in sensitive.iter().flatten() {
            let offered = terminal.fields.iter().any(|field| &field.name == name);
            guest::require(offered, &format!("`sensitive` names `{name}`, which is not a field"))?;
        }
        let is_sensitive = |field: &&Field| match &sensitive {
            Some(names) => names.contains(&field.name),
            None => guest::default_sensitivity(&field.category) >= 0.5,
        };
        let signals = terminal.fields.iter().filter(is_sensitive);
        let signals = signals.map(|field| format!("entropy.{}", field.name)).collect();
        FIELD_COUNT.set(terminal.fields.len().max(1));
        Ok(Subscription { dimension: "context".into(), signals })
    }

    fn score(entropies: Vec<Option<f64>>) -> Result<Assessment, String> {
        let total: f64 = entropies.iter().map(|entropy| entropy.unwrap_or(1.0)).sum();
        FIELD_COUNT.with(|&mut n| Assessment { risk: (total / n as f64).clamp(0.0, 1.0), anomaly: None })
    }
}
