//! Who may do what: the root's delegations, components' authors, and API tokens.

use std::fmt;

use alpine_protocol::{Digest, Envelope, Name, PublicKey, Trust};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A version of the root's delegation. Version 0 only pins the root key, and is not signed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Delegation {
    /// What it says.
    pub trust: Trust,
    /// What terminals are sent.
    pub envelope: Option<Envelope>,
}

/// Someone whose signed components the edge accepts.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Author {
    /// A name for people.
    pub name: String,
    /// The public key.
    pub key: PublicKey,
}

/// What a token may do. Each role includes those before it.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Reads only what is published, and sees no single terminal
    Reader,
    /// Reads everything but the tokens, and changes nothing
    Viewer,
    /// Also runs terminals, tasks, releases and feedback
    Operator,
    /// Also manages tokens, keys, authors and backups
    Admin,
}

/// Who holds a token.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Caller {
    /// The name under which its changes are logged
    pub name: Name,
    /// What it may do
    #[arg(long)]
    pub role: Role,
}

/// A token that is in force.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TokenRecord {
    /// Its name.
    pub name: Name,
    /// What it may do.
    pub role: Role,
    /// When it was made, in seconds since 1970.
    pub created: u64,
    /// The SHA-256 of its secret.
    pub digest: Digest,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Caller {
    /// Whoever holds the token in the data folder.
    pub fn first() -> Self {
        Self { name: "admin".parse().expect("it is a name"), role: Role::Admin }
    }
}
