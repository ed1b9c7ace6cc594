//! Spends a budget in few reports. The pacer cuts each window into slots, picks some at random before
//! it has seen their readings, and keeps a summary of the one in progress.
//!
//! It reads no clock: every call is told the time. It only decides what is worth asking for. The
//! [`Ledger`] decides what may be spent, whatever the pacer says.

mod checkpoint;
#[cfg(test)]
mod tests;

use alpine_protocol::{Epsilon, Field, Pacing, Span};
use anyhow::{Context, Result};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use crate::{Ledger, Reading, Timeline, summary::Tally};

/// Which slots a terminal reports, and what it has read of the current one.
pub struct Pacer {
    pub(crate) offer: Vec<Field>,
    timeline: Timeline,
    window: Option<Progress>,
    /// The latest recorded time that an earlier run took in, within `window`.
    replayed_until: Option<i64>,
    rng: StdRng,
}

/// A picked slot that has ended.
pub struct Due {
    /// The slot.
    pub slot: Span,
    /// The most that its report may cost, so that the window's other picks get as much.
    pub share: Epsilon,
    /// Its summary of each offered field.
    pub readings: Vec<Option<Reading>>,
}

/// How a window's budget is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Division {
    /// How many slots are reported.
    pub reports: u32,
    /// The most for each, in steps of the ε ladder.
    pub share: u32,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    pacing: Pacing,
    span: Span,
    /// The latest time that was seen.
    latest: i64,
    /// The picks that are still to come after `picked`.
    division: Division,
    /// The slot that is reported next.
    picked: Option<Span>,
    /// Its readings so far, for each offered field; empty before the first.
    tallies: Vec<Tally>,
    /// Slots that end by this time take no more readings.
    ended_until: i64,
}

impl Division {
    /// As many reports as `left` pays for in full at the `proposed` ε, but no more than `slots`. A
    /// window that is `untouched` gets one in any case; a remainder gets none.
    pub fn of(left: u32, proposed: Epsilon, slots: u32, untouched: bool) -> Self {
        let reports = (left / u32::from(proposed.step())).max(untouched.into()).min(slots);
        Self { reports, share: left.checked_div(reports).unwrap_or(0) }
    }
}

impl Pacer {
    /// A pacer with nothing in progress. Its picks come from the operating system's randomness.
    pub fn new(offer: Vec<Field>, timeline: Timeline) -> Result<Self> {
        let rng = StdRng::try_from_os_rng().context("the operating system gives no randomness")?;
        Ok(Self { offer, timeline, window: None, replayed_until: None, rng })
    }

    /// Whether a reading at `time` comes too late: its slot has ended, its window is closed, or an
    /// earlier run has read it.
    pub fn is_past(&self, time: i64, pacing: Pacing, ledger: &Ledger) -> bool {
        match self.window.as_ref().filter(|window| window.span.contains(time)) {
            Some(window) => time < window.ended_until || self.replayed_until >= Some(time),
            None => ledger.left(pacing.slot.around(time)) == Some(0),
        }
    }

    /// Ends the slot in progress, unless `time` lies in it. Gives it if it is to be reported.
    pub fn leave_for(&mut self, time: i64) -> Option<Due> {
        let window = self.window.as_mut()?;
        let current = window.pacing.slot.around(window.latest);
        if current.contains(time) {
            return None;
        }
        window.ended_until = window.ended_until.max(current.end);
        let tallies = std::mem::take(&mut window.tallies);
        let summarise = |(tally, field): (&Tally, _)| tally.reading(window.pacing.summary, field);
        Some(Due {
            slot: window.picked.filter(|_| !tallies.is_empty())?,
            share: Epsilon::from_step(window.division.share.min(Epsilon::MAX.step().into()) as u8)?,
            readings: tallies.iter().zip(&self.offer).map(summarise).collect(),
        })
    }

    /// Moves to `time`, which is not past, once [`Self::leave_for`] has had its turn. In a new window,
    /// or with new slots, it picks as many as the policy's `proposed` ε allows.
    pub fn enter(&mut self, time: i64, pacing: Pacing, proposed: Epsilon, ledger: &mut Ledger) {
        if let Some(left) = self.window.take_if(|window| !window.span.contains(time)) {
            if left.pacing.budget.is_some() {
                ledger.close(left.span);
            }
            self.replayed_until = None;
        }
        self.window
            .take_if(|window| (window.pacing.budget, window.pacing.slot) != (pacing.budget, pacing.slot));
        let window =
            self.window.get_or_insert_with(|| Progress::begin(time, pacing, proposed, ledger, &mut self.rng));
        window.pacing = pacing;
        window.latest = window.latest.max(time);
        window.ended_until = window.ended_until.max(pacing.slot.around(time).start);
        while let Some(passed) = window.picked.filter(|picked| picked.end <= time) {
            window.pick(passed.end, &mut self.rng);
        }
    }

    /// Takes in a reading for each offered field, at the time that was entered last.
    #[doc(hidden)]
    pub fn take_in(&mut self, time: i64, readings: &[Option<Reading>]) {
        let Some(window) = &mut self.window else { return };
        if window.picked.is_some_and(|picked| picked.contains(time)) {
            window.tallies.resize(self.offer.len(), Tally::default());
            for ((tally, field), reading) in window.tallies.iter_mut().zip(&self.offer).zip(readings) {
                reading.inspect(|&reading| tally.add(reading, field, time >= window.latest, &mut self.rng));
            }
        }
    }

    /// The window in progress.
    pub fn window(&self) -> Option<Span> {
        self.window.as_ref().map(|window| window.span)
    }

    /// The slot in progress.
    pub fn slot(&self) -> Option<Span> {
        self.window.as_ref().map(|window| window.pacing.slot.around(window.latest))
    }

    /// The slot of this window that is reported next.
    pub fn picked(&self) -> Option<Span> {
        self.window.as_ref().and_then(|window| window.picked.filter(|picked| picked.end > window.ended_until))
    }

    /// Whether it holds readings that are yet to be reported.
    pub fn holds_readings(&self) -> bool {
        self.window.as_ref().is_some_and(|window| !window.tallies.is_empty())
    }
}

impl Progress {
    /// Divides what is left of the window over its slots from `time` on.
    fn begin(time: i64, pacing: Pacing, proposed: Epsilon, ledger: &Ledger, rng: &mut impl Rng) -> Self {
        let span = pacing.window().around(time);
        let current = pacing.slot.around(time);
        // A slot that is longer than the last task's may reach back into what was reported.
        let first = if ledger.left(current) == Some(0) { current.end } else { current.start };
        let slots = ((span.end - first) / i64::from(pacing.slot.seconds())) as u32;
        let last = pacing.slot.around(span.end - 1);
        let division = match ledger.left(last).zip(pacing.budget) {
            Some((left, budget)) => Division::of(left, proposed, slots, left == budget.steps()),
            None => Division { reports: 1, share: u32::MAX },
        };
        let mut progress = Self {
            pacing,
            span,
            latest: time,
            division,
            picked: None,
            tallies: Vec::new(),
            ended_until: current.start,
        };
        progress.pick(first, rng);
        progress
    }

    /// Picks the next slot, at or after `from`. Taking each with the chance `picks left / slots left`
    /// gives every slot the same chance (selection sampling).
    fn pick(&mut self, from: i64, rng: &mut impl Rng) {
        let length = i64::from(self.pacing.slot.seconds());
        let reports = i64::from(self.division.reports);

        let is_picked = |&start: &i64| rng.random_range(0..(self.span.end - start) / length) < reports;
        let start = (from..self.span.end).step_by(length as usize).find(is_picked);
        self.picked = start.map(|start| Span { start, end: start + length });
        self.division.reports = self.division.reports.saturating_sub(1);
    }
}
