//! `alpine-edge verify`.

use std::{io::Write, path::PathBuf, time::Duration};

use alpine_analysis::verification::{Findings, Noise, Setting, Stream, Trial};
use alpine_protocol::{Budget, Epsilon, Length, Pacing, Split, Summary};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_server::internal::fleet::watches::{NewWatch, UNTIMED};
use alpine_training::engine::Engine;
use anyhow::{Context, Result, ensure};
use serde::Serialize;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// A TOML file with the reference data, as for `group watch`
    config: PathBuf,
    /// The ε that the policy proposes for a report, at each of which to measure
    #[arg(long, value_name = "E,E,…", value_delimiter = ',', default_values_t = [1.0, 2.0, 3.0, 4.0, 5.0])]
    epsilon: Vec<f64>,
    /// The mechanism
    #[arg(long, value_name = "FILE", default_value = "builtin:bounded-laplace")]
    mechanism: PathBuf,
    /// How to divide ε over the fields: even, one-at-random, or weights such as 3,1
    #[arg(long, default_value = "even")]
    split: Split,
    /// The time between a terminal's readings; 0s for one of each row
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    period: Duration,
    /// The terminals' budget, such as 4/day
    #[arg(long, value_name = "E/WINDOW")]
    budget: Option<Budget>,
    /// The time that one report stands for [default: the budget's whole window]
    #[arg(long, value_name = "DURATION")]
    slot: Option<Length>,
    /// How a slot's readings become one: mean, min, max or last
    #[arg(long, default_value = "mean")]
    summary: Summary,
}

#[derive(Serialize)]
struct Line {
    /// None for the control.
    epsilon: Option<f64>,
    #[serde(flatten)]
    findings: Findings,
}

impl Verify {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let request = NewWatch::read(&self.config)?;
        let (reference, row_interval) = (&request.reference, request.row_interval);
        self.split.validate(reference.fields.len())?;
        let budgets: Vec<_> = self
            .epsilon
            .iter()
            .map(|&epsilon| Epsilon::floor(epsilon).context("ε must be at least 0.05"))
            .collect::<Result<_>>()?;
        let stream = Stream { row_interval, period: self.period, pacing: self.pacing()? };
        let component = Sandbox::for_user()?
            .load(&self.mechanism.display().to_string(), &builtin::read(&self.mechanism)?)?;
        let mut mechanism = Mechanism::start(&component, &Default::default())?;
        let model = request.onnx()?;
        if model.is_some() {
            tracing::info!("the model runs on {}", Engine::best());
        }

        let control = Trial::run(reference, &reference.rows, model.as_deref(), 0)?;
        let findings = control.judge(&control, reference, None);
        let untimed = row_interval.is_none().then(|| UNTIMED.into());
        for warning in findings
            .notes
            .iter()
            .cloned()
            .chain(findings.warn_of_threshold(request.thresholds.utility))
            .chain(untimed)
        {
            tracing::warn!("{warning}");
        }
        writeln!(out, "{}", serde_json::to_string(&Line { epsilon: None, findings })?)?;

        let noise = Noise { fields: &reference.fields, split: &self.split };
        let setting = Setting { reference, noise: &noise, model: model.as_deref(), control: &control };
        for epsilon in budgets {
            let (_, findings) = stream.measure(setting, &mut mechanism, &[epsilon])?;
            writeln!(out, "{}", serde_json::to_string(&Line { epsilon: Some(epsilon.get()), findings })?)?;
        }
        Ok(())
    }

    fn pacing(&self) -> Result<Option<Pacing>> {
        let Some(slot) = self.slot.or(self.budget.map(Budget::window)) else { return Ok(None) };
        let pacing = Pacing { budget: self.budget, slot, summary: self.summary };
        ensure!(slot.divides(pacing.window()), "--slot {slot} does not divide the window of the --budget");
        Ok(Some(pacing))
    }
}
