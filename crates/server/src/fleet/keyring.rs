//! The release keys in the data folder, and the root's delegations to them.

use std::path::PathBuf;

use alpine_protocol::{Envelope, PublicKey, SecretKey, Trust};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Fleet;
use crate::{
    refusal::{OrInvalid, require},
    store::{Document, Session},
};

/// A version of the root's delegation. Version 0 only pins the root key, and is not signed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Delegation {
    /// What it says.
    pub trust: Trust,
    /// What terminals are sent.
    pub envelope: Option<Envelope>,
}

impl Document for Delegation {
    const KIND: &'static str = "delegation";
}

impl Delegation {
    /// The latest delegation.
    pub fn current(session: &mut Session<'_>) -> Result<Self> {
        session.list_back(None, 1)?.pop().context("the store has no root key")
    }
}

impl Fleet {
    /// Makes a release key for the root to delegate to.
    pub fn new_release_key(&self) -> Result<PublicKey> {
        let key = SecretKey::generate();
        alpine_files::create_private_dir(&self.data.join("keys"))?;
        alpine_files::create_secret(&self.key_file(&key.public()), &key.to_pem()).map(|()| key.public())
    }

    /// Takes the root's next delegation, and passes it on to the terminals.
    pub fn delegate(&self, envelope: Envelope) -> Result<Delegation> {
        self.change(|session| {
            let trust = Delegation::current(session)?
                .trust
                .advance(&envelope)
                .context("the delegation is refused")
                .or_invalid()?;
            if let Some(key) = trust.release {
                require!(
                    self.release_key(&key).is_ok(),
                    "this edge does not hold the key {key}; make one with `alpine-edge trust new-key`"
                );
                let earlier: Vec<Delegation> = session.list(None, u32::MAX)?;
                let since_first =
                    earlier.iter().skip_while(|delegation| delegation.trust.release != Some(key));
                require!(
                    since_first.into_iter().all(|d| d.trust.release == Some(key)),
                    "the key {key} was revoked, and stays so"
                );
            }
            let release = trust.release.map_or("no key".into(), |key| key.to_string());
            session.log(
                None,
                "trust",
                format_args!("delegation {}: the root {} lets {release} sign", trust.version, trust.root),
            )?;
            if let Some(quorum) = envelope.quorum(&trust.root) {
                let (threshold, keys) = (quorum.threshold(), quorum.keys().len());
                let text = format_args!(
                    "the root is {threshold} of {keys} keys, which hosts of release 0.1 cannot follow"
                );
                session.log(None, "trust", text)?;
            }
            let delegation = Delegation { trust, envelope: Some(envelope) };
            session.put(delegation.trust.version, &delegation).map(|()| delegation)
        })
    }

    pub(super) fn release_key(&self, public: &PublicKey) -> Result<SecretKey> {
        alpine_files::read_secret_key(&self.key_file(public))
    }

    pub(super) fn establish_trust(&self, root: Option<PublicKey>) -> Result<()> {
        self.change(|session| {
            if !session.list::<Delegation>(None, 1)?.is_empty() {
                return Ok(());
            }
            let release = self.new_release_key()?;
            if let Some(root) = root {
                tracing::warn!("to begin, sign `alpine-kit delegate --number 1 --release-key {release}` with the root key, and import it");
                return session.put(0, &Delegation { trust: Trust::pinned(root, 1), envelope: None });
            }
            let path = self.data.join("root.key");
            if !path.exists() {
                alpine_files::create_secret(&path, &SecretKey::generate().to_pem())?;
            }
            tracing::warn!("the root key is in {}; the edge does not need it, so move it somewhere offline", path.display());
            let root = alpine_files::read_secret_key(&path)?;
            let envelope = Trust::delegate(1, Some(release), &root, None);
            session.put(1, &Delegation { trust: envelope.open(&root.public())?, envelope: Some(envelope) })
        })
    }

    fn key_file(&self, public: &PublicKey) -> PathBuf {
        self.data.join("keys").join(format!("{public}.key"))
    }
}
