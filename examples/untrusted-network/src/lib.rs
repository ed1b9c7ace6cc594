//! On a network that the owner does not know, someone is more likely to be listening.
//!
//! Signals, each 1 or 0: `trusted-network`, and optionally `vpn`. An unknown network is untrusted.

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};

wit_bindgen::generate!({ path: "wit", world: "risk-scorer" });
export!(UntrustedNetwork);

struct UntrustedNetwork;

impl Guest for UntrustedNetwork {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Risk from a network that the owner does not trust".into(),
        }
    }

    fn configure(settings: String, terminal: Terminal) -> Result<Subscription, String> {
        if settings != "{}" {
            return Err("this scorer takes no settings".into());
        }
        let mut signals = vec!["trusted-network".to_owned()];
        signals.extend(terminal.signals.into_iter().filter(|name| name == "vpn"));
        Ok(Subscription { dimension: "network".into(), signals })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let risk = match signals[..] {
            [Some(1.0), ..] => 0.0,
            [_, Some(1.0)] => 0.4,
            _ => 1.0,
        };
        Ok(Assessment { risk, anomaly: None })
    }
}
