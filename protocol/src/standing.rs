//! The edge's answer to a device: whether it is heard, and if not, why.

use serde::{Deserialize, Serialize};

use crate::{DeviceId, Document, Name, heartbeat::Heartbeat};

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
    /// What the edge is about to send it. An edge of release 0.2 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coming: Option<Coming>,
    /// The heartbeat that it is asked to keep. An edge of release 0.2 does not say, and expects the shortest.
    #[serde(default)]
    pub heartbeat: Heartbeat,
}

/// The numbers of the instructions that a terminal lacks; 0 for none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each is named for its instruction")]
pub struct Coming {
    pub release: u32,
    pub task: u32,
    pub feedback: u32,
}

impl Document for Standing {
    const KIND: &'static str = "standing";
}

/// The edge's word that a device has left. Its owner keeps it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Farewell {
    /// The name that it had.
    pub terminal: Name,
    /// The device.
    pub device: DeviceId,
    /// Whether all that the edge had of it is deleted.
    pub erased: bool,
    /// When that was done, in seconds since 1970.
    pub time: u64,
}

impl Document for Farewell {
    const KIND: &'static str = "farewell";
}

/// Why a device is not heard. The text is for its owner and the operator alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "each has its text")]
pub enum Rejection {
    #[error(
        "its name is retired or not enrolled, or was enrolled after the backup that the edge was restored from"
    )]
    NotEnrolled,
    #[error("another device has used its token, as happens when a terminal is re-imaged")]
    TokenUsed,
    #[error("its token has expired")]
    TokenExpired,
    #[error("a newer token has replaced its own")]
    TokenReplaced,
    #[error("its key is unknown: its name was retired since, or the edge was restored from before its token")]
    KeyUnknown,
    #[error(
        "it has no key, because it joined with a token or a host of release 0.1, and this name needs one"
    )]
    KeyRequired,
    #[error("the reason needs a newer release to be read")]
    #[serde(other)]
    Other,
}

impl Rejection {
    /// What mends any of them.
    pub const MEND: &str =
        "Get a new token from `alpine-edge enrol`, and join with it; unsent reports are kept";
}
