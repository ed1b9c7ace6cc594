//! Feedback, receipts, and the address of an instruction.

use serde::{Deserialize, Serialize};

use crate::{Document, Mark, Name, Preference, Result, require};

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
    /// Inclusive ranges of the sequence numbers that had no seal. They are empty in a receipt for sealed
    /// reports, so that a device with no key, under the same name, forgets nothing.
    pub stored: Vec<(u64, u64)>,
    /// The stored reports that had a seal.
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

impl Document for Receipt {
    const KIND: &'static str = "receipt";

    fn validate(&self) -> Result<()> {
        let mut ranges = self.stored.iter().chain(self.sealed.iter().flat_map(|sealed| &sealed.stored));
        require!(ranges.all(|(first, last)| first <= last), "a receipt's range runs backwards");
        Ok(())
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
