//! `alpine-edge trust` and `author`.

use std::path::PathBuf;

use alpine_protocol::{Envelope, PublicKey, Root};
use alpine_server::internal::{
    api::TrustState,
    records::{Author, Delegation},
};
use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TrustCommand {
    /// Shows the delegation in force
    Show,
    /// Replaces the release key, and optionally the root. The root key stays on this machine
    Rotate {
        /// The root's secret key; repeat it for a root of several
        #[arg(long, value_name = "FILE", required = true)]
        root_key: Vec<PathBuf>,
        /// The new root's secret key; with --new-root, repeat it for enough of that root's keys
        #[arg(long, value_name = "FILE")]
        new_root_key: Vec<PathBuf>,
        /// A new root of several keys, from `alpine-kit root`
        #[arg(long, value_name = "FILE", requires = "new_root_key")]
        new_root: Option<PathBuf>,
    },
    /// Revokes the release key, with no successor. Terminals then refuse every instruction
    Revoke {
        /// The root's secret key; repeat it for a root of several
        #[arg(long, value_name = "FILE", required = true)]
        root_key: Vec<PathBuf>,
    },
    /// Makes a release key, for `alpine-kit delegate`
    NewKey,
    /// Takes a delegation from `alpine-kit delegate`
    Import { file: PathBuf },
}

#[derive(Subcommand)]
pub(crate) enum AuthorCommand {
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
        match command {
            TrustCommand::Show => self.ask("GET", "/trust"),
            TrustCommand::NewKey => {
                let key: PublicKey = self.client.call("POST", "/trust/keys", &())?;
                Ok(writeln!(self.out, "{key}")?)
            }
            TrustCommand::Import { file } => {
                self.send("POST", "/trust", &Envelope::decode(alpine_files::read_text(&file)?.as_bytes())?)
            }
            TrustCommand::Rotate { root_key, new_root_key, new_root } => {
                let quorum = new_root.as_deref().map(alpine_files::read_quorum).transpose()?;
                let successor =
                    (!new_root_key.is_empty()).then(|| alpine_files::read_root(quorum, &new_root_key));
                self.delegate(&root_key, successor.transpose().context("the new root")?, false)
            }
            TrustCommand::Revoke { root_key } => self.delegate(&root_key, None, true),
        }
    }

    fn delegate(self, keys: &[PathBuf], successor: Option<Root>, revoke: bool) -> Result<()> {
        let TrustState { delegation: Delegation { trust: current, envelope }, lost } =
            self.client.get("/trust")?;
        let quorum = envelope.and_then(|envelope| envelope.quorum(&current.root).cloned());
        let root = alpine_files::read_root(quorum, keys)?;
        ensure!(current.root == root.id(), "this is not the fleet's root key, which is {}", current.root);
        // With too few keys, this fails before the edge has made a release key for nothing.
        current
            .advance(&root.delegate(current.version + 1, current.release, successor.as_ref()))
            .context("too few keys")?;

        let release = (!revoke).then(|| self.client.call("POST", "/trust/keys", &())).transpose()?;
        // Terminals that have versions from before a restore follow only the next after theirs.
        let last = current.version.max(lost) + 1;
        for version in current.version + 1..last {
            self.client.call::<Delegation>("POST", "/trust", &root.delegate(version, release, None))?;
        }
        self.send("POST", "/trust", &root.delegate(last, release, successor.as_ref()))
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
