//! Feeds a component made-up inputs, the awkward ones among them.

use std::time::{Duration, Instant};

use alpine_privacy::CheckedTable;
use alpine_protocol::{ComponentSettings, Domain, Epsilon, Risk};
use anyhow::{Context, Result, ensure};

use crate::{
    internal::Situation,
    sandbox::{Component, Fusion, Mechanism, Policy, Role, Scorer, Surroundings},
};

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
pub enum Trial {
    /// Of a scorer.
    Scorer(Scorer),
    /// Of a fusion.
    Fusion(Fusion),
    /// Of a policy.
    Policy(Policy),
    /// Of a mechanism.
    Mechanism(Mechanism),
}

impl Trial {
    /// Starts a component as a terminal would.
    pub fn start(component: &Component, settings: &ComponentSettings) -> Result<Self> {
        let surroundings = Surroundings {
            fields: vec![("temperature".into(), "environment".into())],
            signals: SIGNALS.map(Into::into).into(),
        };
        Ok(match component.role() {
            Role::Scorer => Self::Scorer(Scorer::start(component, settings, &surroundings)?),
            Role::Fusion => {
                Self::Fusion(Fusion::start(component, settings, DIMENSIONS.map(Into::into).into())?)
            }
            Role::Policy => Self::Policy(Policy::start(component, settings)?),
            Role::Mechanism => Self::Mechanism(Mechanism::start(component, settings)?),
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
                let epsilon = policy.propose(Risk::new(risk)?).with_context(|| format!("at risk {risk}"))?;
                let situation = Situation::made_up(index, risk, DIMENSIONS.into_iter().map(Into::into));
                let intent = policy.plan(&situation).with_context(|| format!("in {situation:?}"))?;
                [epsilon]
                    .into_iter()
                    .chain(intent.into_iter().flat_map(|intent| [intent.epsilon, intent.chance]))
                    .collect()
            }
            Self::Mechanism(mechanism) => {
                let epsilon = Epsilon::from_step(index as u8 + 1).context("the ladder has ended")?;
                let table = mechanism.tabulate(epsilon.into(), Domain::NUMERIC)?;
                vec![epsilon.get(), table.privacy_loss(), expected_error(&table)]
            }
        })
    }

    /// The bytes that it holds.
    pub fn memory(&self) -> usize {
        let (linear, models) = match self {
            Self::Scorer(scorer) => scorer.memory(),
            Self::Fusion(fusion) => fusion.memory(),
            Self::Policy(policy) => policy.memory(),
            Self::Mechanism(mechanism) => mechanism.memory(),
        };
        linear + models
    }

    /// Every input's answer, and how long each took. It fails if it is not done `until` then.
    pub fn sweep(&mut self, until: Option<Instant>) -> Result<(Vec<Vec<f64>>, Vec<Duration>)> {
        let inputs = 0..self.inputs();
        let timed = |index| {
            let started = Instant::now();
            ensure!(
                until.is_none_or(|until| started < until),
                "it is too slow to check here; use `alpine-kit check`"
            );
            Ok((self.answer(index)?, started.elapsed()))
        };
        inputs.map(timed).collect()
    }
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
