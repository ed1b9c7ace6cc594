//! Which of the numbers that a terminal holds mean what this database means by them.
//!
//! A database that was restored has forgotten the tasks and releases that came after its backup, and
//! uses their numbers again. No edge can be sure that it was not restored. So after each start it gives a
//! terminal no instruction until it has had its status. Whatever that holds beyond the numbers that
//! were in the database at the start, it cannot have from this database.

use alpine_protocol::{Announcement, Report, Status};
use serde::{Deserialize, Serialize};

use super::Document;

/// A terminal that claims to be further ahead than this is not believed, or it could use all numbers up.
const MAX_LEAD: u32 = 1_000_000;
const MAX_LOSSES: usize = 16;

/// A number for each kind of instruction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names are the kinds")]
pub struct Numbers {
    pub trust: u32,
    pub release: u32,
    pub task: u32,
    pub feedback: u32,
}

/// What is known of the numbers of one terminal.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    /// Until its next status.
    #[serde(skip_serializing_if = "Option::is_none")]
    doubt: Option<Doubt>,
    /// It may hold any number up to these with another meaning, so it must be sent higher ones.
    #[serde(skip_serializing_if = "Numbers::are_zero")]
    floor: Numbers,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    losses: Vec<Loss>,
}

/// What a terminal can have from this database, if it has been sent nothing since.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    /// The highest numbers.
    pub ceiling: Numbers,
    /// Whether its reports are held to them too. Those of a program that sends no status are not.
    pub covers_reports: bool,
}

/// Numbers whose instructions are lost: of each kind, those above `kept`, up to `last`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Loss {
    kept: Numbers,
    last: Numbers,
}

/// A further number for a task, for terminals that have had a higher one than its own.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Alias {
    /// The number that terminals are sent, and put in their reports.
    pub number: u32,
    /// The task.
    pub task: u32,
}

impl Document for Alias {
    const KIND: &'static str = "alias";
}

impl Numbers {
    /// Those that a terminal has accepted, by its status.
    pub fn accepted(status: &Status) -> Self {
        Self { trust: status.trust, release: status.seen, task: status.task, feedback: status.feedback }
    }

    /// The highest that it has accepted or still runs under.
    pub fn held(announcement: &Announcement) -> Self {
        let task = announcement.condition.as_ref().map_or(0, |condition| condition.serving);
        let running = Self { release: announcement.status.release, task, ..Self::default() };
        Self::accepted(&announcement.status).max(running)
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

impl Lineage {
    /// The numbers that it must be sent higher ones than.
    pub fn floor(&self) -> Numbers {
        self.floor
    }

    /// What it can have from this database, if its status is yet to say what it has.
    pub fn doubt(&self) -> Option<Doubt> {
        self.doubt
    }

    /// Holds its instructions back until its next status. A doubt that is not yet settled can only tighten.
    pub fn begin_doubt(&mut self, Doubt { ceiling, covers_reports }: Doubt) {
        let ceiling = ceiling.max(self.floor);
        self.doubt = Some(match self.doubt {
            Some(earlier) => Doubt {
                ceiling: earlier.ceiling.combine(ceiling, u32::min),
                covers_reports: earlier.covers_reports || covers_reports,
            },
            None => Doubt { ceiling, covers_reports },
        });
    }

    /// Ends the doubt, by what its status says it `holds`. Returns the numbers that are lost, if any are.
    pub fn settle(&mut self, holds: Numbers) -> Option<Numbers> {
        let Doubt { ceiling, .. } = self.doubt.take()?;
        self.note(ceiling, holds);
        self.losses.last().filter(|loss| loss.kept == ceiling).map(|loss| loss.last)
    }

    /// Whether a report's task and release are this database's.
    pub fn vouches_for(&mut self, report: &Report) -> bool {
        let Report { task, release, .. } = *report;
        if let Some(Doubt { ceiling, covers_reports: true }) = self.doubt {
            self.note(ceiling, Numbers { task, release, ..Numbers::default() });
        }
        !self.losses.iter().any(|Loss { kept, last }| {
            (kept.task < task && task <= last.task) || (kept.release < release && release <= last.release)
        })
    }

    /// Notes that it may hold these numbers of another group's.
    pub fn raise_floor(&mut self, numbers: Numbers) {
        self.floor = self.floor.max(numbers);
    }

    fn note(&mut self, kept: Numbers, holds: Numbers) {
        let beyond = |held: u32, kept: u32| if held > kept && held - kept <= MAX_LEAD { held } else { 0 };
        let last = holds.combine(kept, beyond);
        if last.are_zero() {
            return;
        }
        self.raise_floor(last);
        match self.losses.last_mut().filter(|loss| loss.kept == kept) {
            Some(loss) => loss.last = loss.last.max(last),
            None => self.losses.push(Loss { kept, last }),
        }
        if self.losses.len() > MAX_LOSSES {
            let oldest = self.losses.remove(0);
            let next = &mut self.losses[0];
            *next = Loss { kept: next.kept.combine(oldest.kept, u32::min), last: next.last.max(oldest.last) };
        }
    }
}

#[cfg(test)]
mod tests {
    use alpine_protocol::Epsilon;

    use super::*;

    fn tasks(task: u32) -> Numbers {
        Numbers { task, ..Numbers::default() }
    }

    fn vouched(lineage: &mut Lineage, task: u32) -> bool {
        let report =
            Report { seq: 0, time: 0, task, release: 0, epsilon: Epsilon::MIN, mask: 1, outputs: vec![0] };
        lineage.vouches_for(&report)
    }

    fn doubted(ceiling: u32) -> Lineage {
        let mut lineage = Lineage::default();
        lineage.begin_doubt(Doubt { ceiling: tasks(ceiling), covers_reports: true });
        lineage
    }

    #[test]
    fn a_plain_restart_loses_nothing() {
        let mut lineage = doubted(3);
        assert!(vouched(&mut lineage, 3) && lineage.settle(tasks(3)).is_none());
        assert!(vouched(&mut lineage, 4) && lineage == Lineage::default());
    }

    #[test]
    fn numbers_from_after_a_backup_stay_lost_whether_a_report_or_the_status_comes_first() {
        for report_first in [false, true] {
            let mut lineage = doubted(1);
            // A second start, by when the restored edge has used the number 2 itself.
            lineage.begin_doubt(Doubt { ceiling: tasks(2), covers_reports: true });
            assert!(!report_first || !vouched(&mut lineage, 2));
            assert_eq!(lineage.settle(tasks(3)), Some(tasks(3)));
            assert_eq!([1, 2, 3, 4].map(|task| vouched(&mut lineage, task)), [true, false, false, true]);
            assert_eq!(lineage.floor(), tasks(3));
        }
    }

    #[test]
    fn a_terminal_cannot_use_the_numbers_up() {
        let mut lineage = doubted(1);
        assert!(lineage.settle(tasks(u32::MAX)).is_none() && lineage.floor().are_zero());
    }
}
