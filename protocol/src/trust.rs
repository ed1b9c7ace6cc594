//! Which key may instruct terminals: the root role of The Update Framework.

use serde::{Deserialize, Serialize};

use crate::{Document, Envelope, Error, PublicKey, Quorum, Result, SecretKey, require};

/// The offline root key's delegation to the edge's release key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Trust {
    /// Rises by exactly one with each change.
    pub version: u32,
    /// The key that must sign the next version, or the id of a quorum that must.
    pub root: PublicKey,
    /// The key that signs releases, tasks, feedback and receipts. With none, all are refused.
    pub release: Option<PublicKey>,
}

impl Document for Trust {
    const KIND: &'static str = "trust";
}

impl Trust {
    /// What a terminal knows when it joins: that `root` signs delegation `version`.
    pub fn pinned(root: PublicKey, version: u32) -> Self {
        Self { version: version.saturating_sub(1), root, release: None }
    }

    /// Signs delegation `version`, which hands the root to `new_root` if one is given.
    pub fn delegate(
        version: u32,
        release: Option<PublicKey>,
        root: &SecretKey,
        new_root: Option<&SecretKey>,
    ) -> Envelope {
        Root::from(root.clone()).delegate(version, release, new_root.cloned().map(Root::from).as_ref())
    }

    /// The next version, if both this root and the root that it names have signed it.
    pub fn advance(&self, envelope: &Envelope) -> Result<Self> {
        let next: Self = envelope.open(&self.root)?;
        require!(
            self.version.checked_add(1) == Some(next.version),
            "it is delegation {}, which does not follow {}",
            next.version,
            self.version
        );
        envelope.open(&next.root)
    }

    /// The document, if the current release key signed it.
    pub fn open<D: Document>(&self, envelope: &Envelope) -> Result<D> {
        match &self.release {
            Some(key) => envelope.open(key),
            None => Err(envelope.signers().next().map_or(Error::Unsigned, Error::Untrusted)),
        }
    }
}

/// A root, with those of its secret keys that are at hand.
pub struct Root {
    id: PublicKey,
    quorum: Option<Quorum>,
    keys: Vec<SecretKey>,
}

impl Root {
    /// A quorum and any of its keys, or else exactly one key.
    pub fn new(quorum: Option<Quorum>, keys: Vec<SecretKey>) -> Result<Self> {
        let Some(quorum) = quorum else {
            let [key] = keys
                .try_into()
                .map_err(|_| Error::Invalid("this root is one key; give exactly one".into()))?;
            return Ok(key.into());
        };
        for key in keys.iter().map(SecretKey::public) {
            require!(
                quorum.keys().contains(&key),
                "{key} is not one of the keys of the root {}",
                quorum.id()
            );
        }
        Ok(Self { id: quorum.id(), quorum: Some(quorum), keys })
    }

    /// What stands for it in delegations and join tokens.
    pub fn id(&self) -> PublicKey {
        self.id
    }

    /// Signs delegation `version` with the keys at hand. It hands the root to `successor` if one is given.
    pub fn delegate(&self, version: u32, release: Option<PublicKey>, successor: Option<&Self>) -> Envelope {
        let roots = || [self].into_iter().chain(successor);
        let mut quorums: Vec<_> = roots().filter_map(|root| root.quorum.clone()).collect();
        quorums.dedup();
        let keys: Vec<_> = roots().flat_map(|root| &root.keys).collect();
        Envelope::seal_for(quorums, &Trust { version, root: successor.unwrap_or(self).id, release }, &keys)
    }
}

impl From<SecretKey> for Root {
    fn from(key: SecretKey) -> Self {
        Self { id: key.public(), quorum: None, keys: vec![key] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_root_needs_both_signatures_and_retires_the_old() {
        let old = SecretKey::generate();
        let new = SecretKey::generate();
        let current = Trust::pinned(old.public(), 1);
        let next = Trust { version: 1, root: new.public(), release: None };
        assert!(current.advance(&Envelope::seal(&next, &[&old])).is_err());
        assert!(current.advance(&Envelope::seal(&next, &[&new])).is_err());
        let envelope = Envelope::seal(&next, &[&old, &new]);
        assert_eq!(current.advance(&envelope), Ok(next.clone()));

        assert!(next.advance(&envelope).is_err(), "a replay");
        let takeover = Trust { version: 2, root: old.public(), release: None };
        assert_eq!(next.advance(&Envelope::seal(&takeover, &[&old])), Err(Error::Untrusted(old.public())));
    }
}
