//! `alpine-edge token`.

use alpine_protocol::Name;
use alpine_server::internal::{fleet::tokens::NewToken, records::Caller};
use anyhow::Result;
use clap::Subcommand;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Makes a token and prints it, only this once
    Create(Caller),
    /// Lists tokens, without their secrets
    List,
    /// Ends a token at once
    Revoke { name: Name },
}

impl Remote<'_> {
    pub(super) fn token(self, command: TokenCommand) -> Result<()> {
        match command {
            TokenCommand::Create(caller) => {
                let NewToken { token, .. } = self.client.call("POST", "/tokens", &caller)?;
                Ok(writeln!(self.out, "{token}")?)
            }
            TokenCommand::List => self.list("/tokens", &[]),
            TokenCommand::Revoke { name } => self.ask("DELETE", &format!("/tokens/{name}")),
        }
    }
}
