//! What a home does at night says most about who lives there. This example also takes settings.

use alpine_sdk::{Assessment, Result, Scorer, Subscription, Terminal};
use serde::Deserialize;

alpine_sdk::export_scorer!(TimeOfDay);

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

struct TimeOfDay(Settings);

impl Scorer for TimeOfDay {
    type Settings = Settings;

    fn configure(settings: Settings, _: &Terminal) -> Result<(Self, Subscription)> {
        Ok((Self(settings), Subscription::new("time-of-day", ["time.utc-hour"])))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let Settings { utc_offset, private_from, private_until } = self.0;
        let since_start = |hour: f64| (hour - private_from).rem_euclid(24.0);
        let is_private =
            signals[0].is_none_or(|utc| since_start(utc + utc_offset) < since_start(private_until));
        Ok(if is_private { 0.9 } else { 0.1 }.into())
    }
}
