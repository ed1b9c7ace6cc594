//! What an edge does without being asked.

use std::{
    sync::atomic::Ordering,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use anyhow::Result;

use crate::internal::{edge::Edge, records::Act};

const TICK: Duration = Duration::from_millis(100);
const COUNTING: Duration = Duration::from_secs(2);
const MAX_EXPIRY_PERIOD: Duration = Duration::from_secs(600);

pub(super) fn run(edge: &Edge, retention: Option<Duration>) {
    let mut warnings = Throttle::warnings();
    let mut counted = None;
    let mut expired = None;
    let mut tick = || -> Result<()> {
        let fleet = &edge.fleet;
        let act = &Act::now();
        fleet.replica.refresh(act)?;
        edge.metrics.terminals.set(fleet.view().roster.len() as i64);
        if !edge.leads() {
            return Ok(());
        }
        fleet.releases.judge_trials(act)?;
        if is_due(&mut counted, COUNTING) {
            fleet.releases.judge_live(act)?;
            fleet.intake.count()?;
            fleet.departures.scrub(act)?;
        }
        if let Some(retention) =
            retention.filter(|&retention| is_due(&mut expired, retention.min(MAX_EXPIRY_PERIOD)))
        {
            let started = Instant::now();
            // A long backlog is worked off in turns, so that rollouts go on meanwhile.
            if fleet
                .intake
                .expire(act.now.saturating_sub(retention.as_secs()), || started.elapsed() < TICK)?
                > 0
            {
                expired = None;
            }
        }
        Ok(())
    };
    while !edge.is_stopping() {
        let outcome = tick();
        let is_working = outcome.is_ok() && edge.database_answers.load(Ordering::Relaxed);
        edge.metrics.store_working.set(is_working.into());
        if let Err(error) = outcome
            && warnings.admit()
        {
            tracing::error!("the store is failing: {error:#}");
        }
        thread::sleep(TICK);
    }
}

/// Starts the edge's Mosquitto again whenever it has ended.
pub(super) fn keep_the_broker(edge: &Edge) {
    let mut warnings = Throttle::warnings();
    while !edge.is_stopping() {
        if let Some(Err(error)) = edge.mosquitto.as_ref().map(|mosquitto| mosquitto.keep_running(&edge.fleet))
            && warnings.admit()
        {
            tracing::error!("{error:#}");
        }
        thread::sleep(5 * TICK);
    }
}

fn is_due(last: &mut Option<Instant>, period: Duration) -> bool {
    let due = last.is_none_or(|last| last.elapsed() >= period);
    if due {
        *last = Some(Instant::now());
    }
    due
}
