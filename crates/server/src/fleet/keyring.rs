//! The release keys in the data folder, and the root's delegations to them.

use std::sync::Arc;

use alpine_protocol::{Envelope, PublicKey, SecretKey, Trust};
use anyhow::{Context, Result, ensure};

use super::{numbering, replica::Replica};
use crate::internal::{
    records::{Act, Delegation},
    refusal::{OrInvalid, require},
};

pub struct Keyring {
    replica: Arc<Replica>,
}

impl Keyring {
    /// At the first start it makes a release key, and unless `root` is given, a root key that delegates to it.
    pub(super) fn open(replica: Arc<Replica>, root: Option<PublicKey>, act: &Act) -> Result<Self> {
        let keyring = Self { replica };
        keyring.establish_trust(act, root).map(|()| keyring)
    }

    pub fn delegation(&self) -> Result<Delegation> {
        self.replica.read(|session| session.last())?.context("the store has no root key")
    }

    /// Makes a release key for the root to delegate to.
    pub fn new_release_key(&self) -> Result<PublicKey> {
        let key = SecretKey::generate();
        alpine_files::create_private_dir(&self.replica.data.join("keys"))?;
        alpine_files::create_secret(&self.replica.key_file(&key.public()), &key.to_pem())
            .map(|()| key.public())
    }

    /// Takes the root's next delegation, and passes it on to the terminals.
    pub fn delegate(&self, act: &Act, envelope: Envelope) -> Result<Delegation> {
        self.replica.change(act, |change| {
            let trust = numbering::trust(change)?
                .advance(&envelope)
                .context("the delegation is refused")
                .or_invalid()?;
            if let Some(key) = trust.release {
                require!(
                    self.replica.release_key(&key).is_ok(),
                    "this edge does not hold the key {key}; make one with `alpine-edge trust new-key`"
                );
                let earlier: Vec<Delegation> = change.all()?;
                let since_first =
                    earlier.iter().skip_while(|delegation| delegation.trust.release != Some(key));
                require!(
                    since_first.into_iter().all(|d| d.trust.release == Some(key)),
                    "the key {key} was revoked, and stays so"
                );
            }
            let release = trust.release.map_or("no key".into(), |key| key.to_string());
            change.log(
                None,
                "trust",
                format_args!("delegation {}: the root {} lets {release} sign", trust.version, trust.root),
            )?;
            if let Some(quorum) = envelope.quorum(&trust.root) {
                let (threshold, keys) = (quorum.threshold(), quorum.keys().len());
                let text = format_args!(
                    "the root is {threshold} of {keys} keys, which hosts of release 0.1 cannot follow"
                );
                change.log(None, "trust", text)?;
            }
            let delegation = Delegation { trust, envelope: Some(envelope) };
            change.put(delegation.trust.version, &delegation).map(|()| delegation)
        })
    }

    fn establish_trust(&self, act: &Act, root: Option<PublicKey>) -> Result<()> {
        self.replica.change(act, |change| {
            if change.last::<Delegation>()?.is_some() {
                return Ok(());
            }
            // The token is made once a first start has got past this.
            let data = &self.replica.data;
            let has_keys = data.join("keys").read_dir().is_ok_and(|mut keys| keys.next().is_some());
            ensure!(
                !(has_keys && data.join("token").exists()),
                "the database is missing or empty, but {} is the folder of a fleet that had one; restore it from a backup, or give a new fleet a new folder",
                data.display()
            );
            let release = self.new_release_key()?;
            if let Some(root) = root {
                tracing::warn!("to begin, sign `alpine-kit delegate --number 1 --release-key {release}` with the root key, and import it");
                return change.put(0, &Delegation { trust: Trust::pinned(root, 1), envelope: None });
            }
            let path = self.replica.data.join("root.key");
            if !path.metadata().is_ok_and(|file| file.len() > 0) {
                alpine_files::replace_secret(&path, SecretKey::generate().to_pem().as_bytes())?;
            }
            tracing::warn!("the root key is in {}; the edge does not need it, so move it somewhere offline", path.display());
            let root = alpine_files::read_secret_key(&path)?;
            let envelope = Trust::delegate(1, Some(release), &root, None);
            change.put(1, &Delegation { trust: envelope.open(&root.public())?, envelope: Some(envelope) })
        })
    }
}
