//! A budget that falls in a straight line as risk rises.

use alpine_sdk::{NoSettings, Policy, Result};

alpine_sdk::export_policy!(Linear);

struct Linear;

impl Policy for Linear {
    type Settings = NoSettings;

    fn configure(_: NoSettings) -> Result<Self> {
        Ok(Self)
    }

    fn propose(&mut self, risk: f64) -> Result<f64> {
        Ok(4.0 - 3.0 * risk)
    }
}
