#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Condition, Error, Failure, Pacing, Preference, Result, Sender, Signer, TerminalKey,
    internal::{self, StatusMessage},
};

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
    /// Whether the running release has made enough rounds without a fault to count as good.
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

/// A status as it is sent. An edge of release 0.1 reads it as a plain [`Status`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    /// The terminal's state.
    #[serde(flatten)]
    pub status: Status,
    /// How it spaces its reports, if it reports in slots.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pacing: Option<Pacing>,
    /// Whether its reports have a [`Timing`](crate::Timing) that its task does not let it send.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withholds_timing: bool,
    /// What may keep it from reporting. A terminal of release 0.1 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<Condition>,
}

/// A message about the terminal itself.
#[derive(Debug, Clone, PartialEq)]
pub enum Bulletin {
    /// Its state.
    Status(Box<Announcement>),
    /// Its connection has ended. The broker sends this for it, as its will.
    Gone,
    /// It is joining, and asks whether it is accepted.
    Hello {
        /// The version of the delegation that it has.
        trust: u32,
    },
}

#[derive(Debug, Clone)]
pub struct Received {
    pub bulletin: Bulletin,
    pub sender: Option<Sender>,
    whole: internal::Received,
}

impl Status {
    pub const MAX_BYTES: usize = internal::Status::MAX_BYTES;

    pub fn encode(&self) -> Vec<u8> {
        StatusMessage::Status(Box::new(self.into())).encode()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Announcement::decode(bytes).map(|announcement| announcement.status)
    }
}

impl Announcement {
    pub fn encode(&self) -> Vec<u8> {
        StatusMessage::Status(Box::new(self.into())).encode()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        match Received::decode(bytes)?.bulletin {
            Bulletin::Status(announcement) => Ok(*announcement),
            _ => Err(Error::Invalid("the message is not a status".into())),
        }
    }
}

impl Bulletin {
    pub fn encode(&self) -> Vec<u8> {
        StatusMessage::from(self).encode()
    }
}

impl Received {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let whole = internal::Received::decode(bytes)?;
        Ok(Self { bulletin: (&whole.message).into(), sender: whole.sender, whole })
    }

    pub fn is_sealed_by(&self, key: &TerminalKey) -> bool {
        self.whole.is_sealed_by(key)
    }
}

impl Signer {
    #[doc(hidden)]
    pub fn seal(&mut self, bulletin: &Bulletin) -> Vec<u8> {
        self.sign(&bulletin.into())
    }
}

impl From<&Status> for internal::Status {
    fn from(status: &Status) -> Self {
        Self::from(&Announcement { status: status.clone(), ..Announcement::default() })
    }
}

impl From<&Announcement> for internal::Status {
    fn from(announcement: &Announcement) -> Self {
        // JSON has no place for a number that is not finite.
        let Status { spent, policy, .. } = announcement.status;
        let status = Status { spent: 0.0, policy: None, ..announcement.status.clone() };
        Self { spent, policy, ..same_keys(&Announcement { status, ..announcement.clone() }) }
    }
}

impl From<&internal::Status> for Announcement {
    fn from(status: &internal::Status) -> Self {
        let rest: Self = same_keys(&internal::Status { spent: 0.0, policy: None, ..status.clone() });
        Self { status: Status { spent: status.spent, policy: status.policy, ..rest.status }, ..rest }
    }
}

impl From<&Bulletin> for StatusMessage {
    fn from(bulletin: &Bulletin) -> Self {
        match *bulletin {
            Bulletin::Status(ref announcement) => Self::Status(Box::new((&**announcement).into())),
            Bulletin::Gone => Self::Gone,
            Bulletin::Hello { trust } => Self::Hello { trust },
        }
    }
}

impl From<&StatusMessage> for Bulletin {
    fn from(message: &StatusMessage) -> Self {
        match *message {
            StatusMessage::Status(ref status) => Self::Status(Box::new((&**status).into())),
            StatusMessage::Gone | StatusMessage::Leave { .. } => Self::Gone,
            StatusMessage::Hello { trust } => Self::Hello { trust },
        }
    }
}

impl From<&Received> for internal::Received {
    fn from(received: &Received) -> Self {
        let mut whole = received.whole.clone();
        (whole.message, whole.sender) = ((&received.bulletin).into(), received.sender);
        whole
    }
}

/// Converts between two forms of a status by their JSON, in which every key has a default.
fn same_keys<T: DeserializeOwned>(status: &impl Serialize) -> T {
    serde_json::from_str(&crate::to_json(status)).expect("a status keeps its keys and their types")
}
