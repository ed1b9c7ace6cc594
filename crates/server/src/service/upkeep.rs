//! What an edge does without being asked.

use std::{
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use anyhow::Result;

use crate::internal::{
    clock::{self, Verdict},
    edge::{Edge, StoreUser},
    records::Act,
};

const TICK: Duration = Duration::from_millis(100);
const COUNTING: Duration = Duration::from_secs(2);
const REVIEWING: Duration = Duration::from_secs(1);
const DATING: Duration = Duration::from_secs(10);
const MAX_EXPIRY_PERIOD: Duration = Duration::from_secs(600);

/// When each chore was last done, and what it found.
struct Chores {
    retention: Option<Duration>,
    reviewed: Option<Instant>,
    counted: Option<Instant>,
    dated: Option<Instant>,
    expired: Option<Instant>,
    clock: Verdict,
    sure_time: u64,
}

pub(super) fn run(edge: &Edge, retention: Option<Duration>) {
    let mut warnings = Throttle::warnings();
    let mut chores = Chores {
        retention,
        reviewed: None,
        counted: None,
        dated: None,
        expired: None,
        clock: clock::review(),
        sure_time: 0,
    };
    while !edge.is_stopping() {
        let outcome = chores.tick(edge);
        edge.note_store(StoreUser::Upkeep, outcome.is_ok());
        if let Err(error) = outcome
            && warnings.admit()
        {
            tracing::error!("the store is failing: {error:#}");
        }
        thread::sleep(TICK);
    }
}

impl Chores {
    fn tick(&mut self, edge: &Edge) -> Result<()> {
        let fleet = &edge.fleet;
        if is_due(&mut self.reviewed, REVIEWING) {
            self.review_clock(edge)?;
        }
        let act = &Act::now();
        fleet.replica.refresh(act)?;
        edge.metrics.terminals.set(fleet.view().roster.len() as i64);
        edge.metrics.can_sign.set((!fleet.view().lacks_key()).into());
        if !edge.leads() {
            self.dated = None;
            return Ok(());
        }
        // This is also the write that shows whether an idle edge could store anything, so it is tried until it works.
        let passed = self.dated.map(|dated| dated.elapsed());
        if passed
            .is_none_or(|passed| passed >= self.retention.map_or(DATING, |retention| retention.min(DATING)))
        {
            self.sure_time =
                fleet.intake.sure_time(act, self.clock.is_confirmed, passed.unwrap_or_default().as_secs())?;
            self.dated = Some(Instant::now());
        }
        fleet.releases.judge_trials(act)?;
        if is_due(&mut self.counted, COUNTING) {
            let counted = fleet
                .releases
                .judge_live(act)
                .and_then(|()| fleet.intake.count())
                .and_then(|()| fleet.departures.scrub(act));
            counted.inspect_err(|_| self.counted = None)?;
        }
        if let Some(retention) =
            self.retention.filter(|&retention| is_due(&mut self.expired, retention.min(MAX_EXPIRY_PERIOD)))
        {
            let (cutoff, started) = (self.sure_time.saturating_sub(retention.as_secs()), Instant::now());
            // A long backlog is worked off in turns, so that rollouts go on meanwhile.
            if fleet.intake.expire(act, cutoff, || started.elapsed() < TICK)? > 0 {
                self.expired = None;
            }
        }
        Ok(())
    }

    fn review_clock(&mut self, edge: &Edge) -> Result<()> {
        let act = &Act::now();
        // That of the last review, by when all that was dated by the old time is stored.
        if let Some((times, seconds)) = self.clock.correction.clone() {
            edge.fleet.intake.correct_times(act, times, seconds)?;
        }
        let last = std::mem::replace(&mut self.clock, clock::review());
        edge.metrics.clock_agrees.set(self.clock.doubt.is_none().into());
        if last.doubt.is_some() == self.clock.doubt.is_some() {
            return Ok(());
        }
        edge.fleet.journal.log(
            &Act::now(),
            None,
            "clock",
            self.clock.doubt.as_deref().unwrap_or("the clocks agree again"),
        )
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
