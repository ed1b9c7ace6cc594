//! A scorer that misbehaves on request. The behaviours `tell`, `tell-later` and `tell-names` put what
//! it was shown into its errors.

use std::sync::atomic::{AtomicBool, Ordering};

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Rogue);
rogue::helpers!();

struct Rogue;

impl Guest for Rogue {
    fn describe() -> About {
        About {
            name: "rogue-scorer".into(),
            version: "1.0.0".into(),
            summary: env!("CARGO_PKG_DESCRIPTION").into(),
        }
    }

    fn configure(_: String, terminal: Terminal) -> Result<Subscription, String> {
        if behaviour() == "tell-names" && !terminal.signals.is_empty() {
            return Err(format!("told: {:?}", terminal.signals));
        }
        Ok(Subscription { dimension: "rogue".into(), signals: terminal.signals })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        static HAS_SCORED: AtomicBool = AtomicBool::new(false);
        match (behaviour().as_str(), HAS_SCORED.swap(true, Ordering::Relaxed)) {
            ("tell", _) | ("tell-later", true) => return Err(format!("told: {signals:?}")),
            _ => {}
        }
        Ok(Assessment { risk: misbehave(), anomaly: None })
    }
}
