//! Ed25519 keys. Files hold them as PEM, which OpenSSL and wasmsign2 also read.

use std::{fmt, str::FromStr};

use crate::{Error, Result};

/// A key that verifies signatures. As text, it is 64 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey(pub(crate) ed25519_compact::PublicKey);

impl PublicKey {
    /// The content of a key file.
    pub fn to_pem(&self) -> String {
        self.0.to_pem()
    }

    /// Reads a key file.
    pub fn from_pem(pem: &str) -> Result<Self> {
        let key = ed25519_compact::PublicKey::from_pem(pem.trim());
        key.map(Self).map_err(|_| Error::Invalid("not an Ed25519 public key in PEM form".into()))
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = hex::FromHex::from_hex(text)
            .map_err(|_| Error::Invalid("a public key is 64 hex digits".into()))?;
        Ok(Self(ed25519_compact::PublicKey::new(bytes)))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(*self.0))
    }
}

crate::serde_as_text!(PublicKey);

/// A key that signs. It has no `Debug` and no `Serialize`, so it cannot reach a log by accident.
#[derive(Clone)]
pub struct SecretKey(pub(crate) ed25519_compact::SecretKey);

impl SecretKey {
    /// A new key, from the operating system's randomness.
    pub fn generate() -> Self {
        Self(ed25519_compact::KeyPair::generate().sk)
    }

    /// The key that verifies this key's signatures.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.public_key())
    }

    /// The content of a key file.
    pub fn to_pem(&self) -> String {
        self.0.to_pem()
    }

    /// Reads a key file.
    pub fn from_pem(pem: &str) -> Result<Self> {
        let key = ed25519_compact::SecretKey::from_pem(pem.trim());
        key.map(Self).map_err(|_| Error::Invalid("not an Ed25519 secret key in PEM form".into()))
    }
}
