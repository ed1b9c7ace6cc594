#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Access, Error, Name, PublicKey, Result, internal};

/// The part of a join token that is no secret. It must reach the terminal unaltered.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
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
}

/// A whole join token. A host of release 0.1 reads it as a plain [`Enrolment`].
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct JoinToken {
    /// Who the terminal is, and whom it trusts.
    #[serde(flatten)]
    pub enrolment: Enrolment,
    /// How it gets in. A token of release 0.1 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access: Option<Access>,
}

impl From<Enrolment> for JoinToken {
    fn from(enrolment: Enrolment) -> Self {
        Self { enrolment, access: None }
    }
}

impl fmt::Display for Enrolment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        JoinToken::from(self.clone()).fmt(f)
    }
}

impl FromStr for Enrolment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(|token: JoinToken| token.enrolment)
    }
}

impl fmt::Display for JoinToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        internal::JoinToken::from(self.clone()).fmt(f)
    }
}

impl FromStr for JoinToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse::<internal::JoinToken>().map(Into::into)
    }
}

impl From<JoinToken> for internal::JoinToken {
    fn from(JoinToken { enrolment, access }: JoinToken) -> Self {
        let Enrolment { terminal, group, broker, root, trust, first_seq } = enrolment;
        Self { terminal, group, broker, root, trust, first_seq, access }
    }
}

impl From<internal::JoinToken> for JoinToken {
    fn from(token: internal::JoinToken) -> Self {
        let internal::JoinToken { terminal, group, broker, root, trust, first_seq, access, .. } = token;
        Self { enrolment: Enrolment { terminal, group, broker, root, trust, first_seq }, access }
    }
}
