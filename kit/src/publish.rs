//! `alpine-kit push` and `pull`.

use std::{io::Write, path::PathBuf};

use alpine_protocol::component::Parts;
use alpine_registry::{Address, Artifact, Transport};
use alpine_runtime::{builtin, internal::PLANNER, sandbox::Sandbox};
use anyhow::{Context, Result};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Uploads a component to an OCI registry, and prints its address, pinned by digest
    Push {
        component: PathBuf,
        /// oci://REGISTRY/REPOSITORY:TAG
        address: Address,
        #[command(flatten)]
        transport: Transport,
    },
    /// Downloads a component from an OCI registry, and prints its address, pinned by digest
    Pull {
        /// oci://REGISTRY/REPOSITORY, with :TAG or @sha256:DIGEST
        address: Address,
        /// Where to write the component
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Refuse it unless one of these public keys signed it
        #[arg(long = "key", value_name = "KEY")]
        keys: Vec<PathBuf>,
        #[command(flatten)]
        transport: Transport,
    },
}

impl Command {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let pinned = match self {
            Self::Push { component, address, transport } => {
                let artifact = describe(&component.display().to_string(), builtin::read(&component)?)?;
                alpine_registry::push(&address, artifact, transport)?
            }
            Self::Pull { address, out: file, keys, transport } => {
                let keys: Vec<_> =
                    keys.iter().map(|key| alpine_files::read_public_key(key)).collect::<Result<_>>()?;
                let (bytes, pinned) = alpine_registry::pull(&address, transport)?;
                if !keys.is_empty() {
                    Parts::parse(&bytes)?.verify(&keys).with_context(|| pinned.to_string())?;
                }
                alpine_files::replace(&file, &bytes)?;
                tracing::info!("wrote {} ({} bytes)", file.display(), bytes.len());
                pinned
            }
        };
        Ok(writeln!(out, "{pinned}")?)
    }
}

/// What a registry lists about a component. One that no terminal would load is refused.
fn describe(origin: &str, bytes: Vec<u8>) -> Result<Artifact> {
    let component = Sandbox::for_user()?.load(origin, &bytes)?;
    let about = component.describe()?;
    if Parts::parse(&bytes)?.signer().is_none() {
        tracing::warn!(
            "{origin} has no valid signature, so an operator must vouch for it; see `alpine-kit sign`"
        );
    }
    let role = component.role();
    let mut exports = vec![format!("alpine:plugin/{role}@{}", component.contract())];
    exports.extend(component.has_direct_calls().then(|| format!("alpine:plugin/direct-{role}@1.1.0")));
    exports.extend(component.has_planner().then(|| PLANNER.into()));
    Ok(Artifact {
        bytes,
        imports: component.imports(),
        exports,
        annotations: vec![("title", about.name), ("version", about.version), ("description", about.summary)],
    })
}
