//! Which of the numbers that a terminal holds mean what this database means by them.
//!
//! A database that was restored has forgotten the tasks and releases that came after its backup, and
//! uses their numbers again. No edge can be sure that it was not restored. So after each start it gives a
//! terminal no instruction until it has had its status. Whatever that holds beyond the numbers that
//! were in the database at the start, it cannot have from this database.

use alpine_protocol::{
    Name,
    internal::{Report, Status},
};
use serde::{Deserialize, Serialize};

use super::numbers::Numbers;

/// A terminal that claims to be further ahead than this is not believed, or it could use all numbers up.
const MAX_LEAD: u32 = 1_000_000;
const MAX_LOSSES: usize = 16;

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

/// What decides which instructions a terminal is sent.
#[derive(Debug, Clone, Default)]
pub struct Position {
    /// The numbers that it has accepted.
    pub has: Numbers,
    /// The numbers that it must be sent higher ones than.
    pub floor: Numbers,
    /// Set while it may be sent nothing but a request for its status.
    pub doubt: Option<Doubt>,
    /// The group that it checks instructions for, if that is no longer its own.
    pub first_group: Option<Name>,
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

    /// Begins the doubt of a start. The database has `issued` these numbers, and the terminal's last `status`
    /// is stored if it `was_heard`.
    pub(crate) fn doubt_at_start(
        &mut self,
        issued: Numbers,
        status: &Status,
        was_heard: bool,
        is_restored: bool,
    ) {
        // Another backup may have been restored in between, and have sent it any number that it had not confirmed.
        let release = status.seen.max(status.release);
        let confirmed = Numbers { trust: issued.trust, release, ..Numbers::accepted_by(status) };
        let ceiling = if is_restored { issued.combine(confirmed, u32::min) } else { issued };
        self.begin_doubt(Doubt { ceiling, covers_reports: is_restored || was_heard });
    }

    /// Begins the doubt of a terminal that this database has sent nothing but the delegation `trust`.
    /// Whatever else it holds is from a lost one.
    pub(crate) fn doubt_all_but(&mut self, trust: u32) {
        self.begin_doubt(Doubt { ceiling: Numbers { trust, ..Numbers::default() }, covers_reports: true });
    }

    /// Ends the doubt, by what its status says it `holds`. Returns the numbers that are lost, if any are.
    pub fn settle(&mut self, holds: Numbers) -> Option<Numbers> {
        let Doubt { ceiling, .. } = self.doubt.take()?;
        self.note(ceiling, holds);
        self.losses.last().filter(|loss| loss.kept == ceiling).map(|loss| loss.last)
    }

    /// Whether a report's task and release are this database's.
    pub(crate) fn knows_numbers_of(&mut self, report: &Report) -> bool {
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
        let report = Report::of(0, task, Epsilon::MIN, 0);
        lineage.knows_numbers_of(&report)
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
