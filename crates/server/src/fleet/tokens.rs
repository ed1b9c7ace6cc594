//! Named API tokens, and what each may do. The store holds only their digests.

use std::fmt;

use alpine_privacy::unix_time;
use alpine_protocol::{Digest, Name};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Fleet;
use crate::{
    refusal::{OrMissing, require},
    store::Document,
};

const MAX_TOKENS: usize = 1000;
/// The name of the token in the data folder.
const FIRST: &str = "admin";

/// What a token may do. Each role includes those before it.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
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

/// A new token. Its secret is given only this once.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    /// What is stored of it.
    #[serde(flatten)]
    pub record: TokenRecord,
    /// Its secret.
    pub token: String,
}

impl Document for TokenRecord {
    const KIND: &'static str = "token";
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Caller {
    /// Whoever holds the token in the data folder.
    pub fn first() -> Self {
        Self { name: FIRST.parse().expect("it is a name"), role: Role::Admin }
    }
}

impl Fleet {
    /// Makes a token.
    pub fn create_token(&self, Caller { name, role }: Caller) -> Result<NewToken> {
        let token = format!("alpine_{}", Digest(rand::random()));
        let record = TokenRecord {
            name: name.clone(),
            role,
            created: unix_time(),
            digest: Digest::of(token.as_bytes()),
        };
        self.change(|session| {
            let others: Vec<TokenRecord> = session.list(None, u32::MAX)?;
            let mut names = others.iter().map(|other| other.name.as_str()).chain([FIRST]);
            require!(
                !names.any(|other| other.eq_ignore_ascii_case(name.as_str())),
                "there is a token called `{name}` already"
            );
            require!(others.len() < MAX_TOKENS, "an edge holds at most {MAX_TOKENS} tokens");
            session.log(None, "token", format_args!("the token `{name}` is made, with the role {role}"))?;
            session.put(&name, &record)
        })?;
        Ok(NewToken { record, token })
    }

    /// Ends a token.
    pub fn revoke_token(&self, name: &Name) -> Result<()> {
        require!(
            name.as_str() != FIRST,
            "`{FIRST}` is the token in the data folder; to change it, delete its file and restart the edge"
        );
        self.change(|session| {
            session.remove::<TokenRecord>(name)?.then_some(()).or_missing(format_args!("token `{name}`"))?;
            session.log(None, "token", format_args!("the token `{name}` is revoked"))
        })
    }
}
