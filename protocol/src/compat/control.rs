#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use serde::{Deserialize, Serialize};

use crate::{Document, Field, Length, Name, Result, SealedRanges, Split, Summary, internal};

/// What a group is asked to report. A group has one task at a time, so no reading is drawn twice.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    /// The task's number. A terminal accepts only a higher one than it has seen.
    pub id: u32,
    /// The group that it is for.
    pub group: Name,
    /// Seconds since 1970 after which it is not started.
    pub expires: u64,
    /// The fields to report, where the owner offers them. With none, reporting stops.
    pub fields: Vec<Field>,
    /// Milliseconds between readings, where the owner allows it; 0 for every reading.
    pub period_ms: u64,
    /// How a report's ε is divided.
    pub split: Split,
}

/// A task as it is signed. A terminal of release 0.1 reads it as a plain [`Task`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PacedTask {
    /// What to report.
    #[serde(flatten)]
    pub task: Task,
    /// In which slots.
    #[serde(flatten)]
    pub pace: Pace,
    /// Whether the edge reads a report's [`Timing`](crate::Timing). One of release 0.1 does not.
    #[serde(default)]
    pub reads_timing: bool,
}

/// The edge's word that reports are stored durably, so the terminal can forget them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// Whose reports they are.
    pub terminal: Name,
    /// Inclusive ranges of sequence numbers.
    pub stored: Vec<(u64, u64)>,
}

/// A receipt as it is signed. One for sealed reports leaves the plain ranges empty, so that a device
/// with no key, under the same name, forgets nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnyReceipt {
    /// The terminal, and its stored reports that had no seal.
    #[serde(flatten)]
    pub receipt: Receipt,
    /// Its stored reports that had one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<SealedRanges>,
}

/// The slot and the summary that a task or an owner asks for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Pace {
    /// The time that one report stands for, such as `1h`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<Length>,
    /// How a slot's readings become one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
}

impl Task {
    pub const MAX_PERIOD_MS: u64 = internal::Task::MAX_PERIOD_MS;
}

impl From<Task> for internal::Task {
    fn from(Task { id, group, expires, fields, period_ms, split }: Task) -> Self {
        Self { group, expires: Some(expires), period_ms, split, ..Self::of(id, fields) }
    }
}

impl From<PacedTask> for internal::Task {
    fn from(PacedTask { task, pace: Pace { slot, summary }, reads_timing }: PacedTask) -> Self {
        Self { slot, summary, reads_timing, ..task.into() }
    }
}

impl From<internal::Task> for PacedTask {
    fn from(task: internal::Task) -> Self {
        let internal::Task {
            id, group, expires, fields, period_ms, split, slot, summary, reads_timing, ..
        } = task;
        let task = Task { id, group, expires: expires.unwrap_or(0), fields, period_ms, split };
        Self { task, pace: Pace { slot, summary }, reads_timing }
    }
}

impl From<Receipt> for internal::Receipt {
    fn from(Receipt { terminal, stored }: Receipt) -> Self {
        Self { terminal, stored, sealed: None }
    }
}

impl From<AnyReceipt> for internal::Receipt {
    fn from(AnyReceipt { receipt, sealed }: AnyReceipt) -> Self {
        Self { sealed, ..receipt.into() }
    }
}

impl From<internal::Receipt> for AnyReceipt {
    fn from(internal::Receipt { terminal, stored, sealed }: internal::Receipt) -> Self {
        Self { receipt: Receipt { terminal, stored }, sealed }
    }
}

/// Signs and checks each released type as the one that it converts to.
macro_rules! documents {
    ($($released:ty => $present:ty),+) => {$(
        impl Document for $released {
            const KIND: &'static str = <$present>::KIND;

            fn validate(&self) -> Result<()> {
                <$present>::from(self.clone()).validate()
            }
        }
    )+};
}

documents! {
    Task => internal::Task,
    PacedTask => internal::Task,
    Receipt => internal::Receipt,
    AnyReceipt => internal::Receipt
}
