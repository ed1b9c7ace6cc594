//! A terminal that is about to go dark is easier to wear down, so risk rises as its battery empties.
//!
//! Signals: `battery`, in percent, and optionally `charging`, 1 or 0.

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};

wit_bindgen::generate!({ path: "wit", world: "risk-scorer" });
export!(Battery);

/// The charge at which risk starts to rise, and at which it is 1.
const SAFE_PERCENT: f64 = 50.0;
const EMPTY_PERCENT: f64 = 10.0;

struct Battery;

impl Guest for Battery {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Risk from a low battery".into(),
        }
    }

    fn configure(settings: String, _: Terminal) -> Result<Subscription, String> {
        if settings != "{}" {
            return Err("this scorer takes no settings".into());
        }
        Ok(Subscription { dimension: "battery".into(), signals: vec!["battery".into(), "charging".into()] })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let risk = match signals[..] {
            [_, Some(1.0)] => 0.0,
            [Some(percent), _] => ((SAFE_PERCENT - percent) / (SAFE_PERCENT - EMPTY_PERCENT)).clamp(0.0, 1.0),
            _ => 0.5,
        };
        Ok(Assessment { risk, anomaly: None })
    }
}
