//! Keys, and components' signatures.

use std::{io::Write, path::PathBuf};

use alpine_protocol::{SecretKey, component::Parts};
use anyhow::{Context, Result, ensure};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Makes an Ed25519 key pair: NAME.key, which is secret, and NAME.pub
    Keygen { name: PathBuf },
    /// Embeds a signature in a component
    Sign {
        component: PathBuf,
        /// The secret key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// Write here instead of in place
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Checks that one of the given keys signed a component
    Verify {
        component: PathBuf,
        /// A public key, as a file or in hex
        #[arg(long = "key", value_name = "KEY", required = true)]
        keys: Vec<PathBuf>,
    },
}

impl Command {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Keygen { name } => {
                let stem = if name.extension().is_some_and(|extension| extension == "key") {
                    name.with_extension("")
                } else {
                    name
                };
                let (key, [secret, public]) = (
                    SecretKey::generate(),
                    ["key", "pub"].map(|extension| stem.with_added_extension(extension)),
                );
                ensure!(
                    !secret.exists() && !public.exists(),
                    "{} or {} exists; a key is never overwritten",
                    secret.display(),
                    public.display()
                );
                alpine_files::create_secret(&secret, &key.to_pem())?;
                alpine_files::replace(&public, key.public().to_pem().as_bytes())?;
                tracing::info!("wrote {} and {}", secret.display(), public.display());
                writeln!(out, "{}", key.public())?;
            }
            Self::Sign { component, key, out: file } => {
                let key = alpine_files::read_secret_key(&key)?;
                let bytes = alpine_files::read_component(&component)?;
                let signed = Parts::parse_unsigned(&bytes)
                    .and_then(|parts| parts.sign(&key))
                    .with_context(|| component.display().to_string())?;
                let file = file.unwrap_or(component);
                alpine_files::replace(&file, &signed)?;
                writeln!(out, "{} is signed by {}", file.display(), key.public())?;
            }
            Self::Verify { component, keys } => {
                let keys: Vec<_> =
                    keys.iter().map(|key| alpine_files::read_public_key(key)).collect::<Result<_>>()?;
                let bytes = alpine_files::read_component(&component)?;
                let signer = Parts::parse(&bytes)
                    .and_then(|parts| parts.verify(&keys))
                    .with_context(|| component.display().to_string())?;
                writeln!(out, "{} is signed by {signer}", component.display())?;
            }
        }
        Ok(())
    }
}
