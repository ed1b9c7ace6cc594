//! The closed loop: measure each watched group at the ε that it really uses, feed α and β back, and
//! refine its policies when that is not enough.

mod refine;

use std::{
    collections::{BTreeMap, HashMap},
    thread,
    time::{Duration, Instant},
};

use alpine_analysis::verification::{Findings, Measurement, Noise, Setting, Stream, Trial};
use alpine_diagnostics::Throttle;
use alpine_protocol::{Epsilon, Name, Pacing, Preference, internal::Task};
use alpine_readings::statistics::mean;
use anyhow::{Context, Result};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::internal::{
    edge::Edge,
    fleet::{
        Fleet, Wanted,
        watches::{
            Point, Watch,
            controller::{Decision, Observation},
        },
    },
    records::{Act, Terminal},
};

const TICK: Duration = Duration::from_millis(100);
/// The fewest new reports that make a distribution of ε.
const MIN_REPORTS: u64 = 20;
const HISTORY: usize = 100;

/// Runs until the edge stops. Only the leading replica does anything.
pub(crate) fn run(edge: &Edge) {
    let mut measured = HashMap::<Name, Instant>::new();
    let mut warnings = Throttle::warnings();
    let mut generation = 0;
    let mut watches = Vec::<Watch>::new();
    let mut tick = || -> Result<()> {
        if edge.fleet.view().generation != generation {
            (generation, watches) = (edge.fleet.view().generation, edge.fleet.queries.list(None, u32::MAX)?);
        }
        for watch in watches.iter().take_while(|_| edge.leads() && !edge.is_stopping()) {
            if measured
                .get(&watch.group)
                .is_none_or(|at| at.elapsed().as_millis() >= u128::from(watch.interval_ms))
            {
                let outcome = turn(edge, watch.clone())
                    .or_else(|error| edge.fleet.watches.fail(&Act::now(), watch, format!("{error:#}")));
                measured.insert(watch.group.clone(), Instant::now());
                outcome?;
            }
        }
        Ok(())
    };
    while !edge.is_stopping() {
        if let Err(error) = tick()
            && warnings.admit()
        {
            tracing::error!("feedback is failing: {error:#}");
        }
        thread::sleep(TICK);
    }
}

fn turn(edge: &Edge, mut watch: Watch) -> Result<()> {
    let fleet = &edge.fleet;
    let view = edge.fleet.view();
    // While a release is under way, the fleet is not yet what the last decision made it.
    let Some(wanted @ Wanted { group, task: Some(task), .. }) =
        view.groups.get(&watch.group).filter(|w| !w.group.is_rolling_out())
    else {
        return Ok(());
    };
    let counted: BTreeMap<u8, u64> =
        fleet.queries.usage(task.id)?.into_iter().map(|(epsilon, count)| (epsilon.step(), count)).collect();
    let earlier = std::mem::replace(&mut watch.counted, counted);
    let epoch = [group.task, group.live, group.feedback];
    if std::mem::replace(&mut watch.epoch, epoch) != epoch {
        // Reports from before the change say nothing of what it did.
        watch.controller.unsettle();
        return fleet.watches.save(&Act::now(), &watch, &[]).map(drop);
    }
    let new_reports =
        |step: u8| watch.counted.get(&step).unwrap_or(&0).saturating_sub(*earlier.get(&step).unwrap_or(&0));
    let total: u64 = Epsilon::MAX.ladder().map(|epsilon| new_reports(epsilon.step())).sum();
    if total < MIN_REPORTS {
        return Ok(());
    }
    let usage: Vec<f64> =
        Epsilon::MAX.ladder().map(|epsilon| new_reports(epsilon.step()) as f64 / total as f64).collect();

    let (mut measurement, findings, epsilon) = measure(fleet, &mut watch, wanted, task, &usage)?;
    // What is not measured is never met. With no threshold, 0 is all that can be claimed.
    let claimed = findings.privacy.or((watch.thresholds.privacy == 0.0).then_some(0.0));
    measurement.privacy = claimed.with_context(|| findings.notes.join("; "))?;
    watch.findings = Some(findings);
    let policies: Vec<Preference> = fleet
        .components
        .policies(wanted.live.as_ref())?
        .iter()
        .filter_map(|policy| policy.preference)
        .collect();
    let preference = group.preference.or(policies.first().copied()).unwrap_or(Preference::DEFAULT);
    let privacy = measurement.privacy;
    let utility = measurement.utility;
    let mut decisions = Vec::from_iter(watch.controller.alarm(&watch.thresholds, privacy));
    let seen = Observation { privacy, utility, usage: &usage, preference, policies: &policies };
    decisions.extend(watch.controller.step(&watch.thresholds, &seen));
    let act = &Act::now();
    watch.history.push(Point { time: act.now, privacy, utility, epsilon, preference });
    watch.history.drain(..watch.history.len().saturating_sub(HISTORY));
    watch.latest = Some(measurement);
    watch.error = None;

    if edge.leads() && fleet.watches.save(act, &watch, &decisions)? {
        edge.announce();
        for decision in &decisions {
            if let Decision::Retrain(preference, cause) = decision {
                refine::refine(edge, &watch, *preference, cause)?;
            }
        }
    }
    Ok(())
}

/// The measurement, what it shows, and the mean ε. The seed is fixed, so that only a change in how
/// terminals report changes the result.
fn measure(
    fleet: &Fleet,
    watch: &mut Watch,
    wanted: &Wanted,
    task: &Task,
    usage: &[f64],
) -> Result<(Measurement, Findings, f64)> {
    let (reference, model) = fleet.watches.reference(watch)?;
    let rows = reference.rows.len() as f64;
    let mut budgets = Vec::new();
    let mut below = 0.0;
    for (epsilon, share) in Epsilon::MAX.ladder().zip(usage) {
        below += share;
        budgets.resize((below * rows).round() as usize, epsilon);
    }
    budgets.shuffle(&mut StdRng::seed_from_u64(0));
    let stream = Stream {
        row_interval: watch.row_interval,
        period: Duration::from_millis(task.period_ms),
        pacing: loosest_pacing(fleet, &watch.group)?,
    };
    let noise = Noise { fields: &task.fields, split: &task.split };
    let control = match &mut watch.control {
        Some(control) => control,
        unknown => unknown.insert(Trial::run(&reference, &reference.rows, model.as_deref(), 0)?),
    };
    let setting = Setting { reference: &reference, noise: &noise, model: model.as_deref(), control };
    let (trial, findings) =
        stream.measure(setting, &mut fleet.components.mechanism(wanted.group.live)?, &budgets)?;
    Ok((trial.measurement, findings, mean(budgets.iter().map(|epsilon| epsilon.get()))))
}

/// The pacing of the terminal that may spend the most in a day, among those that have reported.
fn loosest_pacing(fleet: &Fleet, group: &Name) -> Result<Option<Pacing>> {
    let of_a_reporter =
        |terminal: Terminal| (terminal.progress.reports > 0).then_some(terminal.status.pacing);
    let pacings = fleet.queries.each_terminal(Some(group), of_a_reporter)?;
    let per_second = |pacing: &Option<Pacing>| {
        pacing.map_or(f64::INFINITY, |pacing| {
            let most = pacing.budget.map_or(Epsilon::MAX.get(), |budget| budget.epsilon());
            most / f64::from(pacing.window().seconds())
        })
    };
    Ok(pacings.into_iter().flatten().max_by(|a, b| per_second(a).total_cmp(&per_second(b))).flatten())
}
