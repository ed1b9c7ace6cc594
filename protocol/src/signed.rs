//! The envelope around everything that tells a terminal what to do.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Error, PublicKey, Result, SecretKey, require};

/// Something that is signed as a whole.
pub trait Document: Serialize + DeserializeOwned {
    /// Signed along with the content, so that one kind of document cannot pass as another.
    const KIND: &'static str;

    /// Checks the rules that the type alone does not.
    fn validate(&self) -> Result<()> {
        Ok(())
    }
}

/// A document and its signatures. The content is parsed only after a signature is verified.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Envelope {
    format: u32,
    kind: String,
    /// The document's JSON, kept as the exact text that was signed.
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
struct Signature {
    key: PublicKey,
    signature: String,
}

impl Envelope {
    /// The most bytes that an envelope can take.
    pub const MAX_BYTES: usize = 128 << 10;
    const MAX_SIGNATURES: usize = 4;

    /// Signs `document` with each of `keys`.
    pub fn seal<D: Document>(document: &D, keys: &[&SecretKey]) -> Self {
        let mut envelope = Self {
            format: 1,
            kind: D::KIND.into(),
            payload: crate::to_json(document),
            signatures: Vec::new(),
        };
        let message = envelope.message();
        let sign = |key: &&SecretKey| Signature {
            key: key.public(),
            signature: hex::encode(*key.0.sign(&message, None)),
        };
        envelope.signatures = keys.iter().map(sign).collect();
        envelope
    }

    /// The document, if it is a `D` and `key` signed it.
    pub fn open<D: Document>(&self, key: &PublicKey) -> Result<D> {
        require!(self.kind == D::KIND, "it is not a {} document", D::KIND);
        let first = self.signatures.first().ok_or(Error::Unsigned)?;
        let found = self.signatures.iter().find(|s| &s.key == key).ok_or(Error::Untrusted(first.key))?;
        let bytes = hex::FromHex::from_hex(&found.signature).map_err(|_| Error::BadSignature)?;
        key.0
            .verify(self.message(), &ed25519_compact::Signature::new(bytes))
            .map_err(|_| Error::BadSignature)?;
        let document: D = crate::from_json(D::KIND, self.payload.as_bytes(), Self::MAX_BYTES)?;
        document.validate()?;
        Ok(document)
    }

    /// The [`Document::KIND`] that the envelope claims.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The keys that claim to have signed it.
    pub fn signers(&self) -> impl Iterator<Item = PublicKey> {
        self.signatures.iter().map(|signature| signature.key)
    }

    /// The form that travels and is stored.
    pub fn encode(&self) -> Vec<u8> {
        crate::to_json(self).into_bytes()
    }

    /// Parses the envelope alone.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let envelope: Self = crate::from_json("the message", bytes, Self::MAX_BYTES)?;
        crate::check_format("the message", envelope.format)?;
        require!(envelope.signatures.len() <= Self::MAX_SIGNATURES, "the message has too many signatures");
        Ok(envelope)
    }

    fn message(&self) -> Vec<u8> {
        format!("alpine/{}/{}\0{}", self.format, self.kind, self.payload).into_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Receipt, Trust};

    #[test]
    fn no_flipped_bit_yields_another_document() {
        let key = SecretKey::generate();
        let receipt = Receipt { terminal: "a".parse().unwrap(), stored: vec![(1, 5)] };
        let bytes = Envelope::seal(&receipt, &[&key]).encode();
        let open = |bytes: &[u8]| Envelope::decode(bytes).and_then(|e| e.open::<Receipt>(&key.public()));
        assert_eq!(open(&bytes), Ok(receipt.clone()));
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            // A hex digit in the other case is the same signature.
            assert!(open(&damaged).ok().is_none_or(|opened| opened == receipt), "bit {bit}");
        }
    }

    #[test]
    fn a_kind_cannot_be_relabelled() {
        let key = SecretKey::generate();
        let mut envelope = Envelope::seal(&Trust::pinned(key.public(), 1), &[&key]);
        envelope.kind = Receipt::KIND.into();
        assert_eq!(envelope.open::<Receipt>(&key.public()), Err(Error::BadSignature));
    }
}
