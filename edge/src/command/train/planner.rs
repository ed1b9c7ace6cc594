//! `alpine-edge train planner`.

use std::{io::Write, path::PathBuf, time::Instant};

use alpine_protocol::{Budget, Length, Preference};
use alpine_readings::{Column, Format, Table};
use alpine_training::policy::{
    Algorithm, DEFAULT_UPDATES,
    window::{ENOUGH_GAIN, Problem, Recipe, Risks, Verdict},
};
use anyhow::{Result, ensure};

use super::{check_writable, progress_bar};

#[derive(clap::Args)]
pub(crate) struct Planner {
    /// The weight of privacy in the reward
    #[arg(long, default_value_t = 10.0, allow_negative_numbers = true)]
    alpha: f64,
    /// The weight of utility in the reward
    #[arg(long, default_value_t = 5.0, allow_negative_numbers = true)]
    beta: f64,
    /// The budget to train for
    #[arg(long, value_name = "E/WINDOW", default_value = "4/day")]
    budget: Budget,
    /// The slot to train for
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    slot: Length,
    /// The least and the most ε for a report
    #[arg(long, value_name = "LOW:HIGH", default_value = "1:5", value_parser = range)]
    epsilon: (f64, f64),
    /// A table with the channel's `risk` in each slot, as `alpine-kit run` prints it [default: generated bursts]
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    /// Judge it on these [default: the traces' last quarter, which is then not learned from]
    #[arg(long = "test-trace", value_name = "FILE")]
    test_traces: Vec<PathBuf>,
    /// The same seed gives the same actor
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Where to write the component
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[arg(long, default_value = "td3")]
    algorithm: Algorithm,
    /// How many batches to learn from
    #[arg(long, default_value_t = DEFAULT_UPDATES as u32, value_parser = clap::value_parser!(u32).range(100..=10_000_000))]
    updates: u32,
}

impl Planner {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let window = self.budget.window();
        ensure!(
            self.slot.divides(window),
            "--slot {} does not divide the window of --budget {}",
            self.slot,
            self.budget
        );
        let problem = Problem {
            preference: Preference::new(self.alpha, self.beta)?,
            budget: self.budget.epsilon(),
            slots: window.seconds() / self.slot.seconds(),
            epsilons: self.epsilon,
        };
        problem.validate()?;
        check_writable(&self.out)?;
        let risks = read(&self.traces, problem.slots)?.unwrap_or_else(|| Risks::generated(self.seed));
        let [learned, held_out] = match read(&self.test_traces, problem.slots)? {
            Some(held_out) => [risks, held_out],
            None => risks.split(),
        };

        let (started, bar) = (Instant::now(), progress_bar(self.updates.into())?);
        let recipe =
            Recipe { problem, algorithm: self.algorithm, seed: self.seed, updates: self.updates as usize };
        let planner = recipe.train(&learned, || {
            bar.inc(1);
            true
        })?;
        bar.finish_and_clear();
        let seconds = started.elapsed().as_secs_f64();
        let verdict @ Verdict { actor, oracle, fixed } = planner.judge(&learned, &held_out)?;
        ensure!(actor.is_finite(), "the training diverged; try another --seed");
        alpine_files::replace(&self.out, &planner.pack()?)?;

        writeln!(out, "trained α {}, β {}, seed {} in {seconds:.1} s", self.alpha, self.beta, self.seed)?;
        writeln!(
            out,
            "a slot's reward, on risks that it has not seen: {actor:.3}; the oracle's {oracle:.3}; the best fixed ε's {fixed:.3}"
        )?;
        match verdict.gain() {
            Some(gain) => writeln!(out, "it gains {:.1}% of what the oracle gains", 100.0 * gain)?,
            None => tracing::warn!(
                "on these risks even the oracle gains next to nothing, so a plain policy does as well"
            ),
        }
        if verdict.gain().is_some_and(|gain| gain < ENOUGH_GAIN) {
            tracing::warn!("that is under {}%; try more --updates, or longer traces", 100.0 * ENOUGH_GAIN);
        }
        Ok(writeln!(out, "wrote {}", self.out.display())?)
    }
}

/// A slot whose risk is not known counts as 1, as it does on a terminal.
fn read(files: &[PathBuf], slots: u32) -> Result<Option<Risks>> {
    let mut risks = Vec::new();
    for file in files {
        let rows = Table::open(file, &Format::default(), vec![Column::number("risk")])?
            .read_all(Risks::MAX_SLOTS)?;
        let unknown = rows.iter().filter(|row| row[0].is_none()).count();
        ensure!(unknown < rows.len(), "{} has no risk that can be read", file.display());
        if unknown > 0 {
            tracing::warn!("{unknown} rows of {} have no risk, and count as 1", file.display());
        }
        risks.extend(rows.iter().map(|row| row[0].unwrap_or(1.0)));
    }
    (!files.is_empty()).then(|| Risks::new(risks, slots)).transpose()
}

fn range(text: &str) -> Result<(f64, f64), &'static str> {
    text.split_once(':')
        .and_then(|(low, high)| low.parse().ok().zip(high.parse().ok()))
        .ok_or("expected LOW:HIGH")
}
