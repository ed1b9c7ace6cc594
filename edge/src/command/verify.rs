//! `alpine-edge verify`.

use std::{io::Write, path::PathBuf};

use alpine_analysis::{verification, verification::Noise};
use alpine_protocol::{Epsilon, Split};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_server::feedback::NewWatch;
use alpine_training::engine::Engine;
use anyhow::{Context, Result};
use serde_json::json;

#[derive(clap::Args)]
pub struct Verify {
    /// A TOML file with the reference data, as for `group watch`
    config: PathBuf,
    /// The budgets of a whole report to measure at
    #[arg(long, value_name = "E,E,…", value_delimiter = ',', default_values_t = [1.0, 2.0, 3.0, 4.0, 5.0])]
    epsilon: Vec<f64>,
    /// The mechanism
    #[arg(long, value_name = "FILE", default_value = "builtin:bounded-laplace")]
    mechanism: PathBuf,
    /// How to divide ε over the fields: even, one-at-random, or weights such as 3,1
    #[arg(long, default_value = "even")]
    split: Split,
}

impl Verify {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let request = NewWatch::read(&self.config)?;
        let (reference, model) = (&request.reference, request.onnx()?);
        self.split.validate(reference.fields.len())?;
        let component = Sandbox::for_user()?
            .load(&self.mechanism.display().to_string(), &builtin::read(&self.mechanism)?)?;
        let mut mechanism = Mechanism::start(&component, &Default::default())?;
        if model.is_some() {
            tracing::info!("the model runs on {}", Engine::best());
        }
        let budgets = self
            .epsilon
            .iter()
            .map(|&epsilon| Epsilon::floor(epsilon).context("ε must be at least 0.05").map(Some));
        for epsilon in [Ok(None)].into_iter().chain(budgets).collect::<Result<Vec<_>>>()? {
            let noise = Noise { fields: &reference.fields, split: &self.split };
            let released = epsilon.map_or_else(
                || Ok(reference.rows.clone()),
                |epsilon| noise.apply(reference, &mut mechanism, &[epsilon], 0),
            )?;
            let mut line =
                serde_json::to_value(verification::measure(reference, &released, model.as_deref(), 0)?)?;
            line["epsilon"] = json!(epsilon.map(Epsilon::get));
            writeln!(out, "{line}")?;
        }
        Ok(())
    }
}
