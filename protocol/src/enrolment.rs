//! The token that joins a terminal to a fleet.

use std::{fmt, str::FromStr};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use crate::{Error, Name, PublicKey, Result};

/// What a terminal needs to join. It holds no secret, but must reach the terminal unaltered.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    /// The terminal's name, which is also its MQTT user name.
    pub terminal: Name,
    /// Its group.
    pub group: Name,
    /// The broker's URL.
    pub broker: String,
    /// The root key to pin.
    pub root: PublicKey,
    /// The delegation that `root` signed most recently.
    pub trust: u32,
    /// The lowest sequence number that the edge has not seen under this name.
    pub first_seq: u64,
}

const PREFIX: &str = "alpine1.";

impl fmt::Display for Enrolment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = crate::to_json(self);
        write!(
            f,
            "{PREFIX}{}.{}",
            BASE64_URL_SAFE_NO_PAD.encode(&json),
            crate::Digest::of(json.as_bytes()).short()
        )
    }
}

impl FromStr for Enrolment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let json = text.trim().strip_prefix(PREFIX).and_then(|rest| rest.split_once('.')).and_then(
            |(body, check)| {
                BASE64_URL_SAFE_NO_PAD
                    .decode(body)
                    .ok()
                    .filter(|json| crate::Digest::of(json).short() == check)
            },
        );
        let damaged =
            || Error::Invalid("the join token is damaged; copy all of it from `alpine-edge enrol`".into());
        crate::from_json("the join token", &json.ok_or_else(damaged)?, 4096)
    }
}
