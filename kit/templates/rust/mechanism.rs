//! Randomised response over four coarse values.

use alpine_sdk::{Domain, Mechanism, NoSettings, Result, Table};

alpine_sdk::export_mechanism!(Coarse);

struct Coarse;

impl Mechanism for Coarse {
    type Settings = NoSettings;

    fn configure(_: NoSettings) -> Result<Self> {
        Ok(Self)
    }

    fn tabulate(&self, epsilon: f64, domain: Domain) -> Result<Table> {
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
