//! The rows' own times as the clock. It runs over whole windows, from the first row's to the last row's, and
//! never past the present. So of all those times, only these two windows show.
//!
//! Times go back, repeat and leap. A leap is believed only once the next row bears it out.

use alpine_privacy::internal::{Entry, Summaries};
use anyhow::Result;

use super::clock::{Clock, date, seconds};

/// How far ahead of the present a row may be.
const CLOCK_TOLERANCE: i64 = 3_600_000;
/// Rows that are further apart than this many days or slots are two replays, with no reports between them.
const LONGEST_GAP: (i64, i64) = (366, 100_000);

#[derive(Default)]
pub(super) struct Recorded {
    /// For a stream, when it began. From that window on, only the calendar ends its slots.
    live_from: Option<i64>,
    /// A row that leaps, until the next shows whether it is a stray.
    held: Option<(i64, Vec<Entry>)>,
    /// The time of the latest row of this run.
    latest: Option<i64>,
    pub skipped: Skipped,
}

/// The rows that were left out, by cause.
#[derive(Default)]
pub(super) struct Skipped {
    late: u64,
    strays: u64,
    ahead: u64,
}

impl Recorded {
    pub(super) fn new(live_from: Option<i64>) -> Self {
        Self { live_from, ..Self::default() }
    }

    pub(super) fn read(&mut self, clock: &mut Clock<'_>, time: i64, row: &[Entry], now: i64) -> Result<()> {
        if time > now + CLOCK_TOLERANCE {
            self.skipped.ahead += 1;
            return Ok(());
        }
        if let Some((leap, leaping)) = self.held.take() {
            if self.latest.is_none_or(|latest| time.abs_diff(leap) <= time.abs_diff(latest)) {
                self.take(clock, leap, &leaping, now)?;
            } else {
                self.skipped.strays += 1;
            }
        }
        let window = clock.window_at(clock.summaries.meaning().described(time));
        let is_near = |latest| {
            (0..=window.end - window.start).contains(&(window.start - clock.window_at(latest).start))
        };
        let is_current =
            clock.window() == Some(window) || time.abs_diff(now) <= CLOCK_TOLERANCE.unsigned_abs();
        let is_over = clock.window().is_some_and(|current| window.end <= current.start)
            && clock.audience.is_closed(window);
        if is_current || is_over || self.latest.is_none_or(is_near) {
            self.take(clock, time, row, now)
        } else {
            self.held = Some((time, row.into()));
            Ok(())
        }
    }

    /// Follows the calendar, once a stream has caught up with it.
    pub(super) fn tick(&mut self, clock: &mut Clock<'_>, now: i64, grace: i64) -> Result<()> {
        let has_caught_up = |from: i64| {
            clock.window().is_some_and(|window| seconds(from) < window.end) && from <= now - grace
        };
        if self.live_from.is_some_and(has_caught_up) { clock.advance(now - grace) } else { Ok(()) }
    }

    pub(super) fn finish(&mut self, clock: &mut Clock<'_>, now: i64) -> Result<()> {
        if let Some((leap, row)) = self.held.take() {
            self.take(clock, leap, &row, now)?;
        }
        if self.latest.is_some() { conclude(clock, now) } else { Ok(()) }
    }

    fn take(&mut self, clock: &mut Clock<'_>, time: i64, row: &[Entry], now: i64) -> Result<()> {
        let window = clock.window_at(clock.summaries.meaning().described(time));
        let is_closed = clock.audience.is_closed(window);
        let is_anew = clock.window().is_none_or(|current| {
            let gap = (window.start - current.end) * 1000;
            let is_far = gap > (LONGEST_GAP.0 * 86_400_000).min(LONGEST_GAP.1 * clock.slot_length());
            if is_far && self.latest.is_some() {
                tracing::warn!("nothing is reported for the long gap before {}", date(seconds(time)));
            }
            let is_back = window.start < current.start
                && !is_closed
                && time.abs_diff(now) > CLOCK_TOLERANCE.unsigned_abs();
            // A run that has more rows of the last run's window goes on with it.
            is_far || is_back || (self.latest.is_none() && window.start > current.start)
        });
        if is_anew {
            conclude(clock, now)?;
            clock.summaries.begin(clock.pacings, window.start);
        }
        self.latest = if is_anew { Some(time) } else { self.latest.max(Some(time)) };

        let limit = self.live_from.map_or(now, |from| clock.window_at(from).start * 1000);
        clock.advance((time - (Summaries::MAX_OPEN - 2) * clock.slot_length()).min(now))?;
        let is_in_time = clock.summaries.add(time, row);
        self.skipped.late += u64::from(!is_in_time || (is_closed && window.end <= seconds(now)));
        // A row on a window's boundary belongs to both, and so may the next.
        clock.advance((clock.window_at(time - 1).start * 1000).min(limit))
    }
}

/// Runs the clock to the end of the last row's window.
fn conclude(clock: &mut Clock<'_>, now: i64) -> Result<()> {
    let Some(last) = clock.summaries.latest() else { return Ok(()) };
    clock.summaries.end_rows();
    clock.advance((clock.window_at(clock.summaries.meaning().described_last(last)).end * 1000).min(now))
}

impl Skipped {
    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let causes = [
            (
                self.late,
                "their slots are over: they were read before, their times go back, or they came after the --grace",
            ),
            (self.strays, "their times are far from their neighbours'"),
            (self.ahead, "their times are in the future; check --time-zone, and this machine's clock"),
        ];
        causes
            .into_iter()
            .filter(|&(rows, _)| rows > 0)
            .map(|(rows, cause)| format!("{rows} rows are skipped because {cause}"))
    }
}
