//! `alpine-kit check` and `bench`: a component under a terminal's real limits.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use alpine_privacy::CheckedTable;
use alpine_protocol::{ComponentSettings, Domain, Epsilon, Risk};
use alpine_runtime::sandbox::{
    Component, Fusion, Limits, Mechanism, Policy, Sandbox, Scorer, Slot, Surroundings,
};
use anyhow::{Context, Result, ensure};

use crate::subject::Subject;

const EDGE_SIGNALS: [Option<f64>; 12] = [
    None,
    Some(0.0),
    Some(1.0),
    Some(0.5),
    Some(-1.0),
    Some(24.0),
    Some(100.0),
    Some(-60.0),
    Some(1e-300),
    Some(1e9),
    Some(f64::MAX),
    Some(f64::MIN),
];
const DIMENSIONS: [&str; 5] = ["channel", "context", "custom", "resource", "sensitivity"];
const SIGNALS: [&str; 8] = [
    "cpu",
    "memory",
    "time.utc-hour",
    "channel.rssi",
    "channel.quality",
    "channel.rtt",
    "channel.jitter",
    "entropy.temperature",
];

/// A running component and a numbered series of inputs for it.
enum Trial {
    Scorer(Scorer),
    Fusion(Fusion),
    Policy(Policy),
    Mechanism(Mechanism),
}

impl Trial {
    fn start(component: &Component, settings: &ComponentSettings) -> Result<Self> {
        let surroundings = Surroundings {
            fields: vec![("temperature".into(), "environment".into())],
            signals: SIGNALS.map(Into::into).into(),
        };
        Ok(match component.slot() {
            Slot::Scorer => Self::Scorer(Scorer::start(component, settings, &surroundings)?),
            Slot::Fusion => {
                Self::Fusion(Fusion::start(component, settings, DIMENSIONS.map(Into::into).into())?)
            }
            Slot::Policy => Self::Policy(Policy::start(component, settings)?),
            Slot::Mechanism => Self::Mechanism(Mechanism::start(component, settings)?),
        })
    }

    fn inputs(&self) -> usize {
        if matches!(self, Self::Mechanism(_)) { Epsilon::MAX.step().into() } else { 1001 }
    }

    /// The answer to input `index`, as numbers.
    fn answer(&mut self, index: usize) -> Result<Vec<f64>> {
        // Every position takes every choice, in changing company.
        let pick = |position: usize, choices: usize| (index + position * (index / choices)) % choices;
        Ok(match self {
            Self::Scorer(scorer) => {
                let sample: Vec<_> =
                    (0..scorer.signals().len()).map(|i| EDGE_SIGNALS[pick(i, EDGE_SIGNALS.len())]).collect();
                vec![
                    scorer.score(&sample).with_context(|| format!("with the signals {sample:?}"))?.risk.get(),
                ]
            }
            Self::Fusion(fusion) => {
                let risks: Vec<_> = (0..DIMENSIONS.len()).map(|i| pick(i, 11) as f64 / 10.0).collect();
                vec![fusion.fuse(&risks).with_context(|| format!("with the risks {risks:?}"))?.get()]
            }
            Self::Policy(policy) => {
                let risk = index as f64 / 1000.0;
                vec![policy.propose(Risk::new(risk)?).with_context(|| format!("at risk {risk}"))?]
            }
            Self::Mechanism(mechanism) => {
                let epsilon = Epsilon::from_step(index as u8 + 1).context("the ladder has ended")?;
                let table = mechanism.tabulate(epsilon.into(), Domain::NUMERIC)?;
                vec![epsilon.get(), table.privacy_loss(), expected_error(&table)]
            }
        })
    }

    fn memory(&self) -> usize {
        let (linear, models) = match self {
            Self::Scorer(scorer) => scorer.memory(),
            Self::Fusion(fusion) => fusion.memory(),
            Self::Policy(policy) => policy.memory(),
            Self::Mechanism(mechanism) => mechanism.memory(),
        };
        linear + models
    }

    /// Every input's answer, and how long each took.
    fn sweep(&mut self) -> Result<(Vec<Vec<f64>>, Vec<Duration>)> {
        let inputs = 0..self.inputs();
        let timed = |index| {
            let started = Instant::now();
            Ok((self.answer(index)?, started.elapsed()))
        };
        inputs.map(timed).collect()
    }
}

pub fn run(subject: &Subject, out: &mut impl Write) -> Result<()> {
    let sandbox = Sandbox::for_user()?;
    let (component, settings) = subject.load(&sandbox)?;
    let about = component.describe()?;
    let limits = sandbox.limits();
    let mut trial = Trial::start(&component, &settings)?;
    writeln!(out, "ok  loads        {} `{}` {}", component.slot(), about.name, about.version)?;

    let (answers, times) = trial.sweep().context("the check failed")?;
    let (low, high) = answers
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), answer| (low.min(answer[0]), high.max(answer[0])));
    writeln!(
        out,
        "ok  range        {} inputs, with the edge cases, gave {low:.3} to {high:.3}",
        answers.len()
    )?;
    ensure!(
        Trial::start(&component, &settings)?.sweep()?.0 == answers,
        "the check failed: a second instance answers the same inputs differently"
    );
    writeln!(out, "ok  determinism  a second instance agrees")?;
    writeln!(
        out,
        "ok  time         at most {:.1?} of the {:?} allowed",
        times.iter().max().unwrap_or(&Duration::ZERO),
        limits.deadline
    )?;
    let repeated = trial.sweep()?.0;
    writeln!(
        out,
        "ok  memory       {:.1} of the {} MiB allowed",
        trial.memory() as f64 / f64::from(1 << 20),
        limits.memory >> 20
    )?;

    match &mut trial {
        Trial::Policy(_) if answers.windows(2).any(|pair| pair[1][0] > pair[0][0] + 0.05) => {
            tracing::warn!("ε rises with risk somewhere")
        }
        Trial::Policy(_) if high > 5.05 => {
            tracing::warn!("terminals cap ε at 5 unless their owners allow more")
        }
        Trial::Mechanism(mechanism) => {
            ensure!(
                repeated == answers,
                "the check failed: its tables depend on earlier calls, so the edge could not debias its reports"
            );
            for (levels, parts) in [(2, 1), (7, 3), (256, 32)] {
                for (epsilon, domain) in [Epsilon::MIN, Epsilon::MAX]
                    .into_iter()
                    .flat_map(|e| [(e, Domain::NUMERIC), (e, Domain { levels, categorical: true })])
                {
                    mechanism
                        .tabulate(epsilon.share(1, parts), domain)
                        .with_context(|| format!("the check failed for {} levels", domain.levels))?;
                }
            }
            writeln!(
                out,
                "ok  privacy      at every step of the ladder, for shares of a step, and for categories"
            )?;
            writeln!(out, "     ε  exact loss  RMS error, as a share of the range")?;
            answers
                .iter()
                .try_for_each(|row| writeln!(out, "{:6.2}  {:10.6}  {:.4}", row[0], row[1], row[2]))?;
        }
        _ => {}
    }
    Ok(())
}

pub fn bench(subject: &Subject, out: &mut impl Write) -> Result<()> {
    let started = Instant::now();
    let (component, settings) = subject.load(&Sandbox::new(Limits::default(), None)?)?;
    writeln!(out, "compile  {:.1?}, once for each terminal", started.elapsed())?;
    let started = Instant::now();
    let mut trial = Trial::start(&component, &settings)?;
    writeln!(out, "start    {:.1?}", started.elapsed())?;

    let started = Instant::now();
    let mut times = Vec::new();
    while started.elapsed() < Duration::from_secs(1) {
        times.extend(trial.sweep()?.1);
    }
    times.sort();
    writeln!(
        out,
        "call     median {:.2?}, 99th percentile {:.2?}, over {} calls",
        times[times.len() / 2],
        times[times.len() * 99 / 100],
        times.len()
    )?;
    Ok(writeln!(out, "memory   {} kB", trial.memory() / 1000)?)
}

/// The root mean square distance of an output from its input, over all inputs.
fn expected_error(table: &CheckedTable) -> f64 {
    let squared = |level: usize| {
        let input = level as f64 / (table.levels() - 1) as f64;
        table
            .values()
            .iter()
            .enumerate()
            .map(|(output, value)| table.probability(level, output) * (value - input).powi(2))
            .sum::<f64>()
    };
    ((0..table.levels()).map(squared).sum::<f64>() / table.levels() as f64).sqrt()
}
