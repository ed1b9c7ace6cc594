//! The overall risk: weights from the analytic network process, then fuzzy comprehensive evaluation.
//!
//! `defaults.json` holds the default judgements and grades. Settings replace it key by key.

mod anp;
mod fuzzy;

use std::collections::BTreeMap;

use alpine_sdk::{Fusion, Result, is_unit, require};
use serde::Deserialize;
use serde_json::{Map, Value};

alpine_sdk::export_fusion!(Evaluation);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    dimensions: Vec<String>,
    comparisons: anp::Matrix,
    dependencies: BTreeMap<String, anp::Dependency>,
    interdependence: f64,
    /// Shares of the total, fixed outright. The network's dimensions divide the rest.
    weights: BTreeMap<String, f64>,
    grades: Vec<fuzzy::Grade>,
}

impl Settings {
    fn with_defaults(chosen: Map<String, Value>) -> Result<Self> {
        let mut merged: Map<String, Value> = alpine_sdk::Settings::parse(include_str!("../defaults.json"))?;
        merged.extend(chosen);
        serde_json::from_value(Value::Object(merged)).map_err(|e| e.to_string())
    }

    /// The weight of each dimension that is `present`, up to a common factor.
    fn weigh(&self, present: &[String]) -> Result<Vec<f64>> {
        if let Some(name) = self.weights.keys().find(|name| !present.contains(name)) {
            return Err(format!("`weights` names `{name}`; the dimensions are {}", present.join(", ")));
        }
        let network = anp::limit_weights(
            &self.dimensions,
            &self.comparisons,
            &self.dependencies,
            self.interdependence,
        )?;
        let judged = |name: &String| self.dimensions.iter().position(|d| d == name).map(|i| network[i]);
        let fixed = |name: &String| match self.weights.get(name) {
            Some(&share) => Some(share),
            None => judged(name).is_none().then(|| 1.0 / present.len() as f64),
        };
        let taken: f64 = present.iter().filter_map(fixed).sum();
        require(
            self.weights.values().all(is_unit) && taken <= 1.0 + 1e-9,
            "`weights` are shares: none may be negative, and their sum is at most 1",
        )?;
        let rest: f64 = present.iter().filter(|name| fixed(name).is_none()).filter_map(judged).sum();
        let share = |name| fixed(name).or_else(|| Some(judged(name)? / rest * (1.0 - taken).max(0.0)));
        let weights: Vec<f64> = present.iter().filter_map(share).collect();
        require(weights.iter().sum::<f64>() > 0.0, "every weight is 0")?;
        Ok(weights)
    }
}

struct Evaluation {
    weights: Vec<f64>,
    grades: fuzzy::Grades,
}

impl Fusion for Evaluation {
    type Settings = Map<String, Value>;

    fn configure(chosen: Self::Settings, dimensions: &[String]) -> Result<Self> {
        let settings = Settings::with_defaults(chosen)?;
        Ok(Self { weights: settings.weigh(dimensions)?, grades: fuzzy::Grades::new(settings.grades)? })
    }

    fn fuse(&mut self, risks: &[f64]) -> Result<f64> {
        Ok(self.grades.evaluate(&self.weights, risks))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_dimension_takes_its_share_and_the_rest_keep_their_ratios() {
        let settings = |json| Settings::with_defaults(serde_json::from_str(json).unwrap());
        let names = ["channel", "resource", "battery"].map(String::from);
        let before = settings("{}").unwrap().weigh(&names[..2]).unwrap();
        let after = settings(r#"{"weights": {"battery": 0.4}}"#).unwrap().weigh(&names).unwrap();
        assert_eq!(after[2], 0.4);
        assert!((after[0] - 0.6 * before[0]).abs() < 1e-12);
    }
}
