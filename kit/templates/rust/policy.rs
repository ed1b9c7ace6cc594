//! A budget policy. `wit/slots.wit` documents each function.

use exports::alpine::plugin::policy::{About, Guest, Preference};

wit_bindgen::generate!({ path: "wit", world: "budget-policy" });
export!(Component);

struct Component;

impl Guest for Component {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "A budget that falls in a straight line as risk rises".into(),
        }
    }

    fn configure(settings: String) -> Result<Option<Preference>, String> {
        if settings == "{}" { Ok(None) } else { Err("this policy takes no settings".into()) }
    }

    fn propose(risk: f64) -> Result<f64, String> {
        Ok(4.0 - 3.0 * risk)
    }
}
