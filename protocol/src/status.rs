//! What a terminal says about itself.

use serde::{Deserialize, Serialize};

use crate::{Preference, Result};

/// A terminal's state, from which the edge works out what to send it. Nothing here depends on the
/// value of a reading.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Status {
    /// The version of its delegation.
    pub trust: u32,
    /// The release that runs; 0 for the built-in components.
    pub release: u32,
    /// The highest release that it has installed or given up on.
    pub seen: u32,
    /// Whether the running release has made enough reports without a fault to count as good.
    pub proven: bool,
    /// Its task's number.
    pub task: u32,
    /// Its feedback's counter.
    pub feedback: u32,
    /// What the running policy was made for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Preference>,
    /// The ε that its ledger has charged in all.
    pub spent: f64,
    /// Reports withheld since it started.
    pub withheld: u64,
    /// Component faults since it started.
    pub faults: u64,
    /// Reports that await a receipt.
    pub spooled: u64,
    /// The last release that it gave up on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// The last message that it refused, or part of a task that it cannot serve.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notice: Option<String>,
}

/// A release that a terminal gave up on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Failure {
    /// Its number.
    pub release: u32,
    /// Why.
    pub reason: String,
}

impl Status {
    /// The most bytes that a status can take.
    pub const MAX_BYTES: usize = 8 << 10;

    /// The wire form: a format byte, then JSON.
    pub fn encode(&self) -> Vec<u8> {
        [&[1], crate::to_json(self).as_bytes()].concat()
    }

    /// Parses the wire form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (&format, json) = bytes.split_first().unwrap_or((&1, &[]));
        crate::check_format("the status", format.into())?;
        crate::from_json("the status", json, Self::MAX_BYTES)
    }
}
