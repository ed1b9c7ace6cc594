//! The envelope around everything that tells a terminal what to do.
//!
//! It is `{"format": 1, "kind", "payload", "signatures": [{"key", "signature"}]}`, and the payload is JSON text. Ed25519
//! signs `alpine/1/KIND`, a zero byte, and the payload. An envelope that a root of several keys signs has format 2, and
//! lists that root under `quorums`. Its signatures cover `alpine/2/KIND`.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Error, PublicKey, Quorum, Result, SecretKey, require};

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
    /// The roots of several keys that sign it. An envelope that has any is of format 2.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    quorums: Vec<Quorum>,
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
    /// The old root and the new.
    const MAX_QUORUMS: usize = 2;
    const WITH_QUORUMS: u32 = 2;

    /// Signs `document` with each of `keys`.
    pub fn seal<D: Document>(document: &D, keys: &[&SecretKey]) -> Self {
        Self::seal_for(Vec::new(), document, keys)
    }

    /// Like [`Self::seal`], where some of the keys sign for `quorums`.
    pub fn seal_for<D: Document>(quorums: Vec<Quorum>, document: &D, keys: &[&SecretKey]) -> Self {
        let mut envelope = Self {
            format: if quorums.is_empty() { 1 } else { Self::WITH_QUORUMS },
            kind: D::KIND.into(),
            payload: crate::to_json(document),
            signatures: Vec::new(),
            quorums,
        };
        keys.iter().for_each(|key| envelope.sign(key));
        envelope
    }

    /// Adds the signature of a key that is in one of its quorums.
    pub fn cosign(&mut self, key: &SecretKey) -> Result<()> {
        let public = key.public();
        require!(
            self.quorums.iter().any(|quorum| quorum.keys().contains(&public)),
            "the key {public} belongs to no root of several keys that signs this"
        );
        self.sign(key);
        Ok(())
    }

    /// The document, if it is a `D` and `key` signed it. A [quorum's id](Quorum::id) may stand for the key.
    pub fn open<D: Document>(&self, key: &PublicKey) -> Result<D> {
        self.check_form()?;
        require!(self.kind == D::KIND, "it is not a {} document", D::KIND);
        match self.quorum(key) {
            Some(quorum) => {
                let signed = self.signatures_of(quorum);
                require!(
                    signed >= quorum.threshold(),
                    "it is signed by {signed} of the keys of the root {key}, and needs {}",
                    quorum.threshold()
                );
            }
            None => self.verify(key)?,
        }
        self.unverified()
    }

    /// What it says, whoever signed it: for showing to someone who is asked to sign.
    pub fn unverified<D: Document>(&self) -> Result<D> {
        require!(self.kind == D::KIND, "it is not a {} document", D::KIND);
        let document: D = crate::from_json(D::KIND, self.payload.as_bytes(), Self::MAX_BYTES)?;
        document.validate()?;
        Ok(document)
    }

    /// The quorums that it brings along.
    pub fn quorums(&self) -> &[Quorum] {
        &self.quorums
    }

    /// The one of those that `id` stands for.
    pub fn quorum(&self, id: &PublicKey) -> Option<&Quorum> {
        self.quorums.iter().find(|quorum| quorum.id() == *id)
    }

    /// How many of a quorum's keys have signed it.
    pub fn signatures_of(&self, quorum: &Quorum) -> usize {
        quorum.keys().iter().filter(|key| self.verify(key).is_ok()).count()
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
        envelope.check_form()?;
        Ok(envelope)
    }

    /// The digest of the text that is signed.
    pub(crate) fn digest(&self) -> crate::Digest {
        crate::Digest::of(self.payload.as_bytes())
    }

    fn check_form(&self) -> Result<()> {
        if self.format != Self::WITH_QUORUMS {
            crate::check_format("the message", self.format)?;
            require!(self.quorums.is_empty(), "a message of format 1 has no quorums");
        }
        let members: usize = self.quorums.iter().map(|quorum| quorum.keys().len()).sum();
        require!(
            self.quorums.len() <= Self::MAX_QUORUMS
                && self.signatures.len() <= Self::MAX_SIGNATURES + members,
            "the message has too many signatures"
        );
        Ok(())
    }

    fn sign(&mut self, key: &SecretKey) {
        let signature = hex::encode(*key.0.sign(self.message(), None));
        self.signatures.retain(|earlier| earlier.key != key.public());
        self.signatures.push(Signature { key: key.public(), signature });
    }

    fn verify(&self, key: &PublicKey) -> Result<()> {
        let first = self.signatures.first().ok_or(Error::Unsigned)?;
        let found = self.signatures.iter().find(|s| &s.key == key).ok_or(Error::Untrusted(first.key))?;
        let bytes = hex::FromHex::from_hex(&found.signature).map_err(|_| Error::BadSignature)?;
        key.0.verify(self.message(), &ed25519_compact::Signature::new(bytes)).map_err(|_| Error::BadSignature)
    }

    fn message(&self) -> Vec<u8> {
        format!("alpine/{}/{}\0{}", self.format, self.kind, self.payload).into_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Trust, control::Receipt};

    #[test]
    fn no_flipped_bit_yields_another_document() {
        let key = SecretKey::generate();
        let receipt = Receipt { terminal: "a".parse().unwrap(), stored: vec![(1, 5)], sealed: None };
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
    fn a_quorum_needs_its_threshold_of_distinct_keys_and_cannot_be_altered() {
        let [a, b, c, stranger] = [(); 4].map(|()| SecretKey::generate());
        let members = [&a, &b, &c].map(SecretKey::public).to_vec();
        let quorum = Quorum::new(2, members.clone()).unwrap();
        let document = Trust::pinned(quorum.id(), 1);
        let opens = |envelope: &Envelope| envelope.open::<Trust>(&quorum.id()).is_ok();

        let mut envelope = Envelope::seal_for(vec![quorum.clone()], &document, &[&a, &stranger]);
        envelope.signatures.push(envelope.signatures[0].clone());
        envelope.signatures.push(Signature { key: b.public(), ..envelope.signatures[0].clone() });
        assert!(!opens(&envelope), "a stranger, a repeat and a forgery do not count");
        assert!(envelope.cosign(&stranger).is_err());
        envelope.cosign(&c).unwrap();
        assert!(opens(&Envelope::decode(&envelope.encode()).unwrap()));

        let lowered = Quorum::new(1, members).unwrap();
        let enlarged = Quorum::new(2, [&a, &b, &c, &stranger].map(SecretKey::public).to_vec()).unwrap();
        assert!(!opens(&Envelope::seal_for(vec![lowered, enlarged], &document, &[&a, &stranger])));
    }

    #[test]
    fn a_kind_cannot_be_relabelled() {
        let key = SecretKey::generate();
        let mut envelope = Envelope::seal(&Trust::pinned(key.public(), 1), &[&key]);
        envelope.kind = Receipt::KIND.into();
        assert_eq!(envelope.open::<Receipt>(&key.public()), Err(Error::BadSignature));
    }
}
