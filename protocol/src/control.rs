//! Tasks, feedback and receipts: the edge's other signed messages.

use serde::{Deserialize, Serialize};

use crate::{Document, Field, Mark, Name, Pace, Preference, Report, Result, Share, require};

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

impl Task {
    /// The longest period: a week.
    pub const MAX_PERIOD_MS: u64 = 7 * 24 * 3600 * 1000;
}

impl Document for Task {
    const KIND: &'static str = "task";

    fn validate(&self) -> Result<()> {
        require!(self.period_ms <= Self::MAX_PERIOD_MS, "the period is longer than a week");
        if !self.fields.is_empty() {
            Field::check_list(&self.fields)?;
        }
        self.split.validate(self.fields.len())
    }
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

impl Document for PacedTask {
    const KIND: &'static str = Task::KIND;

    fn validate(&self) -> Result<()> {
        self.task.validate()
    }
}

/// How a report's ε is divided over the fields that are present (Theorem 1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Split {
    /// Equal parts.
    #[default]
    Even,
    /// Parts in proportion to these weights, one per field, each from 1 to 100.
    Weighted(Vec<u32>),
    /// All of it on one field, chosen at random.
    OneAtRandom,
}

impl Split {
    /// Checks that the split suits this many fields.
    pub fn validate(&self, fields: usize) -> Result<()> {
        if let Self::Weighted(weights) = self {
            require!(
                weights.len() == fields && weights.iter().all(|weight| (1..=100).contains(weight)),
                "a weighted split needs a weight from 1 to 100 for each of the {fields} fields"
            );
        }
        Ok(())
    }

    /// The weight of field `index`.
    pub fn weight(&self, index: usize) -> u32 {
        match self {
            Self::Weighted(weights) => weights.get(index).copied().unwrap_or(1),
            Self::Even | Self::OneAtRandom => 1,
        }
    }

    /// Each field of `report` as its index, its share of ε and its output.
    pub fn shares(&self, report: &Report) -> impl Iterator<Item = (usize, Share, u8)> {
        let total = report.fields().map(|(index, _)| self.weight(index)).sum();
        report
            .fields()
            .map(move |(index, output)| (index, report.epsilon.share(self.weight(index), total), output))
    }
}

impl std::str::FromStr for Split {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "even" => Ok(Self::Even),
            "one-at-random" => Ok(Self::OneAtRandom),
            _ => text
                .split(',')
                .map(|weight| weight.trim().parse())
                .collect::<Result<_, _>>()
                .map(Self::Weighted)
                .map_err(|_| {
                    crate::Error::Invalid(format!(
                        "{text:?} is not `even`, `one-at-random`, or weights such as `3,1`"
                    ))
                }),
        }
    }
}

/// The edge's current α and β (equation 8).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Feedback {
    /// Rises with each change. A terminal accepts only a higher one than it has seen.
    pub counter: u32,
    /// The group that it is for.
    pub group: Name,
    /// Seconds since 1970 after which it is not applied.
    pub expires: u64,
    /// The weights to follow.
    pub preference: Preference,
}

impl Document for Feedback {
    const KIND: &'static str = "feedback";

    fn validate(&self) -> Result<()> {
        Preference::new(self.preference.alpha, self.preference.beta).map(drop)
    }
}

/// The edge's word that reports are stored durably, so the terminal can forget them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// Whose reports they are.
    pub terminal: Name,
    /// Inclusive ranges of sequence numbers.
    pub stored: Vec<(u64, u64)>,
}

impl Document for Receipt {
    const KIND: &'static str = "receipt";

    fn validate(&self) -> Result<()> {
        require!(self.stored.iter().all(|(first, last)| first <= last), "a receipt's range runs backwards");
        Ok(())
    }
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

/// Reports that one run of one device drew.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedRanges {
    /// The fingerprint of the device's key.
    pub key: u32,
    /// The mark of the run.
    pub mark: Mark,
    /// Inclusive ranges of sequence numbers.
    pub stored: Vec<(u64, u64)>,
}

impl Document for AnyReceipt {
    const KIND: &'static str = Receipt::KIND;

    fn validate(&self) -> Result<()> {
        let mut sealed = self.sealed.iter().flat_map(|sealed| &sealed.stored);
        require!(sealed.all(|(first, last)| first <= last), "a receipt's range runs backwards");
        self.receipt.validate()
    }
}

/// An instruction as it is signed. That of a terminal which was moved names its first group, and so
/// must not pass for an instruction of that group's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Addressed<D> {
    /// The instruction.
    #[serde(flatten)]
    pub document: D,
    /// The one terminal that it is for, if it is not for the whole group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only: Option<Name>,
}

impl<D: Document> Document for Addressed<D> {
    const KIND: &'static str = D::KIND;

    fn validate(&self) -> Result<()> {
        self.document.validate()
    }
}
