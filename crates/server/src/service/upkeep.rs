//! What an edge does without being asked.

use std::{
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_privacy::unix_time;
use anyhow::Result;

use crate::{edge::Edge, store::Leadership};

const TICK: Duration = Duration::from_millis(100);
const COUNTING: Duration = Duration::from_secs(2);
const MAX_EXPIRY_PERIOD: Duration = Duration::from_secs(600);

pub fn run(edge: &Edge, retention: Option<Duration>) {
    let mut leadership = Leadership::default();
    let mut warnings = Throttle::warnings();
    let mut counted = None;
    let mut expired = None;
    let mut tick = || -> Result<()> {
        let fleet = &edge.fleet;
        let led = edge.leads();
        edge.metrics
            .leader
            .set(leadership.check(&fleet.store).inspect_err(|_| _ = edge.metrics.leader.set(0))?.into());
        if edge.leads() && !led && fleet.store.is_shared() {
            tracing::info!("this replica now runs rollouts and feedback");
        }
        fleet.refresh()?;
        edge.metrics.terminals.set(fleet.view().roster.len() as i64);
        if !edge.leads() {
            return Ok(());
        }
        fleet.advance_rollouts()?;
        if is_due(&mut counted, COUNTING) {
            fleet.store.count()?;
        }
        if let Some(retention) =
            retention.filter(|&retention| is_due(&mut expired, retention.min(MAX_EXPIRY_PERIOD)))
        {
            let started = Instant::now();
            // A long backlog is worked off in turns, so that rollouts go on meanwhile.
            if fleet
                .store
                .expire(unix_time().saturating_sub(retention.as_secs()), || started.elapsed() < TICK)?
                > 0
            {
                expired = None;
            }
        }
        Ok(())
    };
    while !edge.is_stopping() {
        let outcome = tick();
        edge.metrics.store_working.set(outcome.is_ok().into());
        if let Err(error) = outcome
            && warnings.admit()
        {
            tracing::error!("the store is failing: {error:#}");
        }
        thread::sleep(TICK);
    }
}

fn is_due(last: &mut Option<Instant>, period: Duration) -> bool {
    let due = last.is_none_or(|last| last.elapsed() >= period);
    if due {
        *last = Some(Instant::now());
    }
    due
}
