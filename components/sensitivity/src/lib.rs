//! Data sensitivity, R_sen: the sensitivity of the most sensitive field on offer.

use std::collections::BTreeMap;

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use guest::Configured;
use serde::Deserialize;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Sensitivity);

static RISK: Configured<f64> = Configured::empty();

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// Sensitivity by category, in place of the paper's.
    categories: BTreeMap<String, f64>,
}

struct Sensitivity;

impl Guest for Sensitivity {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, terminal: Terminal) -> Result<Subscription, String> {
        let Settings { categories } = guest::settings(&settings)?;
        guest::require(categories.values().all(guest::is_unit), "a sensitivity must be from 0 to 1")?;
        let sensitivities = terminal.fields.iter().map(|field| {
            let chosen = categories.get(&field.category).copied();
            chosen.unwrap_or_else(|| guest::default_sensitivity(&field.category))
        });
        RISK.set(sensitivities.fold(0.0, f64::max));
        Ok(Subscription { dimension: "sensitivity".into(), signals: Vec::new() })
    }

    fn score(_: Vec<Option<f64>>) -> Result<Assessment, String> {
        RISK.with(|&mut risk| Assessment { risk, anomaly: None })
    }
}
