//! A fusion that misbehaves on request.

use exports::alpine::plugin::fusion::{About, Guest};

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-fusion" });
export!(Rogue);
rogue::helpers!();

struct Rogue;

impl Guest for Rogue {
    fn describe() -> About {
        About {
            name: "rogue-fusion".into(),
            version: "1.0.0".into(),
            summary: env!("CARGO_PKG_DESCRIPTION").into(),
        }
    }

    fn configure(_: String, _: Vec<String>) -> Result<(), String> {
        Ok(())
    }

    fn fuse(_: Vec<f64>) -> Result<f64, String> {
        Ok(misbehave())
    }
}
