//! A stored report, and what it counts as: at which time, and by which table.

use alpine_protocol::{
    Length,
    internal::{Chance, Report, Task},
};

use super::terminal::TerminalId;
use crate::internal::clock;

/// A clock that says less than this, the start of 2020, was never set.
const EARLIEST_CLOCK: u64 = 1_577_836_800;

pub struct StoredReport {
    /// Rises with each stored report.
    pub id: u64,
    pub terminal: TerminalId,
    /// When it was stored, in seconds since 1970.
    pub received: u64,
    /// The report, with the task that it counts under. That is 0 if its own was lost in a restore.
    pub report: Report,
}

/// What some reports of one field have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Outcome {
    /// The terminal's key in the store, or [`Outcome::UNKNOWN_TERMINAL`].
    pub terminal: u32,
    /// The field's index in the task.
    pub field: u8,
    /// The first release with the mechanism that gave the table; 0 for the built-in one.
    pub mechanism: u32,
    /// The field's share of ε, in millionths.
    pub share: u32,
    /// The length of the slot in seconds; 0 for single readings.
    pub slot: u32,
    /// The chance that the slot had, unless all had the same.
    pub chance: Option<Chance>,
    pub draw: Draw,
}

/// What was drawn, by its index among the mechanism's outputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Draw {
    /// From the mechanism's table as it is.
    Plain(u8),
    /// From that table with "no value", which is `None`.
    OrNoValue(Option<u8>),
}

impl Outcome {
    /// Stands for the senders of reports that had expired when format 1 was migrated.
    pub const UNKNOWN_TERMINAL: u32 = 0;
}

impl StoredReport {
    /// The time that it counts at, and an outcome for each of its fields; none if `task` lacks one of them.
    pub fn file(&self, task: &Task, mechanism: u32) -> Option<(u64, Vec<Outcome>)> {
        let slot = self.report.slot.map_or(0, Length::seconds);
        if let Some(sharded) = &self.report.sharded {
            // It has no output. It is counted for what its terminal has spent.
            let (terminal, share) = (self.terminal.0, (sharded.cost.get() * 1e6).round() as u32);
            let outcome =
                Outcome { terminal, field: 0, mechanism, share, slot, chance: None, draw: Draw::Plain(0) };
            return task.secure.is_some().then(|| (self.time(task), vec![outcome]));
        }
        let outcome = |(field, share, output): (usize, alpine_protocol::Share, u8)| {
            let (terminal, share) = (self.terminal.0, share.millionths());
            let draw = match self.report.no_value {
                Some(_) => Draw::OrNoValue((!self.report.has_no_value(field)).then_some(output)),
                None => Draw::Plain(output),
            };
            let outcome = Outcome {
                terminal,
                field: field as u8,
                mechanism,
                share,
                slot,
                chance: self.report.chance,
                draw,
            };
            (field < task.fields.len()).then_some(outcome)
        };
        Some((self.time(task), self.report.shares(&task.split).map(outcome).collect::<Option<_>>()?))
    }

    /// The middle of its slot, however late it came. Only a clock that cannot be right gives way to
    /// the time of arrival.
    fn time(&self, task: &Task) -> u64 {
        let Report { slot, recorded, .. } = self.report;
        let half_slot = u64::from(slot.map_or(0, Length::seconds) / 2);
        let own = u64::from(self.report.time) + half_slot;
        let earliest =
            if slot.is_some() { EARLIEST_CLOCK } else { task.created.saturating_sub(clock::TOLERANCE) };
        let is_plausible = (earliest..=self.received + clock::TOLERANCE).contains(&own);
        if recorded || is_plausible { own } else { self.received.saturating_sub(half_slot) }
    }
}
