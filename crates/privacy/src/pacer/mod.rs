//! Spends a budget in few reports. The pacer cuts each window into slots, and picks some at random. It is
//! told which slot begins, and knows nothing of rows.
//!
//! It only decides what is worth asking for. The [`Ledger`] decides what may be spent, whatever the pacer says.

#[cfg(test)]
mod tests;

use alpine_protocol::{Epsilon, Pacing, Span};
use anyhow::{Context, Result};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use crate::Ledger;

/// Which slots a terminal reports.
pub struct Pacer {
    pub(crate) window: Option<Picks>,
    rng: StdRng,
}

/// How a window's budget is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Division {
    /// How many slots are reported.
    pub reports: u32,
    /// The most for each, in steps of the ε ladder.
    pub share: u32,
}

/// The picks of one window.
#[derive(Serialize, Deserialize)]
pub(crate) struct Picks {
    pub pacing: Pacing,
    span: Span,
    /// Whether a quota leaves this window out.
    #[serde(default)]
    rests: bool,
    /// The picks that are still to come after `picked`.
    division: Division,
    /// The slot that is reported next.
    picked: Option<Span>,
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
    pub fn new() -> Result<Self> {
        let rng = StdRng::try_from_os_rng().context("the operating system gives no randomness")?;
        Ok(Self { window: None, rng })
    }

    /// Begins `slot`. In a new window, or with new slots, it picks as many as the policy's `proposed` ε allows.
    pub fn begin(&mut self, slot: Span, pacing: Pacing, proposed: Epsilon, ledger: &mut Ledger) {
        let left = self.window.take_if(|window| !window.span.overlaps(slot));
        if let Some(left) = left.filter(|left| left.pacing.budget.is_some()) {
            ledger.close(left.span);
        }
        let is_outdated =
            |old: &mut Picks| (old.pacing.budget, old.pacing.slot) != (pacing.budget, pacing.slot);
        // No new task draws again whether the window rests.
        let rested = self.window.take_if(is_outdated).map(|old| old.rests);
        let window = self.window.get_or_insert_with(|| {
            let rests = rested.unwrap_or_else(|| !self.rng.random_bool(ledger.chance_of(slot)));
            Picks::new(slot, pacing, proposed, rests, ledger, &mut self.rng)
        });
        while let Some(passed) = window.picked.filter(|picked| picked.end <= slot.start) {
            window.pick(passed.end, &mut self.rng);
        }
    }

    /// If `slot` is picked: the most that its report may cost, so that the window's other picks get as much.
    pub fn share_of(&self, slot: Span) -> Option<Epsilon> {
        let window = self.window.as_ref().filter(|window| window.picked == Some(slot))?;
        Epsilon::from_step(window.division.share.min(Epsilon::MAX.step().into()) as u8)
    }

    /// Whether a quota leaves the window in progress out.
    pub fn rests(&self) -> bool {
        self.window.as_ref().is_some_and(|window| window.rests)
    }

    /// The window in progress.
    pub fn window(&self) -> Option<Span> {
        self.window.as_ref().map(|window| window.span)
    }

    /// The slot of this window that is reported next, unless it ended before the one `in_progress`.
    pub fn picked(&self, in_progress: Option<Span>) -> Option<Span> {
        self.window.as_ref()?.picked.filter(|picked| in_progress.is_some_and(|slot| picked.end > slot.start))
    }
}

impl Picks {
    /// Divides what is left of the window over its slots from `slot` on.
    fn new(
        slot: Span,
        pacing: Pacing,
        proposed: Epsilon,
        rests: bool,
        ledger: &Ledger,
        rng: &mut impl Rng,
    ) -> Self {
        let span = pacing.window().around(slot.start);
        // A slot that is longer than the last task's may reach back into what was reported.
        let mut first = slot;
        while first.end < span.end && ledger.left(first) == Some(0) {
            first = pacing.slot.around(first.end);
        }
        let slots = ((span.end - first.start) / i64::from(pacing.slot.seconds())) as u32;
        let division = match ledger.left(first).zip(pacing.budget) {
            Some(_) if rests => Division { reports: 0, share: 0 },
            Some((left, budget)) => Division::of(left, proposed, slots, left == budget.steps()),
            None => Division { reports: 1, share: u32::MAX },
        };
        let mut picks = Self { pacing, span, rests, division, picked: None };
        picks.pick(first.start, rng);
        picks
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
