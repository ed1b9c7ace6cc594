//! The time that a report is of.

use alpine_privacy::{Ledger, Timeline, internal::Portion, unix_time};
use alpine_protocol::{Epsilon, Length, Span, internal::Chance};

#[derive(Clone, Copy)]
pub enum Occasion {
    /// A reading that was just taken.
    Now,
    /// A reading with a time of its own.
    Recorded(i64),
    /// A slot that has ended, and may cost at most `share` of a task's portion. It has a `chance` if a policy had a say in picking it.
    Slot { slot: Span, timeline: Timeline, portion: Portion, share: Epsilon, chance: Option<Chance> },
}

impl Occasion {
    /// The time that it tells of, unless that is the present.
    pub(super) fn span(self) -> Option<Span> {
        match self {
            Self::Now => None,
            Self::Recorded(time) => Some(Span { start: time, end: time + 1 }),
            Self::Slot { slot, .. } => Some(slot),
        }
    }

    pub(super) fn why_unpaid(self, ledger: &Ledger) -> &'static str {
        match self {
            Self::Slot { slot, timeline: Timeline::Live, .. } if !ledger.is_earned(slot) => {
                "the date is ahead of the time that this terminal has run"
            }
            _ if self.is_closed(ledger) => "an earlier budget has closed the time of these readings",
            _ => "the window's budget is spent",
        }
    }

    pub(super) fn chance(self) -> Option<Chance> {
        if let Self::Slot { chance, .. } = self { chance } else { None }
    }

    pub(super) fn portion(self) -> Portion {
        if let Self::Slot { portion, .. } = self { portion } else { Portion::WHOLE }
    }

    /// Whether a budget has closed the time that it is of.
    pub(super) fn is_closed(self, ledger: &Ledger) -> bool {
        match self {
            Self::Now => false,
            Self::Recorded(time) => ledger.is_closed(Span { start: time, end: time + 1 }),
            Self::Slot { slot, .. } => ledger.is_closed(slot),
        }
    }

    /// The report's time, its slot, and whether the time is a recorded one.
    pub(super) fn timing(self) -> (i64, Option<Length>, bool) {
        match self {
            Self::Now => (unix_time() as i64, None, false),
            Self::Recorded(time) => (time, None, true),
            Self::Slot { slot, timeline, .. } => (slot.start, slot.length(), timeline == Timeline::Recorded),
        }
    }
}
