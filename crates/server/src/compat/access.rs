//! API tokens, from before there were readers. Code that knows none lets none in.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::fmt;

use alpine_protocol::{Digest, Name};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::internal::{fleet::tokens, records, store::Document};

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Operator,
    Admin,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Caller {
    pub name: Name,
    #[arg(long)]
    pub role: Role,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TokenRecord {
    pub name: Name,
    pub role: Role,
    pub created: u64,
    pub digest: Digest,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    #[serde(flatten)]
    pub record: TokenRecord,
    pub token: String,
}

impl Document for TokenRecord {
    const KIND: &'static str = records::TokenRecord::KIND;
}

impl Role {
    fn present(self) -> records::Role {
        match self {
            Self::Viewer => records::Role::Viewer,
            Self::Operator => records::Role::Operator,
            Self::Admin => records::Role::Admin,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.present().fmt(f)
    }
}

impl Caller {
    pub fn first() -> Self {
        Self { name: records::Caller::first().name, role: Role::Admin }
    }

    pub(super) fn of(records::Caller { name, role }: records::Caller) -> Option<Self> {
        let same = [Role::Viewer, Role::Operator, Role::Admin].into_iter().find(|old| old.present() == role);
        same.map(|role| Self { name, role })
    }

    pub(super) fn present(self) -> records::Caller {
        records::Caller { name: self.name, role: self.role.present() }
    }
}

impl NewToken {
    pub(super) fn of(tokens::NewToken { record, token }: tokens::NewToken, role: Role) -> Self {
        Self {
            record: TokenRecord { name: record.name, role, created: record.created, digest: record.digest },
            token,
        }
    }
}
