//! `alpine-edge train`.

mod planner;

use std::{io::Write, path::PathBuf, time::Instant};

use alpine_protocol::Preference;
use alpine_readings::{Column, Format, Sensor, Table};
use alpine_training::{
    channel,
    channel::{Descent, Logarithms, Size, Trace},
    policy,
    policy::{Algorithm, Dynamics, Mdp, Recipe},
};
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};

#[derive(Subcommand)]
pub(super) enum Train {
    /// Trains an actor that turns risk into ε, and packs it as a policy
    Policy(Policy),
    /// Trains an actor that also chooses when to report under a budget, and packs it as a policy
    Planner(planner::Planner),
    /// Trains a LightAE anomaly detector on a trace of normal operation, and packs it as a scorer
    Channel(Channel),
}

#[derive(Args)]
pub(super) struct Channel {
    /// The trace
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// Its columns to learn from
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', required = true)]
    features: Vec<String>,
    /// Where to write the component
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[arg(long, default_value = "small")]
    size: Size,
    /// The same seed gives the same weights
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Take ln(1 + x) of exactly these features, or of none [default: those with a heavy tail]
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', num_args = 0..=1)]
    log: Option<Vec<String>>,
    #[command(flatten)]
    format: Format,
}

#[derive(Args)]
pub(super) struct Policy {
    /// The weight of privacy in the reward
    #[arg(long, allow_negative_numbers = true)]
    alpha: f64,
    /// The weight of utility in the reward
    #[arg(long, allow_negative_numbers = true)]
    beta: f64,
    /// The same seed gives the same actor
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Where to write the component
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Also write the bare ONNX model here
    #[arg(long, value_name = "FILE")]
    onnx: Option<PathBuf>,
    #[arg(long, default_value = "td3")]
    algorithm: Algorithm,
    #[arg(long, default_value = "drifting")]
    dynamics: Dynamics,
    /// The discount [default: 0.1 for drifting risk, 0.9 for coupled]
    #[arg(long)]
    gamma: Option<f64>,
    /// How many batches to learn from
    #[arg(long, default_value_t = policy::DEFAULT_UPDATES as u32, value_parser = clap::value_parser!(u32).range(100..=10_000_000))]
    updates: u32,
    /// A hwmon or IIO file that gives the power for the energy cost [default: a constant 5.45 W]
    #[arg(long, value_name = "FILE")]
    power_sensor: Option<PathBuf>,
}

impl Train {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Policy(policy) => policy.run(out),
            Self::Planner(planner) => planner.run(out),
            Self::Channel(channel) => channel.run(out),
        }
    }
}

impl Policy {
    fn run(self, out: &mut impl Write) -> Result<()> {
        let mut mdp = Mdp::new(Preference::new(self.alpha, self.beta)?, self.dynamics);
        mdp.gamma = self.gamma.unwrap_or(mdp.gamma);
        ensure!((0.0..=0.999).contains(&mdp.gamma), "--gamma must be from 0 to 0.999");
        if let Some(file) = &self.power_sensor {
            mdp.power_watts = Sensor::open(file)?.read()?;
        }
        check_writable(&self.out)?;

        let started = Instant::now();
        let bar = progress_bar(self.updates.into())?;
        let actor =
            Recipe { mdp, algorithm: self.algorithm, seed: self.seed, updates: self.updates as usize }
                .train(|| {
                    bar.inc(1);
                    true
                })?;
        bar.finish_and_clear();
        let verdict = actor.judge()?;
        ensure!(verdict.error.is_finite(), "the training diverged; try another --seed or a smaller --gamma");
        let second_opinion =
            alpine_training::engine::cross_check(&actor.onnx, policy::oracle::risks(), &verdict.curve)?;
        alpine_files::replace(&self.out, &actor.pack()?)?;
        self.onnx.iter().try_for_each(|path| alpine_files::replace(path, &actor.onnx))?;

        let row = |values: &[f64]| {
            values.iter().step_by(25).map(|value| format!("{value:7.3}")).collect::<String>()
        };
        writeln!(
            out,
            "trained α {}, β {}, seed {} in {:.1} s",
            self.alpha,
            self.beta,
            self.seed,
            started.elapsed().as_secs_f64()
        )?;
        writeln!(out, "risk   {}", row(&policy::oracle::risks().collect::<Vec<_>>()))?;
        writeln!(out, "ε      {}\noracle {}", row(&verdict.curve), row(&verdict.optimum))?;
        writeln!(
            out,
            "largest error over {} risks: {:.3}\n{second_opinion}\nwrote {}",
            verdict.curve.len(),
            verdict.error,
            self.out.display()
        )?;
        if verdict.error > policy::TOLERANCE && self.dynamics == Dynamics::Coupled {
            tracing::warn!(
                "the coupled optimum jumps between two strategies, where a smooth actor is far from it"
            );
        } else if verdict.error > policy::TOLERANCE {
            tracing::warn!(
                "the actor is more than {} from the oracle; try more --updates",
                policy::TOLERANCE
            );
        }
        Ok(())
    }
}

impl Channel {
    fn run(self, out: &mut impl Write) -> Result<()> {
        check_writable(&self.out)?;
        let rows =
            Table::open(&self.input, &self.format, self.features.iter().map(Column::number).collect())?
                .read_all(Trace::MAX_ROWS)?;
        let logarithms = self.log.map_or(Logarithms::Automatic, Logarithms::Of);
        let trace = Trace::new(&self.features, &rows, &logarithms)
            .with_context(|| self.input.display().to_string())?;

        let started = Instant::now();
        let bar = progress_bar(channel::STEPS as u64)?;
        let detector = channel::train(&trace, self.size, self.seed, &|| bar.inc(1))?
            .descend(Descent::PruneAndDistil, &|| bar.inc(1))?;
        bar.finish_and_clear();
        let component = detector.pack()?;
        alpine_files::replace(&self.out, &component)?;

        writeln!(out, "trained on {} rows in {:.1} s", rows.len(), started.elapsed().as_secs_f64())?;
        for (name, feature) in self.features.iter().zip(&detector.family.features) {
            let transform = if feature.log { ", as its logarithm" } else { "" };
            writeln!(
                out,
                "{name}: read from {}{transform}; mean {:.4}, deviation {:.4}",
                feature.signal, feature.mean, feature.deviation
            )?;
        }
        writeln!(out, "block variant      kB      µs  added error")?;
        for (block, variants) in detector.family.blocks.iter().enumerate() {
            for (index, v) in variants.iter().enumerate() {
                let kilobytes = f64::from(v.memory_bytes) / 1e3;
                let microseconds = f64::from(v.latency_ns) / 1e3;
                writeln!(
                    out,
                    "{block:5} {index:7} {kilobytes:7.1} {microseconds:7.2}  {:.5}",
                    v.added_error
                )?;
            }
        }
        Ok(writeln!(out, "wrote {} ({} bytes)", self.out.display(), component.len())?)
    }
}

/// Finds out before a long training, not after, that its result would have nowhere to go.
fn check_writable(path: &std::path::Path) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(|folder| folder.is_dir()) && !path.is_dir(),
        "cannot write {}: name a file in a folder that exists",
        path.display()
    );
    Ok(())
}

fn progress_bar(length: u64) -> Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template("training {wide_bar} {percent}% {eta} left")?))
}
