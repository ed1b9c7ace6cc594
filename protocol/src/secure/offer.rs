//! The helper's signed word on the noise that it will add.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::Aggregation;
use crate::{Digest, Document, Envelope, Error, PublicKey, Result, SecretKey};

/// The helper's promise: a report under this offer goes into at most one sum, which gets this noise, once.
///
/// A terminal refuses an offer with a key that it does not know, since that might change the promise.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Offer {
    /// The URL that the edge reached the helper at.
    pub address: String,
    /// The key that the helper's shares are encrypted to. No other offer has it.
    pub hpke_key: HpkeKey,
    /// What is added up, and with which noise.
    pub aggregation: Aggregation,
    /// Of the key that the proofs are checked with, which is thus fixed before any report is made.
    pub verify_key_digest: Digest,
    /// The time after which no report is made, in seconds since 1970.
    pub expires: u64,
}

/// An offer, as it travels.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Envelope", into = "Envelope")]
pub struct SignedOffer {
    envelope: Envelope,
    offer: Offer,
}

/// A public X25519 key for HPKE. As text, it is 64 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HpkeKey(pub [u8; 32]);

impl Document for Offer {
    const KIND: &'static str = "offer";

    fn validate(&self) -> Result<()> {
        self.aggregation.validate()
    }
}

impl SignedOffer {
    /// Signs an offer with the helper's key.
    pub fn sign(offer: Offer, key: &SecretKey) -> Self {
        Self { envelope: Envelope::seal(&offer, &[key]), offer }
    }

    /// The offer, if `helper` signed it.
    pub fn open(&self, helper: &PublicKey) -> Result<Offer> {
        self.envelope.open(helper)
    }

    /// What it says, whoever signed it.
    pub fn unverified(&self) -> &Offer {
        &self.offer
    }

    /// The digest of the signed text, which is the id of its DAP task.
    pub fn id(&self) -> Digest {
        self.envelope.digest()
    }
}

impl TryFrom<Envelope> for SignedOffer {
    type Error = Error;

    fn try_from(envelope: Envelope) -> Result<Self> {
        Ok(Self { offer: envelope.unverified()?, envelope })
    }
}

impl From<SignedOffer> for Envelope {
    fn from(signed: SignedOffer) -> Self {
        signed.envelope
    }
}

impl FromStr for HpkeKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        hex::FromHex::from_hex(text)
            .map(Self)
            .map_err(|_| Error::Invalid("an HPKE key is 64 hex digits".into()))
    }
}

impl fmt::Display for HpkeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

crate::serde_as_text!(HpkeKey);
