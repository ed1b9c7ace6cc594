#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use serde::{Deserialize, Serialize};

use crate::{Document, Name, Rejection, internal};

/// Whether the edge accepts what one device sends.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// The name that the device uses.
    pub terminal: Name,
    /// The run that is answered; none for a device without a key.
    pub run: Option<u64>,
    /// The terminal's group, if the device is accepted.
    pub group: Option<Name>,
    /// Why it is not.
    pub rejection: Option<Rejection>,
}

impl Document for Standing {
    const KIND: &'static str = "standing";
}

impl From<internal::Standing> for Standing {
    fn from(internal::Standing { terminal, run, group, rejection, .. }: internal::Standing) -> Self {
        Self { terminal, run, group, rejection }
    }
}
