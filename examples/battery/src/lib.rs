//! A terminal that is about to go dark is easier to wear down, so risk rises as its battery empties.
//!
//! Signals: `battery`, in percent, and optionally `charging`, 1 or 0.

use alpine_sdk::{Assessment, NoSettings, Result, Scorer, Subscription, Terminal};

alpine_sdk::export_scorer!(Battery);

/// The charge at which risk starts to rise, and at which it is 1.
const SAFE_PERCENT: f64 = 50.0;
const EMPTY_PERCENT: f64 = 10.0;

struct Battery;

impl Scorer for Battery {
    type Settings = NoSettings;

    fn configure(_: NoSettings, _: &Terminal) -> Result<(Self, Subscription)> {
        Ok((Self, Subscription::new("battery", ["battery", "charging"])))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let risk = match signals {
            [_, Some(1.0)] => 0.0,
            [Some(percent), _] => ((SAFE_PERCENT - percent) / (SAFE_PERCENT - EMPTY_PERCENT)).clamp(0.0, 1.0),
            _ => 0.5,
        };
        Ok(risk.into())
    }
}
