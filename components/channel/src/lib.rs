//! Channel risk, R_cha, from a baseline that is learned on the terminal.

use baseline::Baseline;
use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use guest::Configured;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Channel);

static BASELINE: Configured<Baseline> = Configured::empty();

struct Channel;

impl Guest for Channel {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, terminal: Terminal) -> Result<Subscription, String> {
        let mut signals = terminal.signals;
        signals.retain(|name| name.starts_with("channel."));
        BASELINE.set(Baseline::new(guest::settings(&settings)?, signals.len())?);
        Ok(Subscription { dimension: "channel".into(), signals })
    }

    fn score(sample: Vec<Option<f64>>) -> Result<Assessment, String> {
        let (risk, anomaly) = BASELINE.with(|baseline| baseline.assess(&sample))?;
        Ok(Assessment { risk, anomaly: Some(anomaly) })
    }
}
