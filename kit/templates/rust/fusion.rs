//! A fusion of risks. `wit/slots.wit` documents each function.

use exports::alpine::plugin::fusion::{About, Guest};

wit_bindgen::generate!({ path: "wit", world: "risk-fusion" });
export!(Component);

struct Component;

impl Guest for Component {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "The worst dimension decides".into(),
        }
    }

    fn configure(settings: String, _dimensions: Vec<String>) -> Result<(), String> {
        if settings == "{}" { Ok(()) } else { Err("this fusion takes no settings".into()) }
    }

    fn fuse(risks: Vec<f64>) -> Result<f64, String> {
        Ok(risks.into_iter().fold(0.0, f64::max))
    }
}
