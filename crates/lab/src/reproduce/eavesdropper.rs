//! The paper's central claim, where it can hold: against someone who hears a terminal only while its
//! channel is anomalous.

use std::{collections::BTreeMap, sync::Arc};

use alpine_analysis::{
    scores::auc,
    verification::{Markov, Reference, Target},
};
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Risk};
use alpine_readings::statistics::{mean, mean_and_deviation};
use alpine_runtime::{
    builtin::{self, Builtin},
    components::{Loader, Release},
    sandbox::{Mechanism, Policy, Sandbox, Surroundings},
    signals::Signals,
};
use alpine_training::channel::{self, Descent, Size};
use anyhow::{Context, Result, bail};
use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use serde_json::json;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::page::{Page, Series};
use crate::detectors::Benchmark;

const FIXED: [f64; 7] = [0.05, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0];
/// The ε of calm moments, for the wary policy and the oracle. The first is the one that is judged.
const CALM: [f64; 4] = [5.0, 4.0, 3.0, 2.0];
const METHOD: &str = "House 4 of UK-DALE reports its power each minute, with bounded Laplace. Its channel replays the \
    authors' labelled trace from a random row on. A LightAE that was trained on the training trace scores it, and the \
    default fusion gives the risk, for a field of sensitivity 0.5 on an idle machine. The eavesdropper gets exactly the \
    reports that are sent on rows labelled anomalous, and infers whether the television is on. The edge gets all \
    reports, and infers whether the freezer runs. Both know each report's ε, and use a hidden Markov model that is \
    learned on the first half of the days and scored on the second. The oracle knows the labels, and spends 0.05 on \
    anomalous rows. A policy wins if, at the edge's same AUC, the eavesdropper's AUC is lower than under a fixed ε, \
    by a margin whose 95% interval over the seeds excludes 0. Nothing here protects from the edge itself.";

/// A channel's trace, as a terminal sees it and as it really was.
struct Channel {
    risks: Vec<Risk>,
    anomalous: Vec<bool>,
}

/// A home's readings, from 0 to 1, and what can be inferred from them.
struct Home<'a> {
    readings: Vec<f64>,
    secret: &'a [bool],
    wanted: &'a [bool],
}

/// One way to choose ε, with its (edge's AUC, eavesdropper's AUC) for each seed.
struct Tried {
    name: String,
    budgets: Vec<Epsilon>,
    runs: Vec<(f64, f64)>,
}

pub(super) fn report(
    page: &mut Page,
    sandbox: &Sandbox,
    benchmark: &Benchmark,
    reference: &Reference,
    seeds: u64,
) -> Result<()> {
    page.section(
        &format!("An eavesdropper on the {} channel", benchmark.name),
        &format!("{METHOD} There are {seeds} seeds."),
    );
    let channel = Channel::replay(sandbox, benchmark)?;
    let home = Home::of(reference)?;
    let mut laplace = Mechanism::start(&builtin::MECHANISMS[0].load(sandbox)?, &Default::default())?;
    let tables = Epsilon::MAX
        .ladder()
        .map(|epsilon| Ok((epsilon, Heard::new(laplace.table(epsilon.into(), Domain::NUMERIC)?))));
    let tables: BTreeMap<Epsilon, Heard> = tables.collect::<Result<_>>()?;
    let attempt = |name: String, proposed: Vec<f64>| {
        let budgets: Option<Vec<_>> =
            proposed.into_iter().map(|epsilon| Epsilon::floor(epsilon.min(5.0))).collect();
        let budgets = budgets.context("a policy asks for nothing")?;
        let run = |seed| {
            home.run(&channel, &budgets.iter().map(|epsilon| &tables[epsilon]).collect::<Vec<_>>(), seed)
        };
        anyhow::Ok(Tried { name, runs: (0..seeds).into_par_iter().map(run).collect(), budgets })
    };
    let proposals = |policy: Builtin, settings| {
        let mut policy = Policy::start(&policy.load(sandbox)?, &serde_json::from_value(settings)?)?;
        channel.risks.iter().map(|&risk| Ok(policy.propose(risk)?)).collect::<Result<Vec<f64>>>()
    };
    let all = |attempts: &mut dyn Iterator<Item = Result<Tried>>| attempts.collect::<Result<Vec<_>>>();

    let fixed = all(&mut FIXED
        .iter()
        .map(|&epsilon| attempt(format!("fixed ε {epsilon}"), vec![epsilon; channel.risks.len()])))?;
    let trained = all(&mut builtin::POLICIES
        .iter()
        .map(|&policy| attempt(format!("builtin:{}", policy.name), proposals(policy, json!({}))?)))?;
    let wary = all(&mut CALM.iter().map(|high| {
        attempt(
            format!("builtin:wary, high {high}"),
            proposals(builtin::WARY, json!({"wary": {"high": high}}))?,
        )
    }))?;
    let oracle = all(&mut CALM.iter().map(|&calm| {
        let knowing =
            channel.anomalous.iter().map(|&anomalous| if anomalous { Epsilon::MIN.get() } else { calm });
        attempt(format!("oracle, {calm} when calm"), knowing.collect())
    }))?;

    let curves =
        [("fixed ε", &fixed), ("TD3 policies", &trained), ("wary policy", &wary), ("oracle", &oracle)];
    let (series, margins): (Vec<Series>, Vec<_>) =
        curves.iter().map(|(name, tried)| curve(name, tried)).unzip();
    page.plot_with_margins("the edge's AUC", "the eavesdropper's AUC", &series, &margins)?;
    let row = |tried: &Tried| {
        let [(edge, _), (eavesdropper, margin)] = tried.intervals();
        let spent = [false, true].map(|anomalous| channel.mean_epsilon(&tried.budgets, anomalous));
        (tried.name.clone(), [&spent[..], &[edge, eavesdropper, margin]].concat())
    };
    page.table(
        &["", "ε when calm", "ε under attack", "the edge's AUC", "the eavesdropper's AUC", "its 95% margin"],
        curves.iter().flat_map(|(_, tried)| tried.iter().map(row)),
    );
    for tried in [&trained[0], &wary[0], &oracle[0]] {
        let [calm, attacked] = [false, true].map(|anomalous| channel.mean_epsilon(&tried.budgets, anomalous));
        let (gain, margin) = tried.gain_over(&fixed);
        page.claim(
            &format!("{}: against an eavesdropper, an adaptive ε ({}) beats a fixed one.", benchmark.name, tried.name),
            format!(
                "ε goes from {calm:.2} to {attacked:.2} under attack. The eavesdropper's AUC is {:.3}, which is \
                 {gain:.3} ± {margin:.3} below that under a fixed ε of equal use to the edge.",
                tried.intervals()[1].0
            ),
            gain > margin,
        );
    }
    Ok(())
}

impl Channel {
    fn replay(sandbox: &Sandbox, benchmark: &Benchmark) -> Result<Self> {
        let trace = benchmark.trace()?;
        let detector = channel::train(&trace, Size::Small, 0, &|| ())?
            .descend(Descent::PruneAndDistil, &|| ())?
            .pack()?;
        let mut signals = Signals::default();
        let features: Vec<_> = benchmark
            .features
            .iter()
            .map(|feature| signals.register(&alpine_readings::channel_signal(feature)))
            .collect();
        ["cpu", "memory", "entropy.reading"].into_iter().for_each(|name| _ = signals.register(name));
        let surroundings = Surroundings {
            fields: vec![("reading".into(), "other".into())],
            signals: signals.names().into(),
        };
        let components = vec![sandbox.load(benchmark.name, &detector)?];
        let mut set = Loader::new(sandbox.clone(), surroundings, components, Default::default())
            .assemble(Release::default())?;
        let assess = |row: &Vec<Option<f64>>| {
            features.iter().zip(row).for_each(|(&signal, &value)| signals.set(signal, value));
            Ok(set.assess(&signals)?)
        };
        Ok(Self {
            risks: benchmark.test.iter().map(assess).collect::<Result<_>>()?,
            anomalous: benchmark.labels.clone(),
        })
    }

    fn mean_epsilon(&self, budgets: &[Epsilon], anomalous: bool) -> f64 {
        let rows = budgets.iter().zip(&self.anomalous).filter(|(_, label)| **label == anomalous);
        mean(rows.map(|(epsilon, _)| epsilon.get()))
    }
}

/// A table, with what each output says of the reading: its mean, if all readings were equally likely. So a
/// noisier report says less.
pub(super) struct Heard {
    pub table: Arc<CheckedTable>,
    pub meanings: Vec<f64>,
}

impl Heard {
    pub(super) fn new(table: Arc<CheckedTable>) -> Self {
        let top = (table.levels() - 1) as f64;
        let meaning = |output| {
            let chances =
                (0..table.levels()).map(|level| (level as f64 / top, table.probability(level, output)));
            let (weighted, total) = chances.fold((0.0, 0.0), |sums, (x, p)| (sums.0 + x * p, sums.1 + p));
            weighted / total
        };
        Self { meanings: (0..table.values().len()).map(meaning).collect(), table }
    }
}

impl<'a> Home<'a> {
    fn of(reference: &'a Reference) -> Result<Self> {
        let (Target::Classes(wanted), Some(secret)) = (&reference.target, &reference.property) else {
            bail!("the study needs a yes-or-no task and a secret");
        };
        Ok(Self {
            readings: reference.rows.iter().map(|row| reference.fields[0].to_unit(row[0])).collect(),
            secret,
            wanted,
        })
    }

    /// The edge's AUC and the eavesdropper's. `tables` has one for each row of the channel.
    fn run(&self, channel: &Channel, tables: &[&Heard], seed: u64) -> (f64, f64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let rows = (0..tables.len()).cycle().skip(rng.random_range(0..tables.len()));
        let report = |(&reading, row): (&f64, usize)| {
            let Heard { table, meanings } = tables[row];
            let meaning = meanings[usize::from(table.simulate(reading, &mut rng))];
            (meaning, if channel.anomalous[row] { meaning } else { f64::NAN })
        };
        let (all, overheard): (Vec<f64>, Vec<f64>) = self.readings.iter().zip(rows).map(report).unzip();
        (self.infer(self.wanted, &all), self.infer(self.secret, &overheard))
    }

    fn infer(&self, truth: &[bool], seen: &[f64]) -> f64 {
        let half = truth.len() / 2;
        let model = Markov::learn(&truth[..half], &self.readings[..half], &seen[..half]);
        auc(model.infer(&seen[half..]).into_iter().zip(truth[half..].iter().copied()).collect())
    }
}

impl Tried {
    /// The edge's AUC and the eavesdropper's, each as a mean and a margin.
    fn intervals(&self) -> [(f64, f64); 2] {
        let (edge, eavesdropper) = self.runs.iter().copied().unzip();
        [edge, eavesdropper].map(interval)
    }

    /// How much lower the eavesdropper's AUC is than on the same seed's curve of fixed budgets, at the same
    /// AUC for the edge. Beyond its ends that curve is taken to be level.
    fn gain_over(&self, fixed: &[Self]) -> (f64, f64) {
        let gain = |(seed, &(edge, eavesdropper)): (usize, &(f64, f64))| {
            let mut curve: Vec<(f64, f64)> = fixed.iter().map(|tried| tried.runs[seed]).collect();
            curve.sort_by(|a, b| a.0.total_cmp(&b.0));
            let next = curve.partition_point(|point| point.0 < edge).clamp(1, curve.len() - 1);
            let (below, above) = (curve[next - 1], curve[next]);
            let share = ((edge - below.0) / (above.0 - below.0)).clamp(0.0, 1.0);
            below.1 + share * (above.1 - below.1) - eavesdropper
        };
        interval(self.runs.iter().enumerate().map(gain).collect())
    }
}

/// The mean of two or more values, and half the width of its 95% interval.
pub(super) fn interval(values: Vec<f64>) -> (f64, f64) {
    let (centre, deviation) = mean_and_deviation(values.iter().copied());
    let freedom = (values.len() - 1) as f64;
    let quantile = StudentsT::new(0.0, 1.0, freedom).map_or(f64::NAN, |t| t.inverse_cdf(0.975));
    (centre, quantile * deviation / freedom.sqrt())
}

/// The points in the order of the edge's AUC, and their margins.
fn curve(name: &str, tried: &[Tried]) -> (Series, Vec<(f64, f64)>) {
    let mut intervals: Vec<_> = tried.iter().map(Tried::intervals).collect();
    intervals.sort_by(|a, b| a[0].0.total_cmp(&b[0].0));
    let (points, margins) = intervals.into_iter().map(|[x, y]| ((x.0, y.0), (x.1, y.1))).unzip();
    ((name.into(), points), margins)
}
