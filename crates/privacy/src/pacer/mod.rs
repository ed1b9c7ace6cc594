//! Spends a budget in few reports. The pacer cuts each window into slots, and picks some at random:
//! all with the same chance, or with the `odds` that a policy asks for. It is told which slot begins, and knows nothing of rows.
//!
//! It only decides what is worth asking for. The [`Ledger`] decides what may be spent, whatever the pacer says.

mod odds;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use alpine_protocol::{Epsilon, Pacing, Span, internal::Chance};
use anyhow::{Context, Result};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

pub use self::odds::{Floor, Odds};
use crate::{Ledger, calendar::Portion};

/// Which slots a terminal reports.
pub struct Pacer {
    /// By the tasks of their portions. All are of one window.
    pub(crate) picks: BTreeMap<u32, Picks>,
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

/// One task's picks in one window.
#[derive(Serialize, Deserialize)]
pub(crate) struct Picks {
    pub pacing: Pacing,
    #[serde(default)]
    portion: Portion,
    span: Span,
    /// Whether a quota leaves this window out.
    #[serde(default)]
    rests: bool,
    /// The picks that are still to come after `picked`.
    division: Division,
    /// The slot that is reported next.
    picked: Option<Span>,
    #[serde(default)]
    say: Say,
}

/// Who says which slots are reported.
#[derive(Default, Serialize, Deserialize)]
enum Say {
    /// The policy is yet to be asked. So many steps of ε are left.
    Open(u32),
    #[default]
    Pacer,
    Policy {
        odds: Odds,
        /// The end of the last slot that was drawn, and the chance of the one that is picked.
        drawn_until: i64,
        chance: Option<Chance>,
    },
}

/// What a policy is told of a window.
#[derive(Debug, Clone, Copy)]
pub struct Prospect {
    /// The task's ε for all of it.
    pub budget: f64,
    /// What is left of that, on average over the draws so far.
    pub budget_left: f64,
    /// Its slots.
    pub slots: u32,
    /// Those that are left, with the one that begins.
    pub slots_left: u32,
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
        Ok(Self { picks: BTreeMap::new(), rng })
    }

    /// Begins a task's `slot`. In a new window, or with new slots or a new portion, it picks as many as the policy's
    /// `proposed` ε allows. Every task's slots of an earlier window must have ended.
    pub fn begin(
        &mut self,
        slot: Span,
        (pacing, portion): (Pacing, Portion),
        proposed: Epsilon,
        ledger: &mut Ledger,
    ) {
        for (_, left) in self.picks.extract_if(.., |_, picks| !picks.span.overlaps(slot)) {
            if left.pacing.budget.is_some() {
                ledger.close(left.span);
            }
        }
        // No new task draws again whether the window rests.
        let rested = self.picks.values().next().map(|picks| picks.rests);
        let is_current = |old: &Picks| {
            (old.pacing.budget, old.pacing.slot, old.portion) == (pacing.budget, pacing.slot, portion)
        };
        let mut picks = self.picks.remove(&portion.task).filter(is_current).unwrap_or_else(|| {
            let rests = rested.unwrap_or_else(|| !self.rng.random_bool(ledger.chance_of(slot)));
            Picks::new(slot, (pacing, portion), proposed, rests, ledger, &mut self.rng)
        });
        while let Some(passed) = picks.picked.filter(|picked| picked.end <= slot.start) {
            picks.pick(passed.end, &mut self.rng);
        }
        self.picks.insert(portion.task, picks);
    }

    /// After [`Self::begin`]: lets the policy `plan` that slot, with an ε and a chance. One that gives none at a window's start
    /// is not asked again in it. If a policy stops giving them, the rest is spread evenly at the `proposed` ε.
    pub fn consult(
        &mut self,
        slot: Span,
        portion: Portion,
        (floor, proposed): (Floor, Epsilon),
        plan: impl FnOnce(Prospect) -> Option<(Epsilon, f64)>,
    ) {
        let Some(picks) = self.picks.get_mut(&portion.task) else { return };
        let Some(budget) = picks.pacing.budget else { return };
        let mut odds = match &picks.say {
            &Say::Open(steps) => Odds::new(steps),
            Say::Policy { odds, drawn_until, .. } if *drawn_until <= slot.start => odds.clone(),
            _ => return,
        };
        let [slots, slots_left] = [picks.span.start, slot.start]
            .map(|from| ((picks.span.end - from) / (slot.end - slot.start)) as u32);
        let budget = f64::from(budget.steps().min(portion.steps)) / f64::from(Epsilon::STEPS_PER_UNIT);
        let intent = plan(Prospect { budget, budget_left: odds.left().min(budget), slots, slots_left });
        if intent.is_none() && matches!(picks.say, Say::Open(_)) {
            picks.say = Say::Pacer;
            return;
        }
        let even = (proposed, odds.left() / proposed.get().min(budget) / f64::from(slots_left));
        let drawn = odds.draw(intent.unwrap_or(even), floor, (slots, slots_left - 1), &mut self.rng);
        picks.picked = drawn.map(|_| slot);
        picks.division =
            Division { reports: 0, share: drawn.map_or(0, |(_, epsilon)| epsilon.step().into()) };
        picks.say = Say::Policy { odds, drawn_until: slot.end, chance: drawn.map(|(chance, _)| chance) };
    }

    /// The chance that a task's picked slot had, if a policy had a say in it.
    pub fn chance_of(&self, portion: Portion) -> Option<Chance> {
        if let Say::Policy { chance, .. } = self.picks.get(&portion.task)?.say { chance } else { None }
    }

    /// Whether a policy has a say in the window in progress.
    pub fn is_planned(&self) -> bool {
        self.picks.values().any(|picks| matches!(picks.say, Say::Policy { .. }))
    }

    /// Forgets the picks of the tasks that have ended, once one that goes on has its own.
    pub fn keep_only(&mut self, goes_on: impl Fn(u32) -> bool) {
        if self.picks.keys().any(|&task| goes_on(task)) {
            self.picks.retain(|&task, _| goes_on(task));
        }
    }

    /// If `slot` is picked for a task: the most that its report may cost, so that its other picks get as much.
    pub fn share_of(&self, portion: Portion, slot: Span) -> Option<Epsilon> {
        let picks = self.picks.get(&portion.task).filter(|picks| picks.picked == Some(slot))?;
        Epsilon::from_step(picks.division.share.min(Epsilon::MAX.step().into()) as u8)
    }

    /// Whether a quota leaves the window in progress out.
    pub fn rests(&self) -> bool {
        self.picks.values().any(|picks| picks.rests)
    }

    /// The window in progress.
    pub fn window(&self) -> Option<Span> {
        self.picks.values().next().map(|picks| picks.span)
    }

    /// Each task's slot of this window that is reported next, unless it ended before the one `in_progress`.
    pub fn picked(&self, in_progress: Option<Span>) -> impl Iterator<Item = (Portion, Span)> {
        let picked = self.picks.values().filter_map(|picks| Some((picks.portion, picks.picked?)));
        picked.filter(move |(_, picked)| in_progress.is_some_and(|slot| picked.end > slot.start))
    }
}

impl Picks {
    /// Divides what is left of the window over its slots from `slot` on.
    fn new(
        slot: Span,
        (pacing, portion): (Pacing, Portion),
        proposed: Epsilon,
        rests: bool,
        ledger: &Ledger,
        rng: &mut impl Rng,
    ) -> Self {
        let span = pacing.window_at(slot.start);
        // A slot that is longer than the last task's may reach back into what was reported.
        let mut first = slot;
        while first.end < span.end && ledger.left_of(portion, first) == Some(0) {
            first = pacing.slot_at(first.end);
        }
        let slots = ((span.end - first.start) / i64::from(pacing.slot.seconds())) as u32;
        let division = match ledger.left_of(portion, first).zip(pacing.budget) {
            Some(_) if rests => Division { reports: 0, share: 0 },
            Some((left, budget)) => {
                Division::of(left, proposed, slots, left == budget.steps().min(portion.steps))
            }
            None => Division { reports: 1, share: u32::MAX },
        };
        let say =
            ledger.left_of(portion, slot).filter(|&left| left > 0 && !rests).map_or(Say::Pacer, Say::Open);
        let mut picks = Self { pacing, portion, span, rests, division, picked: None, say };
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
