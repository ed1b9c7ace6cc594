//! A policy that misbehaves on request.

use exports::alpine::plugin::policy::{About, Guest, Preference};

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "budget-policy" });
export!(Rogue);
rogue::helpers!();

struct Rogue;

impl Guest for Rogue {
    fn describe() -> About {
        About {
            name: "rogue-policy".into(),
            version: "1.0.0".into(),
            summary: env!("CARGO_PKG_DESCRIPTION").into(),
        }
    }

    fn configure(_: String) -> Result<Option<Preference>, String> {
        Ok(None)
    }

    fn propose(_: f64) -> Result<f64, String> {
        Ok(misbehave())
    }
}
