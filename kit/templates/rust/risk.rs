//! Risk from the owner's `threat` signal.

use alpine_sdk::{Assessment, Result, Scorer, Subscription, Terminal};

alpine_sdk::export_scorer!(Threat);

#[derive(serde::Deserialize)]
struct Threat {
    /// A setting: the risk while the signal is not measured.
    unmeasured: Option<f64>,
}

impl Scorer for Threat {
    type Settings = Self;

    fn configure(settings: Self, _: &Terminal) -> Result<(Self, Subscription)> {
        Ok((settings, Subscription::new(env!("CARGO_PKG_NAME"), ["threat"])))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let risk = signals[0].or(self.unmeasured).unwrap_or(0.5);
        Ok(risk.clamp(0.0, 1.0).into())
    }
}

#[cfg(test)]
mod tests;
