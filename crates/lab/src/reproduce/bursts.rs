//! The paper's central claim as it is deployed: under a daily budget, against someone who hears all that is sent during
//! bursts of attack.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use alpine_analysis::{
    estimate::{
        Weigh, When,
        internal::{By, Cell, Collection, Grouping},
    },
    scores::auc,
};
use alpine_privacy::{
    CheckedTable, Division,
    internal::{Floor, Odds},
};
use alpine_protocol::{Domain, Epsilon, Field, Length, Risk, internal::Chance};
use alpine_readings::{
    Column, Format, Table, channel_signal,
    statistics::{mean, quantiles},
};
use alpine_runtime::{
    builtin::{self, Builtin},
    components::{Loader, Release},
    internal::Situation,
    sandbox::{Mechanism, Policy, Sandbox, Scorer, Surroundings},
    signals::Signals,
};
use anyhow::{Context, Result};
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, index},
};
use rayon::prelude::*;

use super::{eavesdropper::interval, page::Page};
use crate::detectors::Benchmark;

const HOMES: usize = 403;
const TOP_WATTS: f64 = 10_000.0;
const HOURS: usize = 24;
/// The budgets on each policy's curve. The first is the one that is judged.
const BUDGETS: [f64; 4] = [4.0, 3.0, 2.0, 1.0];
const BURST_HOURS: f64 = 4.0;
const METHOD: &str = "The 403 Swiss homes report their hourly power, from 0 to 10,000 W, with best-mechanism. Each has its own \
    bursts of attack, which last 4 hours on average and fill as much of the time as anomalies do of the authors' FD trace. That \
    trace is shuffled, so each hour's sample is drawn from its anomalous or its normal rows, and scored by builtin:wifi-detector \
    and the default fusion. A slot is drawn on the sample at its start, and sent on the next. The eavesdropper hears every report \
    that is sent in a burst, noticed or not, and infers by likelihood whether a home is in the heavier half. The operator's error \
    is the RMSE of the typical day. Each policy is run at budgets of 4, 3, 2 and 1 a day. Two are compared at the larger of their \
    errors at 4, by moving the other along its curve, for each seed. Adaptive wins if the 95% interval of the difference in AUC \
    lies above 0, and is no worse unless it lies below.";

/// A row of the channel's trace, as a terminal sees it.
struct Sample {
    channel: f64,
    risk: Risk,
}

struct World {
    /// Each home's hourly loads, from 0 to 1, and whether it is of the heavier half.
    homes: Vec<(Vec<f64>, bool)>,
    /// The normal rows, and the anomalous ones.
    samples: [Vec<Sample>; 2],
    /// Each ε's table, and for each output the logarithm of how much likelier it is of a heavy home.
    tables: BTreeMap<Epsilon, (Arc<CheckedTable>, Vec<f64>)>,
}

/// What one policy at one budget comes to, under one seed.
#[derive(Clone, Copy)]
struct Run {
    error_watts: f64,
    auc: f64,
    /// The ε for a home and a day: in all, and that was overheard.
    spent: [f64; 2],
}

/// A slot that is reported: its place in the day, the most that it may cost, and its chance if that is not even.
type Pick = (usize, Epsilon, Option<Chance>);

pub(super) fn report(
    page: &mut Page,
    sandbox: &Sandbox,
    data: &Path,
    (seeds, days): (u64, usize),
) -> Result<()> {
    page.section(
        "Bursts of attack under a daily budget",
        &format!("{METHOD} There are {seeds} seeds of {days} days."),
    );
    let world = World::load(sandbox, data, days)?;
    let policies = [
        ("builtin:adaptive", Some(builtin::ADAPTIVE)),
        ("a fixed ε", None),
        ("the default policy", Some(builtin::POLICIES[0])),
        ("builtin:wary", Some(builtin::WARY)),
    ];
    let curves_of = |builtin: Option<Builtin>| {
        let component = builtin.map(|builtin| builtin.load(sandbox)).transpose()?;
        let curve = |seed| {
            let mut policy = component
                .as_ref()
                .map(|component| Policy::start(component, &Default::default()))
                .transpose()?;
            BUDGETS
                .iter()
                .map(|&budget| world.run(policy.as_mut(), budget, seed))
                .collect::<Result<Vec<Run>>>()
        };
        (0..seeds).into_par_iter().map(curve).collect::<Result<Vec<_>>>()
    };
    let all = policies.iter().map(|&(_, builtin)| curves_of(builtin)).collect::<Result<Vec<_>>>()?;

    let figures = |curves: &[Vec<Run>], place: usize| {
        let parts: [fn(Run) -> f64; 4] =
            [|run| run.spent[0], |run| run.spent[1], |run| run.error_watts, |run| run.auc];
        parts.map(|part| mean(curves.iter().map(|curve| part(curve[place]))))
    };
    let rows = policies.iter().zip(&all).flat_map(|((name, _), curves)| {
        BUDGETS
            .iter()
            .enumerate()
            .map(move |(place, budget)| (format!("{name} at {budget}/day"), figures(curves, place).into()))
    });
    page.table(
        &["", "ε a day", "of it overheard", "the operator's error, W", "the eavesdropper's AUC"],
        rows,
    );
    for ((name, _), curves) in policies.iter().zip(&all).skip(1) {
        let (gain, margin) =
            interval(curves.iter().zip(&all[0]).map(|(rival, own)| gain_over(rival, own)).collect());
        let ([.., own_error, own_auc], [.., error, auc]) = (figures(&all[0], 0), figures(curves, 0));
        let (claim, holds) = if *name == "builtin:wary" {
            ("is no worse than", gain > -margin)
        } else {
            ("beats", gain > margin)
        };
        page.claim(
            &format!("Under a daily budget, against an eavesdropper, builtin:adaptive {claim} {name}."),
            format!(
                "At 4/day the eavesdropper's AUC is {own_auc:.3} against {auc:.3}, and the operator's error {own_error:.0} W against \
                 {error:.0} W. At equal error the AUC is lower by {gain:.3} ± {margin:.3}."
            ),
            holds,
        );
    }
    Ok(())
}

/// How much higher the rival's AUC is at equal error. Beyond its end a curve is taken to be level.
fn gain_over(rival: &[Run], own: &[Run]) -> f64 {
    let error = rival[0].error_watts.max(own[0].error_watts);
    let auc_on = |curve: &[Run]| match curve.iter().position(|run| run.error_watts >= error) {
        Some(0) => curve[0].auc,
        Some(next) => {
            let (below, above) = (curve[next - 1], curve[next]);
            below.auc
                + (above.auc - below.auc) * (error - below.error_watts)
                    / (above.error_watts - below.error_watts)
        }
        None => curve[curve.len() - 1].auc,
    };
    auc_on(rival) - auc_on(own)
}

impl World {
    fn load(sandbox: &Sandbox, data: &Path, days: usize) -> Result<Self> {
        let columns = (0..HOMES).map(|home| Column::number(format!("h{home:03}"))).collect();
        let rows = Table::open(&data.join("swiss_homes/power.csv.gz"), &Format::default(), columns)?
            .read_all(1 << 16)?;
        let hourly = |home: usize| {
            let load = |quarters: &[Vec<Option<f64>>]| {
                (mean(quarters.iter().map(|row| row[home].unwrap_or(0.0))) / TOP_WATTS).clamp(0.0, 1.0)
            };
            rows.chunks(4).take(days * HOURS).map(load).collect::<Vec<f64>>()
        };
        let loads: Vec<_> = (0..HOMES).map(hourly).collect();
        let usual = |loads: &Vec<f64>| mean(loads.iter().copied());
        let [middle] = quantiles(loads.iter().map(usual).collect(), [0.5]);
        let homes: Vec<_> = loads
            .into_iter()
            .map(|loads| (usual(&loads) > middle, loads))
            .map(|(is_heavy, loads)| (loads, is_heavy))
            .collect();

        let top = Domain::NUMERIC.levels - 1;
        let mut levels = [vec![0.0; top + 1], vec![0.0; top + 1]];
        for (loads, is_heavy) in &homes {
            loads
                .iter()
                .for_each(|load| levels[usize::from(*is_heavy)][(load * top as f64).round() as usize] += 1.0);
        }
        let best = builtin::MECHANISMS
            .iter()
            .find(|builtin| builtin.name == "best-mechanism")
            .context("there is no best mechanism")?;
        let mut mechanism = Mechanism::start(&best.load(sandbox)?, &Default::default())?;
        let table = |epsilon: Epsilon| {
            let table = mechanism.table(epsilon.into(), Domain::NUMERIC)?;
            let chance = |counts: &[f64], output| {
                counts
                    .iter()
                    .enumerate()
                    .map(|(level, count)| count * table.probability(level, output))
                    .sum::<f64>()
                    / counts.iter().sum::<f64>()
            };
            let evidence = (0..table.values().len())
                .map(|output| (chance(&levels[1], output) / chance(&levels[0], output)).ln())
                .collect();
            Ok((epsilon, (table, evidence)))
        };
        let tables = Epsilon::floor(BUDGETS[0])
            .context("ε is off the ladder")?
            .ladder()
            .map(table)
            .collect::<Result<_>>()?;
        Ok(Self { homes, samples: samples(sandbox, data)?, tables })
    }

    /// With no `policy`, each day has one report at the whole budget. A seed gives every policy the same attacks.
    fn run(&self, mut policy: Option<&mut Policy>, budget: f64, seed: u64) -> Result<Run> {
        let (attacks, rng) = (&mut StdRng::seed_from_u64(2 * seed), &mut StdRng::seed_from_u64(2 * seed + 1));
        let whole = Epsilon::floor(budget).context("ε is off the ladder")?;
        let field: Field = format!("power:0:{TOP_WATTS}").parse()?;
        let mut collection = Collection::for_series(field, Grouping::new(By::HourOfDay, None));
        let (mut numbers, mut guesses, mut spent) = (BTreeMap::new(), Vec::new(), [0.0; 2]);
        for ((loads, is_heavy), terminal) in self.homes.iter().zip(0..) {
            let (channel, mut guess) = (self.channel(loads.len() + 1, attacks), 0.0);
            for day in (0..loads.len()).step_by(HOURS) {
                for (hour, most, chance) in
                    picks(policy.as_deref_mut(), whole, &channel[day..day + HOURS], rng)?
                {
                    let (is_overheard, when_sent) = channel[day + hour + 1];
                    let epsilon = most.min(proposal(policy.as_deref_mut(), when_sent)?);
                    let (table, evidence) = &self.tables[&epsilon];
                    let output = table.simulate(loads[day + hour], rng);
                    let number = numbers
                        .get(&epsilon)
                        .copied()
                        .map_or_else(|| collection.add_table(table.clone()), Ok)?;
                    numbers.insert(epsilon, number);
                    let when = When { time: (day + hour) as i64 * 3600 + 1800, slot: Some(Length::HOUR) };
                    collection
                        .add(Cell { chance, ..Cell::one(terminal, number, output.into()) }, Some(when))?;
                    spent[0] += epsilon.get();
                    if is_overheard {
                        (spent[1], guess) = (spent[1] + epsilon.get(), guess + evidence[usize::from(output)]);
                    }
                }
            }
            guesses.push((guess, *is_heavy));
        }
        let truth = |hour| {
            TOP_WATTS
                * mean(
                    self.homes.iter().flat_map(|(loads, _)| loads.iter().skip(hour).step_by(HOURS).copied()),
                )
        };
        let typical = collection.series(Weigh::Terminal).context("there is no series")?.series;
        let squares =
            typical.iter().map(|point| (point.mean - truth(point.hour.unwrap_or_default() as usize)).powi(2));
        let home_days = (HOMES * self.homes[0].0.len() / HOURS) as f64;
        Ok(Run {
            error_watts: mean(squares).sqrt(),
            auc: auc(guesses),
            spent: spent.map(|spent| spent / home_days),
        })
    }

    /// For each hour of one home: whether it is attacked, and its sample.
    fn channel(&self, hours: usize, rng: &mut StdRng) -> Vec<(bool, &Sample)> {
        let share = self.samples[1].len() as f64 / (self.samples[0].len() + self.samples[1].len()) as f64;
        let mut is_attacked = rng.random_bool(share);
        let next = |_| {
            is_attacked ^=
                rng.random_bool(if is_attacked { 1.0 } else { share / (1.0 - share) } / BURST_HOURS);
            Some((is_attacked, self.samples[usize::from(is_attacked)].choose(rng)?))
        };
        (0..hours).filter_map(next).collect()
    }
}

/// A day's picks, as a host's pacer makes them.
fn picks(
    mut policy: Option<&mut Policy>,
    whole: Epsilon,
    day: &[(bool, &Sample)],
    rng: &mut StdRng,
) -> Result<Vec<Pick>> {
    let (mut odds, mut picks) = (Odds::new(whole.step().into()), Vec::new());
    for (hour, &(_, sample)) in day.iter().enumerate() {
        let (slots, slots_left) = (HOURS as u32, (HOURS - hour) as u32);
        let dimensions = vec![("channel".into(), sample.channel)];
        let situation = Situation {
            risk: sample.risk.get(),
            dimensions,
            budget: whole.get(),
            budget_left: odds.left(),
            slots,
            slots_left,
        };
        let Some(intent) = policy.as_mut().map(|policy| policy.plan(&situation)).transpose()?.flatten()
        else {
            let Division { reports, share } =
                Division::of(whole.step().into(), proposal(policy, sample)?, slots, true);
            let share = Epsilon::from_step(share as u8).context("ε is off the ladder")?;
            return Ok(index::sample(rng, HOURS, reports as usize)
                .into_iter()
                .map(|hour| (hour, share, None))
                .collect());
        };
        let asked = (Epsilon::floor(intent.epsilon).unwrap_or(Epsilon::MIN), intent.chance);
        let drawn = odds.draw(asked, Floor::default(), (slots, slots_left - 1), rng);
        picks.extend(drawn.map(|(chance, epsilon)| (hour, epsilon, Some(chance))));
    }
    Ok(picks)
}

fn proposal(policy: Option<&mut Policy>, sample: &Sample) -> Result<Epsilon> {
    let asked = policy.map(|policy| policy.propose(sample.risk)).transpose()?;
    Ok(asked.map_or(Epsilon::MAX, |asked| Epsilon::floor(asked).unwrap_or(Epsilon::MIN)))
}

/// FD's normal rows and its anomalous ones, for a field of sensitivity 0.5 on an idle machine.
fn samples(sandbox: &Sandbox, data: &Path) -> Result<[Vec<Sample>; 2]> {
    let [trace, _] = Benchmark::channels(data)?;
    let mut signals = Signals::default();
    let features: Vec<_> =
        trace.features.iter().map(|feature| signals.register(&channel_signal(feature))).collect();
    ["cpu", "memory", "entropy.reading"].into_iter().for_each(|name| _ = signals.register(name));
    let surroundings =
        Surroundings { fields: vec![("reading".into(), "other".into())], signals: signals.names().into() };
    let component = builtin::DETECTOR.load(sandbox)?;
    let mut detector = Scorer::start(&component, &Default::default(), &surroundings)?;
    let mut set = Loader::new(sandbox.clone(), surroundings, vec![component], Default::default())
        .assemble(Release::default())?;
    let mut samples = [Vec::new(), Vec::new()];
    for (row, &is_anomalous) in trace.test.iter().zip(&trace.labels) {
        features.iter().zip(row).for_each(|(&signal, &value)| signals.set(signal, value));
        let channel = detector.score(&[&row[..], &[None; 2]].concat())?.risk.get();
        samples[usize::from(is_anomalous)].push(Sample { channel, risk: set.assess(&signals)? });
    }
    Ok(samples)
}
