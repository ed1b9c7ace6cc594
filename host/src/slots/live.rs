//! The calendar as the clock. It may stop with the host, leap, and go back.

use std::time::{Duration, Instant};

use alpine_diagnostics::Throttle;
use anyhow::Result;

use super::clock::{Clock, date, seconds};

/// Ticks that are further apart than this have a stop or a leap between them, and a level outlasts neither by
/// more. It is also how long the clock must stay in an earlier window: a machine with no battery starts in the past.
const PATIENCE: Duration = Duration::from_secs(600);

pub(super) struct Live {
    /// The time of the last tick, once this run has had one.
    ticked: Option<i64>,
    /// Since when the clock has been before the window in progress.
    set_back: Option<Instant>,
    warnings: Throttle,
}

impl Live {
    pub(super) fn new() -> Self {
        Self { ticked: None, set_back: None, warnings: Throttle::once_every(PATIENCE) }
    }

    /// Ends the slots whose `grace` is over. Of a time in which the host did not run, none is reported.
    pub(super) fn tick(&mut self, clock: &mut Clock<'_>, now: i64, grace: i64) -> Result<()> {
        let patience = PATIENCE.as_millis() as i64;
        let is_continuous = self.ticked.is_some_and(|last| now - last <= patience);
        let last_heard = self.ticked.replace(now).or(clock.summaries.latest());
        if let Some(last) = last_heard.filter(|last| now - last > patience) {
            clock.summaries.interrupt(last + patience);
        }
        if !is_continuous {
            skip_the_gap(clock, now)?;
        }

        let is_back = clock.window().is_some_and(|window| seconds(now) < window.start);
        self.set_back = is_back.then(|| self.set_back.unwrap_or_else(Instant::now));
        let is_believed = self.set_back.is_some_and(|since| since.elapsed() >= PATIENCE);
        if clock.summaries.slot().is_none()
            || (is_believed && !clock.audience.is_closed(clock.window_at(now)))
        {
            clock.summaries.begin(clock.pacings, seconds(now));
        }
        if clock.summaries.slot().is_some_and(|slot| seconds(now) < slot.start) && self.warnings.admit() {
            tracing::warn!(
                "the clock has gone back to {}; readings are skipped meanwhile",
                date(seconds(now))
            );
        }
        clock.summaries.witness(now);
        clock.advance(now - grace)?;
        clock.begin_before(i64::MAX)
    }
}

/// Ends the slots that were in progress and are over, and leaves out those between them and `now`.
fn skip_the_gap(clock: &mut Clock<'_>, now: i64) -> Result<()> {
    let mut over: Vec<_> = clock.summaries.slots().filter(|slot| slot.end * 1000 <= now).collect();
    over.sort_by_key(|slot| slot.end);
    for slot in over {
        clock.begin_before(slot.end * 1000)?;
        clock.end()?;
        slot.length().into_iter().for_each(|length| clock.summaries.skip_to(length, seconds(now)));
    }
    Ok(())
}
