//! A scorer that misbehaves on request.

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Rogue);
rogue::helpers!();

struct Rogue;

impl Guest for Rogue {
    fn describe() -> About {
        About { name: "rogue-scorer".into(), ..guest::about!() }
    }

    fn configure(_: String, terminal: Terminal) -> Result<Subscription, String> {
        Ok(Subscription { dimension: "rogue".into(), signals: terminal.signals })
    }

    fn score(_: Vec<Option<f64>>) -> Result<Assessment, String> {
        Ok(Assessment { risk: misbehave(), anomaly: None })
    }
}
