//! A noise mechanism. `wit/slots.wit` documents each function.

use exports::alpine::plugin::mechanism::{About, Domain, Guest, Table};

wit_bindgen::generate!({ path: "wit", world: "noise-mechanism" });
export!(Component);

struct Component;

impl Guest for Component {
    fn describe() -> About {
        About {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Randomised response over four coarse values".into(),
        }
    }

    fn configure(settings: String) -> Result<(), String> {
        if settings == "{}" { Ok(()) } else { Err("this mechanism takes no settings".into()) }
    }

    fn tabulate(epsilon: f64, domain: Domain) -> Result<Table, String> {
        let outputs = if domain.categorical { domain.levels } else { 4 };
        let total = epsilon.exp() + f64::from(outputs - 1);
        let mut probabilities = Vec::new();
        for level in 0..domain.levels {
            let truth = level * outputs / domain.levels;
            probabilities.extend((0..outputs).map(|i| if i == truth { epsilon.exp() } else { 1.0 } / total));
        }
        let values = (0..outputs).map(|i| (f64::from(i) + 0.5) / f64::from(outputs)).collect();
        Ok(Table { values, probabilities })
    }
}
