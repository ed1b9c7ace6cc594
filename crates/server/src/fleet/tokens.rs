//! Named API tokens. The store holds only their digests.

use std::sync::Arc;

use alpine_protocol::{Digest, Name};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::replica::Replica;
use crate::internal::{
    records::{Act, Caller, TokenRecord},
    refusal::{OrMissing, require},
};

const MAX_TOKENS: usize = 1000;

pub struct Tokens(pub(super) Arc<Replica>);

/// A new token. Its secret is given only this once.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    /// What is stored of it.
    #[serde(flatten)]
    pub record: TokenRecord,
    /// Its secret.
    pub token: String,
}

impl Tokens {
    pub fn create(&self, act: &Act, Caller { name, role }: Caller) -> Result<NewToken> {
        let token = format!("alpine_{}", Digest(rand::random()));
        let record =
            TokenRecord { name: name.clone(), role, created: act.now, digest: Digest::of(token.as_bytes()) };
        self.0.change(act, |change| {
            let others: Vec<TokenRecord> = change.all()?;
            let mut names = others.iter().map(|other| other.name.clone()).chain([Caller::first().name]);
            require!(
                !names.any(|other| other.as_str().eq_ignore_ascii_case(name.as_str())),
                "there is a token called `{name}` already"
            );
            require!(others.len() < MAX_TOKENS, "an edge holds at most {MAX_TOKENS} tokens");
            change.log(None, "token", format_args!("the token `{name}` is made, with the role {role}"))?;
            change.put(&name, &record)
        })?;
        Ok(NewToken { record, token })
    }

    pub fn revoke(&self, act: &Act, name: &Name) -> Result<()> {
        require!(
            *name != Caller::first().name,
            "`{name}` is the token in the data folder; to change it, delete its file and restart the edge"
        );
        self.0.change(act, |change| {
            change.remove::<TokenRecord>(name)?.then_some(()).or_missing(format_args!("token `{name}`"))?;
            change.log(None, "token", format_args!("the token `{name}` is revoked"))
        })
    }
}
