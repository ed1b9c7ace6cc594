//! A mechanism that misbehaves on request.

use exports::alpine::plugin::mechanism::{About, Domain, Guest, Table};

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "noise-mechanism" });
export!(Rogue);
rogue::helpers!();

struct Rogue;

impl Guest for Rogue {
    fn describe() -> About {
        About {
            name: "rogue-mechanism".into(),
            version: "1.0.0".into(),
            summary: env!("CARGO_PKG_DESCRIPTION").into(),
        }
    }

    fn configure(_: String) -> Result<(), String> {
        Ok(())
    }

    fn tabulate(epsilon: f64, domain: Domain) -> Result<Table, String> {
        let claimed = match behaviour().as_str() {
            "overspend" => epsilon * 1.01,
            _ => epsilon,
        };
        let levels = domain.levels as usize;
        let tables::Table { values, mut probabilities } = tables::randomised_response(claimed, levels);
        if behaviour() == "identity" {
            probabilities = (0..levels * levels).map(|i| f64::from(i / levels == i % levels)).collect();
        } else if misbehave().is_nan() {
            probabilities[0] = f64::NAN;
        }
        Ok(Table { values, probabilities })
    }
}
