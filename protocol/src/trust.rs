//! Which key may instruct terminals: the root role of The Update Framework.

use serde::{Deserialize, Serialize};

use crate::{Document, Envelope, Error, PublicKey, Result, SecretKey, require};

/// The offline root key's delegation to the edge's release key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Trust {
    /// Rises by exactly one with each change.
    pub version: u32,
    /// The key that must sign the next version.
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
        let signers: Vec<_> = [root].into_iter().chain(new_root).collect();
        Envelope::seal(&Self { version, root: new_root.unwrap_or(root).public(), release }, &signers)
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
