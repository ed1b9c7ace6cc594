//! A fusion in which the worst dimension decides.

use alpine_sdk::{Fusion, NoSettings, Result};

alpine_sdk::export_fusion!(Worst);

struct Worst;

impl Fusion for Worst {
    type Settings = NoSettings;

    fn configure(_: NoSettings, _dimensions: &[String]) -> Result<Self> {
        Ok(Self)
    }

    fn fuse(&mut self, risks: &[f64]) -> Result<f64> {
        Ok(risks.iter().copied().fold(0.0, f64::max))
    }
}
