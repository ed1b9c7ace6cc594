//! The numbers of instructions. A terminal accepts only rising ones, so none may be used twice.

use std::ops::Range;

use alpine_protocol::internal::Status;
use serde::{Deserialize, Serialize};

/// A number for each kind of instruction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names are the kinds")]
pub struct Numbers {
    pub trust: u32,
    pub release: u32,
    pub task: u32,
    pub feedback: u32,
}

/// A further number for a task, for terminals that have had a higher one than its own.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Alias {
    /// The number that terminals are sent, and put in their reports.
    pub number: u32,
    pub task: u32,
}

impl Numbers {
    /// Those that a terminal has accepted, by its status.
    pub(crate) fn accepted_by(status: &Status) -> Self {
        Self { trust: status.trust, release: status.seen, task: status.task, feedback: status.feedback }
    }

    /// The highest that it has accepted or still runs under.
    pub(crate) fn held_by(status: &Status) -> Self {
        let task = status.condition.as_ref().map_or(0, |condition| condition.serving);
        let running = Self { release: status.release, task, ..Self::default() };
        Self::accepted_by(status).max(running)
    }

    /// The higher of each kind.
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        self.combine(other, u32::max)
    }

    /// `choose` of each kind's two numbers.
    #[must_use]
    pub fn combine(self, other: Self, choose: impl Fn(u32, u32) -> u32) -> Self {
        Self {
            trust: choose(self.trust, other.trust),
            release: choose(self.release, other.release),
            task: choose(self.task, other.task),
            feedback: choose(self.feedback, other.feedback),
        }
    }

    /// Whether there is none of any kind.
    pub fn are_zero(&self) -> bool {
        *self == Self::default()
    }
}

/// What a database keeps once it is known to have been restored.
#[derive(Default, Serialize, Deserialize)]
pub struct Restored {
    /// The highest numbers that terminals were found to hold from before.
    pub lost: Numbers,
    /// New tasks and releases get numbers above these.
    pub skipped: Numbers,
}

/// How many numbers are skipped after a restore. Only one device of a name is asked what it holds, so this
/// keeps a clone's reports from another task's.
#[derive(Clone, Copy)]
pub struct Jump(pub u32);

impl Jump {
    /// A jump is drawn from these at random, since one backup may be restored twice.
    pub const RANGE: Range<u32> = 1000..16_000;

    /// The number to issue for terminals that need one above `floor`, where `next` is the lowest unused one.
    pub fn above(self, floor: u32, next: u32) -> u32 {
        // A floor that this database never issued is a lost number, and a clone may hold those that followed it.
        if floor < next { next } else { floor + self.0 }
    }
}

impl Restored {
    /// Skips the numbers that follow the `newest` of a backup.
    pub fn skip(&mut self, newest: Numbers, Jump(jump): Jump) {
        self.skipped = Numbers { task: newest.task + jump, release: newest.release + jump, ..newest };
    }

    /// Notes that a terminal holds `lost` numbers. Returns those that are news, and 0 for the other kinds.
    pub fn note(&mut self, lost: Numbers) -> Numbers {
        let news = lost.combine(self.lost, |lost, known| if lost > known { lost } else { 0 });
        self.lost = self.lost.max(lost);
        news
    }
}
