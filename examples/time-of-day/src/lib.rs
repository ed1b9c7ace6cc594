//! What a home does at night says most about who lives there. This example also takes settings.

use std::sync::OnceLock;

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use serde::Deserialize;

wit_bindgen::generate!({ path: "wit", world: "risk-scorer" });
export!(TimeOfDay);

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// Hours ahead of UTC.
    utc_offset: f64,
    /// The local hours at which the private time begins and ends.
    private_from: f64,
    private_until: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { utc_offset: 0.0, private_from: 22.0, private_until: 7.0 }
    }
}

struct TimeOfDay;

impl Guest for TimeOfDay {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Risk from the private hours of the day".into(),
        }
    }

    fn configure(settings: String, _: Terminal) -> Result<Subscription, String> {
        let settings = serde_json::from_str(&settings).map_err(|error| error.to_string())?;
        SETTINGS.get_or_init(|| settings);
        Ok(Subscription { dimension: "time-of-day".into(), signals: vec!["time.utc-hour".into()] })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let Settings { utc_offset, private_from, private_until } = SETTINGS.get().ok_or("not configured")?;
        let since_start = |hour: f64| (hour - private_from).rem_euclid(24.0);
        let is_private =
            signals[0].is_none_or(|utc| since_start(utc + utc_offset) < since_start(*private_until));
        Ok(Assessment { risk: if is_private { 0.9 } else { 0.1 }, anomaly: None })
    }
}
