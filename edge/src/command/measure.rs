//! `alpine-edge estimate` and `verify`, which work on files.

use std::{io::Write, path::PathBuf};

use alpine_analysis::{estimate, estimate::Estimate, verification, verification::Noise};
use alpine_protocol::{Epsilon, Field, Split};
use alpine_readings::read_toml;
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_server::feedback::NewWatch;
use alpine_training::engine::Engine;
use anyhow::{Context, Result};
use serde_json::json;

#[derive(clap::Args)]
pub struct EstimateFile {
    /// The JSON lines that alpine-host printed, or - for standard input
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// The field, as the terminal was given it
    #[arg(long, value_name = "NAME:LOW:HIGH")]
    field: Field,
    /// The quantiles to estimate
    #[arg(long, value_name = "Q,Q,…", value_delimiter = ',', default_values_t = estimate::DEFAULT_QUANTILES)]
    quantiles: Vec<f64>,
    /// The component of a mechanism that is not built in
    #[arg(long = "mechanism", value_name = "FILE")]
    mechanisms: Vec<PathBuf>,
    /// A TOML file with a table of settings for each mechanism's name
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl EstimateFile {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let settings = self.settings.as_deref().map(read_toml).transpose()?.unwrap_or_default();
        let counts = estimate::read_counts(&self.input, &self.field, &self.mechanisms, &settings)?;
        let estimate = estimate::estimate(&self.field, &counts, &self.quantiles)?;
        if self.csv {
            return Estimate::write_csv(&[estimate], out);
        } else if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&estimate)?)?);
        }
        writeln!(out, "{}, from {} reports, with 95% intervals", estimate.field, estimate.reports)?;
        let mut line = |name: &str, value: f64, interval: Option<[f64; 2]>| {
            writeln!(
                out,
                "{name:14} {value:10.3}{}",
                interval.map(|[low, high]| format!("  [{low:.3}, {high:.3}]")).unwrap_or_default()
            )
        };
        if estimate.categories.is_empty() {
            line("mean", estimate.mean, Some(estimate.mean_interval))?;
        }
        estimate
            .quantiles
            .iter()
            .try_for_each(|q| line(&format!("quantile {}", q.q), q.value, Some(q.interval)))?;
        Ok(estimate.categories.iter().try_for_each(|c| line(&c.label, c.share, c.interval))?)
    }
}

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
