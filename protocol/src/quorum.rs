//! A root of several keys, of which a threshold must sign.
//!
//! It is `{"format": 1, "threshold", "keys"}`. Wherever a root key would stand, its id does: SHA-256 of
//! `alpine/1/quorum`, a zero byte, and then the threshold and the sorted keys in hex, with spaces between.

use serde::{Deserialize, Serialize};

use crate::{Digest, Error, PublicKey, Result, require};

/// Several keys that act as one once `threshold` of them have signed.
///
/// Its [`id`](Self::id) stands wherever a root key would. That is a digest of the threshold and the keys,
/// so whoever pinned it needs no more: each envelope brings the quorum along, and cannot alter it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "Unchecked")]
pub struct Quorum {
    /// Always 1.
    format: u32,
    threshold: usize,
    /// In rising order.
    keys: Vec<PublicKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    format: u32,
    threshold: usize,
    keys: Vec<PublicKey>,
}

impl Quorum {
    /// The most keys in a quorum.
    pub const MAX_KEYS: usize = 16;
    const MAX_BYTES: usize = 16 << 10;

    /// A quorum of distinct keys, in any order.
    pub fn new(threshold: usize, mut keys: Vec<PublicKey>) -> Result<Self> {
        require!(keys.len() <= Self::MAX_KEYS, "a root has at most {} keys", Self::MAX_KEYS);
        keys.sort_by_key(|key| *key.0);
        if let Some(pair) = keys.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Error::Invalid(format!("the key {} is listed twice", pair[0])));
        }
        require!(
            (1..=keys.len()).contains(&threshold),
            "the threshold must be from 1 to the number of keys, which is {}",
            keys.len()
        );
        Ok(Self { format: 1, threshold, keys })
    }

    /// What stands for it in delegations and join tokens. No one has a secret key for it.
    pub fn id(&self) -> PublicKey {
        let keys: Vec<String> = self.keys.iter().map(PublicKey::to_string).collect();
        let digest = Digest::of(format!("alpine/1/quorum\0{} {}", self.threshold, keys.join(" ")).as_bytes());
        digest.to_string().parse().expect("a digest is as long as a key")
    }

    /// How many of the keys must sign.
    pub fn threshold(&self) -> usize {
        self.threshold
    }

    /// The keys.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }

    /// The content of a root file.
    pub fn encode(&self) -> Vec<u8> {
        crate::to_json(self).into_bytes()
    }

    /// Reads a root file.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        crate::from_json("the root", bytes, Self::MAX_BYTES)
    }
}

impl TryFrom<Unchecked> for Quorum {
    type Error = Error;

    fn try_from(Unchecked { format, threshold, keys }: Unchecked) -> Result<Self> {
        crate::check_format("the root", format)?;
        Self::new(threshold, keys)
    }
}
