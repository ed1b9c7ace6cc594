//! A risk scorer. `wit/slots.wit` documents each function.

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};

wit_bindgen::generate!({ path: "wit", world: "risk-scorer" });
export!(Component);

struct Component;

impl Guest for Component {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Risk from the owner's threat signal".into(),
        }
    }

    fn configure(settings: String, _terminal: Terminal) -> Result<Subscription, String> {
        if settings != "{}" {
            return Err("this scorer takes no settings".into());
        }
        Ok(Subscription { dimension: env!("CARGO_PKG_NAME").into(), signals: vec!["threat".into()] })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let risk = signals[0].map_or(0.5, |threat| threat.clamp(0.0, 1.0));
        Ok(Assessment { risk, anomaly: None })
    }
}
