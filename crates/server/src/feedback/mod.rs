//! The closed loop: measure each watched group at the ε that it really uses, feed α and β back, and
//! refine its policies when that is not enough.

mod controller;
mod refine;
mod request;
mod watch;

use std::{
    collections::{BTreeMap, HashMap},
    thread,
    time::{Duration, Instant},
};

use alpine_analysis::verification::{Findings, Measurement, Noise, Reference, Setting, Stream, Trial};
use alpine_diagnostics::Throttle;
use alpine_privacy::unix_time;
use alpine_protocol::{Epsilon, Name, Pacing, Preference};
use alpine_readings::statistics::mean;
use anyhow::{Context, Result};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
pub use request::{NewTimedWatch, NewWatch, Request, Thresholds, TimedRequest};
pub use watch::{Measured, Point, UNTIMED, Watch};

use self::controller::{Decision, Observation};
use crate::{
    edge::Edge,
    fleet::{Fleet, Group, TaskRecord, Wanted},
    store::Dossier,
};

const TICK: Duration = Duration::from_millis(100);
/// The fewest new reports that make a distribution of ε.
const MIN_REPORTS: u64 = 20;
const HISTORY: usize = 100;

/// Runs until the edge stops. Only the leading replica does anything.
pub fn run(edge: &Edge) {
    let mut measured = HashMap::<Name, Instant>::new();
    let mut warnings = Throttle::warnings();
    let mut generation = 0;
    let mut watches = Vec::<Watch>::new();
    let mut tick = || -> Result<()> {
        if edge.fleet.view().generation != generation {
            (generation, watches) = edge
                .fleet
                .store
                .view(|session| Ok((session.generation()?, session.list(None, u32::MAX)?)))?;
        }
        for watch in watches.iter().take_while(|_| edge.leads() && !edge.is_stopping()) {
            if measured
                .get(&watch.group)
                .is_none_or(|at| at.elapsed().as_millis() >= watch.interval_ms.into())
            {
                let outcome =
                    turn(edge, watch.clone()).or_else(|error| record_error(&edge.fleet, watch, &error));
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
        view.groups.get(&watch.group).filter(|w| w.group.trial == 0 && w.group.pending == 0)
    else {
        return Ok(());
    };
    fleet.store.count()?;
    let counted: BTreeMap<u8, u64> =
        fleet.store.usage(task.id)?.into_iter().map(|(epsilon, count)| (epsilon.step(), count)).collect();
    let earlier = std::mem::replace(&mut watch.counted, counted);
    let epoch = [group.task, group.live, group.feedback];
    if std::mem::replace(&mut watch.epoch, epoch) != epoch {
        // Reports from before the change say nothing of what it did.
        watch.controller.unsettle();
        return save(fleet, &watch, &[]).map(drop);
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
    let policies: Vec<Preference> =
        fleet.policies(wanted.live.as_ref())?.iter().filter_map(|policy| policy.preference).collect();
    let preference = group.preference.or(policies.first().copied()).unwrap_or(Preference::DEFAULT);
    let privacy = measurement.privacy;
    let utility = measurement.utility;
    let mut decisions = Vec::from_iter(watch.controller.alarm(&watch.thresholds, privacy));
    let seen = Observation { privacy, utility, usage: &usage, preference, policies: &policies };
    decisions.extend(watch.controller.step(&watch.thresholds, &seen));
    watch.history.push(Point { time: unix_time(), privacy, utility, epsilon, preference });
    watch.history.drain(..watch.history.len().saturating_sub(HISTORY));
    watch.latest = Some(measurement);
    watch.error = None;

    if edge.leads() && save(fleet, &watch, &decisions)? {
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
    task: &TaskRecord,
    usage: &[f64],
) -> Result<(Measurement, Findings, f64)> {
    let (json, model) = fleet.store.view(|session| {
        Ok((session.blob(watch.reference)?, watch.model.map(|digest| session.blob(digest)).transpose()?))
    })?;
    let reference: Reference = serde_json::from_slice(&json)?;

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
    let (trial, findings) = stream.measure(setting, &mut fleet.mechanism(wanted.group.live)?, &budgets)?;
    Ok((trial.measurement, findings, mean(budgets.iter().map(|epsilon| epsilon.get()))))
}

/// The pacing of the terminal that may spend the most in a day, among those that have reported.
fn loosest_pacing(fleet: &Fleet, group: &Name) -> Result<Option<Pacing>> {
    let of_a_reporter = |dossier: Dossier| (dossier.terminal.reports > 0).then_some(dossier.pacing);
    let pacings = fleet.store.view(|session| session.each_dossier(Some(group), of_a_reporter))?;
    let per_second = |pacing: &Option<Pacing>| {
        pacing.map_or(f64::INFINITY, |pacing| {
            let most = pacing.budget.map_or(Epsilon::MAX.get(), |budget| budget.epsilon());
            most / f64::from(pacing.window().seconds())
        })
    };
    Ok(pacings.into_iter().flatten().max_by(|a, b| per_second(a).total_cmp(&per_second(b))).flatten())
}

/// Stores the watch and logs its decisions. Returns `false` if the operator has replaced it meanwhile.
fn save(fleet: &Fleet, watch: &Watch, decisions: &[Decision]) -> Result<bool> {
    fleet.change(|session| {
        if session.get::<Watch>(&watch.group)?.is_none_or(|stored| stored.generation != watch.generation) {
            return Ok(false);
        }
        for decision in decisions {
            match decision {
                Decision::Prefer(preference, cause) => {
                    Group::prefer(session, &watch.group, *preference, cause).map(drop)?
                }
                Decision::Retrain(_, cause) => session.log(Some(&watch.group), "retraining", cause)?,
                Decision::Missed(cause) => session.log(Some(&watch.group), "privacy-miss", cause)?,
                Decision::Conflict(cause) => session.log(
                    Some(&watch.group),
                    "conflict",
                    format_args!("the thresholds cannot both be met: {cause}"),
                )?,
                Decision::Recovered(cause) => session.log(Some(&watch.group), "recovered", cause)?,
            }
        }
        watch.keep_newest_point(session)?;
        session.put(&watch.group, watch).map(|()| true)
    })
}

fn record_error(fleet: &Fleet, watch: &Watch, error: &anyhow::Error) -> Result<()> {
    let message = format!("{error:#}");
    fleet.change(|session| match session.get::<Watch>(&watch.group)? {
        Some(stored) if stored.generation == watch.generation && stored.error.as_ref() != Some(&message) => {
            session.log(Some(&watch.group), "error", format_args!("feedback failed: {message}"))?;
            session.put(&watch.group, &Watch { error: Some(message), ..stored })
        }
        _ => Ok(()),
    })
}
