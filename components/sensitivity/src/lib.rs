//! Data sensitivity, R_sen: the sensitivity of the most sensitive field on offer.

use std::collections::BTreeMap;

use alpine_sdk::{Assessment, Field, Result, Scorer, Subscription, Terminal, is_unit, require};
use serde::Deserialize;

alpine_sdk::export_scorer!(Sensitivity);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// Sensitivity by category, in place of the paper's.
    categories: BTreeMap<String, f64>,
}

struct Sensitivity(f64);

impl Scorer for Sensitivity {
    type Settings = Settings;

    fn configure(Settings { categories }: Settings, terminal: &Terminal) -> Result<(Self, Subscription)> {
        require(categories.values().all(is_unit), "a sensitivity must be from 0 to 1")?;
        let sensitivity =
            |field: &Field| categories.get(&field.category).copied().unwrap_or(field.sensitivity());
        let highest = terminal.fields.iter().map(sensitivity).fold(0.0, f64::max);
        Ok((Self(highest), Subscription::new("sensitivity", [""; 0])))
    }

    fn score(&mut self, _: &[Option<f64>]) -> Result<Assessment> {
        Ok(self.0.into())
    }
}
