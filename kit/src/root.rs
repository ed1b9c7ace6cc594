//! A fleet's root of trust. Nothing here needs a network, so it can run where the root's keys are kept.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use alpine_files::{read_public_key, read_quorum, read_root, read_secret_key};
use alpine_protocol::{Envelope, Quorum, Trust};
use anyhow::{Context, Result};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Makes a root of several keys, of which some must sign each delegation
    Root {
        /// The public keys, as files or in hex
        #[arg(required = true)]
        keys: Vec<PathBuf>,
        /// How many of them must sign
        #[arg(long)]
        threshold: usize,
        /// Where to write the root
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Signs a delegation with the root key, for `alpine-edge trust import`
    Delegate(Delegate),
    /// Adds the signature of one more of a root's keys to a delegation
    Cosign {
        delegation: PathBuf,
        /// The secret key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Delegate {
    /// The current root's secret key; repeat it for a root of several
    #[arg(long, value_name = "FILE", required_unless_present = "root")]
    root_key: Vec<PathBuf>,
    /// The current root, if it has several keys
    #[arg(long, value_name = "FILE")]
    root: Option<PathBuf>,
    /// One more than the edge's current delegation
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    number: u32,
    /// The public key that may sign releases from now on
    #[arg(long, value_name = "KEY", required_unless_present = "revoke")]
    release_key: Option<PathBuf>,
    /// Let no key sign releases
    #[arg(long, conflicts_with = "release_key")]
    revoke: bool,
    /// Replace the root with this secret key's; with --new-root, one of that root's keys
    #[arg(long, value_name = "FILE")]
    new_root_key: Vec<PathBuf>,
    /// Replace the root with this root of several keys
    #[arg(long, value_name = "FILE")]
    new_root: Option<PathBuf>,
    /// Where to write the delegation
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Command {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Root { keys, threshold, out: file } => {
                let keys = keys.iter().map(|key| read_public_key(key)).collect::<Result<_>>()?;
                let quorum = Quorum::new(threshold, keys)?;
                alpine_files::replace(&file, &quorum.encode())?;
                tracing::info!("wrote {}", file.display());
                Ok(writeln!(out, "{}", quorum.id())?)
            }
            Self::Delegate(delegate) => save(&delegate.sign()?, &delegate.out, out),
            Self::Cosign { delegation, key } => {
                let mut envelope = Envelope::decode(alpine_files::read_text(&delegation)?.as_bytes())
                    .with_context(|| delegation.display().to_string())?;
                envelope.cosign(&read_secret_key(&key)?)?;
                save(&envelope, &delegation, out)
            }
        }
    }
}

impl Delegate {
    fn sign(&self) -> Result<Envelope> {
        let quorum = |file: &Option<PathBuf>| file.as_deref().map(read_quorum).transpose();
        let root = read_root(quorum(&self.root)?, &self.root_key).context("the current root")?;
        let successor = match (quorum(&self.new_root)?, &self.new_root_key[..]) {
            (None, []) => None,
            (quorum, keys) => Some(read_root(quorum, keys).context("the new root")?),
        };
        let release = self.release_key.as_deref().map(read_public_key).transpose()?;
        Ok(root.delegate(self.number, release, successor.as_ref()))
    }
}

/// Writes a delegation. Where several people sign, each is told what it says and what it still lacks.
fn save(envelope: &Envelope, file: &Path, out: &mut impl Write) -> Result<()> {
    let Trust { version, root, release } = envelope.unverified()?;
    alpine_files::replace(file, &envelope.encode())?;
    writeln!(out, "wrote delegation {version} to {}", file.display())?;
    if !envelope.quorums().is_empty() {
        let release = release.map_or("no key".into(), |key| key.to_string());
        writeln!(out, "it names the root {root}, and lets {release} sign releases")?;
    }
    for quorum in envelope.quorums() {
        let signed = envelope.signatures_of(quorum);
        let advice = if signed < quorum.threshold() { "; add more with `alpine-kit cosign`" } else { "" };
        writeln!(
            out,
            "the root {} has {signed} of the {} signatures it needs{advice}",
            quorum.id(),
            quorum.threshold()
        )?;
    }
    Ok(())
}
