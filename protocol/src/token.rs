//! The token that joins a terminal to a fleet.
//!
//! It is `alpine1.`, JSON in base64url, and a checksum. Release 0.1 ignores its `access`.

use std::{fmt, str::FromStr};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use crate::{Error, KeyOffer, Name, PublicKey, Result};

/// Who a terminal is, whom it trusts, and how it gets in. It must reach the terminal unaltered.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct JoinToken {
    /// The terminal's name, which is also its MQTT user name.
    pub terminal: Name,
    /// The group that its instructions are signed for: its first one, even after a move.
    pub group: Name,
    /// The broker's URL.
    pub broker: String,
    /// The root key to pin.
    pub root: PublicKey,
    /// The delegation that `root` signed most recently.
    pub trust: u32,
    /// The lowest sequence number that the edge has not seen under this name.
    pub first_seq: u64,
    /// The secrets. A token of release 0.1 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access: Option<Access>,
}

/// The secret part of a join token.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Access {
    /// What the first device to join makes its key from.
    pub offer: KeyOffer,
    /// The terminal's password, if the edge runs the broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password: Option<String>,
    /// That broker's certificate authority, as PEM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authority: Option<String>,
}

impl JoinToken {
    /// The token without its secrets, which is one of release 0.1.
    #[must_use]
    pub fn public(&self) -> Self {
        Self { access: None, ..self.clone() }
    }
}

const PREFIX: &str = "alpine1.";
const MAX_JSON_BYTES: usize = 4096;

impl fmt::Display for JoinToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = crate::to_json(self);
        let check = crate::Digest::of(json.as_bytes()).short();
        write!(f, "{PREFIX}{}.{check}", BASE64_URL_SAFE_NO_PAD.encode(&json))
    }
}

impl FromStr for JoinToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let damaged =
            || Error::Invalid("the join token is damaged; copy all of it from `alpine-edge enrol`".into());
        // The whole line that `enrol` prints is as good as its last word.
        let text = text.trim().trim_start_matches("alpine-host join ");
        let (body, check) =
            text.strip_prefix(PREFIX).and_then(|rest| rest.split_once('.')).ok_or_else(damaged)?;
        let json = BASE64_URL_SAFE_NO_PAD.decode(body).ok();
        let json = json.filter(|json| crate::Digest::of(json).short() == check).ok_or_else(damaged)?;
        crate::from_json("the join token", &json, MAX_JSON_BYTES)
    }
}
