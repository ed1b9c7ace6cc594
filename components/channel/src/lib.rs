//! Channel risk, R_cha, from a baseline that is learned on the terminal.

use alpine_sdk::{Assessment, Result, Scorer, Subscription, Terminal};
use baseline::{Baseline, Settings};

alpine_sdk::export_scorer!(Channel);

struct Channel(Baseline);

impl Scorer for Channel {
    type Settings = Settings;

    fn configure(settings: Settings, terminal: &Terminal) -> Result<(Self, Subscription)> {
        let signals = terminal.signals.iter().filter(|name| name.starts_with("channel."));
        let subscription = Subscription::new("channel", signals);
        Ok((Self(Baseline::new(settings, subscription.signals.len())?), subscription))
    }

    fn score(&mut self, sample: &[Option<f64>]) -> Result<Assessment> {
        let (risk, anomaly) = self.0.assess(sample);
        Ok(Assessment { risk, anomaly: Some(anomaly) })
    }
}
