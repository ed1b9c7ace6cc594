//! What terminals, the edge and component authors agree on: quantities, messages, manifests and
//! signatures. Nothing here does I/O or reads a clock.

mod budget;
mod chance;
mod compat;
pub mod component;
mod control;
mod cost;
mod digest;
mod field;
mod grid;
mod heartbeat;
mod keys;
mod name;
mod pace;
mod quorum;
mod release;
mod report;
mod seal;
mod secure;
mod signed;
mod split;
mod standing;
mod status;
mod task;
mod token;
pub mod topic;
mod trust;

pub use budget::{Epsilon, Preference, Risk, Share};
#[doc(hidden)]
#[allow(deprecated)]
pub use compat::{
    Announcement, AnyReceipt, Bulletin, Enrolment, JoinToken, Pace, PacedTask, Receipt, Received, Report,
    Standing, Status, Task, Timing,
};
pub use control::{Addressed, Feedback, SealedRanges};
pub use digest::Digest;
pub use field::{Domain, Field, MAX_FIELDS, Scale};
pub use keys::{PublicKey, SecretKey};
pub use name::Name;
pub use pace::{Budget, Length, Span, Summary};
pub use quorum::Quorum;
pub use release::{Artifact, Chunk, ChunkRequest, ComponentSettings, Manifest};
pub use seal::{DeviceId, DeviceKey, InvitationKey, KeyOffer, Mark, Seal, TerminalKey};
pub use signed::{Document, Envelope};
pub use split::Split;
pub use standing::Rejection;
pub use status::{Condition, Failure, Pacing, Sender, Signer};
pub use token::Access;
pub use trust::{Root, Trust};

/// The messages as ALPINE's own crates use them. They grow with each release, and are not offered.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        chance::Chance,
        control::Receipt,
        cost::Cost,
        grid::{Grid, Position},
        heartbeat::Heartbeat,
        report::{Report, Sharded},
        secure::{Aggregation, Design, Encoding, HpkeKey, Noise, Offer, Scale, Secure, Shape, SignedOffer},
        standing::{Coming, Farewell, Standing},
        status::{Received, Status, StatusMessage},
        task::Task,
        token::JoinToken,
    };
}

/// Why a value or a message was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It does not parse, or breaks a rule of its format.
    #[error("{0}")]
    Invalid(String),
    /// It is larger than its format allows.
    #[error("{what} is {size} bytes, over the limit of {limit}")]
    TooLarge {
        /// The kind of input.
        what: &'static str,
        /// Its size in bytes.
        size: u64,
        /// The most that is accepted.
        limit: u64,
    },
    /// It was written in a format that this release does not know.
    #[error("{what} has format version {found}, which this release cannot read; upgrade it")]
    UnknownFormat {
        /// The kind of input.
        what: &'static str,
        /// The version that it declares.
        found: u32,
    },
    /// It carries no signature.
    #[error("it is not signed")]
    Unsigned,
    /// It is signed only by keys that are not trusted, or no longer.
    #[error("it is signed by {0}, which is not a trusted key")]
    Untrusted(PublicKey),
    /// It differs from what was signed.
    #[error("its signature does not match its content")]
    BadSignature,
}

/// The result of parsing or verifying.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use require;

fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size > limit { Err(Error::TooLarge { what, size: size as u64, limit: limit as u64 }) } else { Ok(()) }
}

fn check_format(what: &'static str, found: u32) -> Result<()> {
    if found == 1 { Ok(()) } else { Err(Error::UnknownFormat { what, found }) }
}

fn from_json<T: serde::de::DeserializeOwned>(what: &'static str, bytes: &[u8], limit: usize) -> Result<T> {
    check_size(what, bytes.len(), limit)?;
    serde_json::from_slice(bytes).map_err(|e| Error::Invalid(format!("{what} is malformed: {e}")))
}

fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("protocol types have only string keys")
}

/// Implements `Serialize` and `Deserialize` through `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(
                deserializer: D,
            ) -> std::result::Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                String::schema()
            }
        }

        impl utoipa::ToSchema for $type {}
    };
}
pub(crate) use serde_as_text;
