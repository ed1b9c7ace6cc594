//! A policy with a steep step: a high ε while things are calm, and a very low one under attack.
//!
//! The step lies where the default fusion puts the channel, for a field of sensitivity 0.5 on an idle
//! machine. The overall risk is then below 0.45 for a usual channel, and 0.6 at the detector's threshold.

use alpine_sdk::{Policy, Result, require};
use serde::Deserialize;

alpine_sdk::export_policy!(Wary);

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Wary {
    /// The ε up to the risk `calm`.
    high: f64,
    /// The ε from the risk `hostile` on.
    low: f64,
    calm: f64,
    hostile: f64,
}

impl Default for Wary {
    fn default() -> Self {
        Self { high: 5.0, low: 0.25, calm: 0.55, hostile: 0.65 }
    }
}

impl Policy for Wary {
    type Settings = Self;

    fn configure(wary: Self) -> Result<Self> {
        require(0.0 < wary.low && wary.low <= wary.high, "it needs 0 < `low` <= `high`")?;
        require(
            0.0 <= wary.calm && wary.calm < wary.hostile && wary.hostile <= 1.0,
            "it needs 0 <= `calm` < `hostile` <= 1",
        )?;
        Ok(wary)
    }

    fn propose(&mut self, risk: f64) -> Result<f64> {
        let alarm = ((risk - self.calm) / (self.hostile - self.calm)).clamp(0.0, 1.0);
        Ok(self.high * (1.0 - alarm) + self.low * alarm)
    }
}
