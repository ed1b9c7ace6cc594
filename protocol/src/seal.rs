//! The key that one device shares with the edge, and the seal that it puts on reports.
//!
//! A join token holds a [`KeyOffer`]. The device adds a key of its own by X25519, so neither a token
//! that was used, nor the traffic, gives the resulting [`TerminalKey`] away. No secret here has a `Debug`.
//!
//! The key is HMAC-SHA-256, under the offer's 16-byte `secret`, of the shared point, the offer's `exchange` and the
//! device's public key. The *tag* `PURPOSE` of some bytes is HMAC-SHA-256, under that key, of `alpine/1/PURPOSE`, a
//! zero byte, and those bytes.

use ed25519_compact::{Seed, x25519};
use hmac_sha256::HMAC;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::{Error, Result};

/// The edge's secret behind one join token.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct InvitationKey(#[serde(with = "hex")] [u8; 32]);

/// What a join token offers a device, to make a key from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyOffer {
    /// Shows that the device had the token.
    #[serde(with = "hex")]
    secret: [u8; 16],
    /// The edge's half of the exchange.
    #[serde(with = "hex")]
    exchange: [u8; 32],
}

/// A device's own secret, which never leaves it.
#[derive(Clone, Serialize, Deserialize)]
pub struct DeviceKey(#[serde(with = "hex")] [u8; 32]);

/// The public half of a [`DeviceKey`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceId(#[serde(with = "hex")] pub [u8; 32]);

/// Authenticates what one device sends under one token.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TerminalKey(#[serde(with = "hex")] [u8; 32]);

/// A random number for the reports of one run of a host. Copies of one disk share a key and sequence
/// numbers, and this tells their reports apart.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Mark(pub u16);

/// What follows an authenticated report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seal {
    /// The run that drew the report.
    pub mark: Mark,
    tag: [u8; 6],
}

impl InvitationKey {
    /// A new key, from the operating system's randomness.
    pub fn generate() -> Self {
        Self(*Seed::generate())
    }

    /// What the token holds.
    pub fn offer(&self) -> KeyOffer {
        KeyOffer { secret: leading(HMAC::mac("alpine/1/token", self.0)), exchange: public_half(self.0) }
    }

    /// The key that `device` makes from the token.
    pub fn agree(&self, device: DeviceId) -> Result<TerminalKey> {
        Ok(TerminalKey::derive(&self.offer(), device, exchange(self.0, device.0)?))
    }
}

impl DeviceKey {
    /// A new key, from the operating system's randomness.
    pub fn generate() -> Self {
        Self(*Seed::generate())
    }

    /// Its public half.
    pub fn id(&self) -> DeviceId {
        DeviceId(public_half(self.0))
    }

    /// This device's key under a token.
    pub fn agree(&self, offer: &KeyOffer) -> Result<TerminalKey> {
        Ok(TerminalKey::derive(offer, self.id(), exchange(self.0, offer.exchange)?))
    }
}

impl TerminalKey {
    /// Names the key in a receipt, and gives nothing of it away.
    pub fn fingerprint(&self) -> u32 {
        u32::from_le_bytes(self.tag("fingerprint", &[]))
    }

    /// The wire form of an encoded report with a seal, which is [`Seal::BYTES`] longer.
    pub fn seal(&self, report: &[u8], mark: Mark) -> Vec<u8> {
        let mark = mark.0.to_le_bytes();
        let tag: [u8; 6] = self.tag("report", &[&mark, report]);
        let mut sealed = [report, &mark, &tag].concat();
        sealed[0] |= Seal::FLAG;
        sealed
    }

    /// Whether this key made `seal` for an encoded report.
    pub fn has_sealed(&self, report: &[u8], seal: Seal) -> bool {
        let tag: [u8; 6] = self.tag("report", &[&seal.mark.0.to_le_bytes(), report]);
        tag.ct_eq(&seal.tag).into()
    }

    /// HMAC-SHA-256, cut short. The purpose keeps one kind of message from passing as another.
    pub(crate) fn tag<const N: usize>(&self, purpose: &str, parts: &[&[u8]]) -> [u8; N] {
        let mut mac = HMAC::new(self.0);
        [b"alpine/1/", purpose.as_bytes(), b"\0"].iter().chain(parts).for_each(|part| mac.update(part));
        leading(mac.finalize())
    }

    fn derive(offer: &KeyOffer, device: DeviceId, shared: [u8; 32]) -> Self {
        Self(HMAC::mac([shared, offer.exchange, device.0].concat(), offer.secret))
    }
}

impl Mark {
    /// The mark of a report that was drawn, or sent, without a key.
    pub const NONE: Self = Self(0);

    /// Whether two reports with the same bytes and these marks are one report.
    pub fn agrees_with(self, other: Self) -> bool {
        self == other || self == Self::NONE || other == Self::NONE
    }
}

impl Seal {
    /// The length of a seal.
    pub const BYTES: usize = 8;
    /// Set in the first byte of a report that has one.
    pub(crate) const FLAG: u8 = 0x40;

    /// The seal of a report on the wire, if it has one. It is not checked.
    #[doc(hidden)]
    pub fn of(report: &[u8]) -> Option<Self> {
        let (_, rest) = report.split_first().filter(|(first, _)| *first & Self::FLAG != 0)?;
        let &[low, high, tag @ ..] = rest.last_chunk::<{ Self::BYTES }>()?;
        Some(Self { mark: Mark(u16::from_le_bytes([low, high])), tag })
    }
}

fn public_half(secret: [u8; 32]) -> [u8; 32] {
    *x25519::SecretKey::new(secret).recover_public_key().expect("a clamped scalar is never weak")
}

fn exchange(secret: [u8; 32], public: [u8; 32]) -> Result<[u8; 32]> {
    let shared = x25519::PublicKey::new(public).dh(&x25519::SecretKey::new(secret));
    shared.map(|shared| *shared).map_err(|_| Error::Invalid("the other side's key is a weak one".into()))
}

fn leading<const N: usize>(bytes: [u8; 32]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Report;

    const REPORT: [u8; 12] = [2, 7, 0x10, 0x0e, 0, 0, 2, 3, 80, 0xa1, 0x38, 9];

    #[test]
    fn only_the_device_that_used_a_token_shares_the_key() {
        let invitation = InvitationKey::generate();
        let device = DeviceKey::generate();
        let key = device.agree(&invitation.offer()).unwrap();
        assert!(invitation.agree(device.id()).unwrap() == key);
        assert!(DeviceKey::generate().agree(&invitation.offer()).unwrap() != key);
        assert!(device.agree(&InvitationKey::generate().offer()).unwrap() != key);
        assert!(invitation.agree(DeviceId([0; 32])).is_err());
    }

    #[test]
    fn no_flipped_bit_of_a_sealed_report_passes() {
        let key = TerminalKey([1; 32]);
        let passes = |bytes: &[u8]| match (Report::decode(bytes), Seal::of(bytes)) {
            (Ok(report), Some(seal)) => key.has_sealed(&report.encode(), seal),
            _ => false,
        };
        let sealed = key.seal(&REPORT, Mark(5));
        assert!(passes(&sealed) && sealed.len() == REPORT.len() + 8);
        assert_eq!(Report::decode(&sealed), Report::decode(&REPORT));
        for bit in 0..sealed.len() * 8 {
            let mut damaged = sealed.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!passes(&damaged), "bit {bit}");
        }
    }

    /// The expected bytes are those of Python's `cryptography` and `hmac`.
    #[test]
    fn keys_and_seals_keep_their_form() {
        let key = DeviceKey([2; 32]).agree(&InvitationKey([1; 32]).offer()).unwrap();
        assert_eq!(hex::encode(key.seal(&REPORT, Mark(5))), "4207100e0000020350a1380905009bfa9fbe77e6");
    }
}
