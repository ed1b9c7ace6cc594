//! `alpine-edge trust` and `author`.

use std::path::PathBuf;

use alpine_protocol::{Envelope, PublicKey, Trust};
use alpine_server::{
    api::TrustState,
    fleet::{Author, Delegation},
};
use anyhow::{Result, ensure};
use clap::Subcommand;

use super::Remote;

#[derive(Subcommand)]
pub enum TrustCommand {
    /// Shows the delegation in force
    Show,
    /// Replaces the release key, and optionally the root. The root key stays on this machine
    Rotate {
        /// The root's secret key
        #[arg(long, value_name = "FILE")]
        root_key: PathBuf,
        /// The new root's secret key
        #[arg(long, value_name = "FILE")]
        new_root_key: Option<PathBuf>,
    },
    /// Revokes the release key, with no successor. Terminals then refuse every instruction
    Revoke {
        /// The root's secret key
        #[arg(long, value_name = "FILE")]
        root_key: PathBuf,
    },
    /// Makes a release key, for `alpine-kit delegate`
    NewKey,
    /// Takes a delegation from `alpine-kit delegate`
    Import { file: PathBuf },
}

#[derive(Subcommand)]
pub enum AuthorCommand {
    /// Accepts components that this key has signed
    Add {
        name: String,
        /// The public key, as a file or in hex
        key: PathBuf,
    },
    /// Lists authors
    List,
    /// Stops accepting a key
    Remove { key: PathBuf },
}

impl Remote<'_> {
    pub(super) fn trust(self, command: TrustCommand) -> Result<()> {
        let (root, new_root, revoke) = match command {
            TrustCommand::Show => return self.ask("GET", "/trust"),
            TrustCommand::NewKey => {
                return Ok(writeln!(
                    self.out,
                    "{}",
                    self.client.call::<PublicKey>("POST", "/trust/keys", &())?
                )?);
            }
            TrustCommand::Import { file } => {
                return self.send(
                    "POST",
                    "/trust",
                    &Envelope::decode(alpine_files::read_text(&file)?.as_bytes())?,
                );
            }
            TrustCommand::Rotate { root_key, new_root_key } => (root_key, new_root_key, false),
            TrustCommand::Revoke { root_key } => (root_key, None, true),
        };
        let root = alpine_files::read_secret_key(&root)?;
        let new_root = new_root.as_deref().map(alpine_files::read_secret_key).transpose()?;
        let TrustState { delegation: Delegation { trust: current, .. }, lost } = self.client.get("/trust")?;
        ensure!(current.root == root.public(), "this is not the fleet's root key, which is {}", current.root);
        let release = (!revoke).then(|| self.client.call("POST", "/trust/keys", &())).transpose()?;
        // Terminals that have versions from before a restore follow only the next after theirs.
        let last = current.version.max(lost) + 1;
        for version in current.version + 1..last {
            self.client.call::<Delegation>(
                "POST",
                "/trust",
                &Trust::delegate(version, release, &root, None),
            )?;
        }
        self.send("POST", "/trust", &Trust::delegate(last, release, &root, new_root.as_ref()))
    }

    pub(super) fn author(self, command: AuthorCommand) -> Result<()> {
        match command {
            AuthorCommand::Add { name, key } => {
                self.send("POST", "/authors", &Author { name, key: alpine_files::read_public_key(&key)? })
            }
            AuthorCommand::List => self.list("/authors", &[]),
            AuthorCommand::Remove { key } => {
                self.ask("DELETE", &format!("/authors/{}", alpine_files::read_public_key(&key)?))
            }
        }
    }
}
