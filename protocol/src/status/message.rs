//! What a terminal says on its status topic, with or without its key.
//!
//! | first byte | then | says |
//! | --- | --- | --- |
//! | 1 | JSON | the status |
//! | 3 | nothing | the connection has ended |
//! | 4 | its delegation's version, 32 bits | it is joining |
//! | 5 | the same, and a byte that is 1 for an erasure | it leaves. This must be sealed, and is repeated until a farewell comes |
//! | 2 | the device's public key, its run and a number of 64 bits each, one of the above, and 16 bytes of the tag `bulletin` of all that | the same, sealed |
//!
//! Numbers are little-endian. The run is random at each start, and the number rises. The edge ignores a status whose
//! number it has passed, for each of a terminal's last eight runs.

use subtle::ConstantTimeEq;

use super::Status;
use crate::{DeviceId, DeviceKey, Error, KeyOffer, Result, TerminalKey};

/// First bytes.
const STATUS: u8 = 1;
const SEALED: u8 = 2;
const GONE: u8 = 3;
const HELLO: u8 = 4;
const LEAVE: u8 = 5;
const TAG_BYTES: usize = 16;
/// Goes into each tag, so it can never change.
const PURPOSE: &str = "bulletin";

/// A message about the terminal itself.
#[derive(Debug, Clone, PartialEq)]
pub enum StatusMessage {
    /// Its state.
    Status(Box<Status>),
    /// Its connection has ended. The broker sends this for it, as its will.
    Gone,
    /// It is joining, and asks whether it is accepted.
    Hello {
        /// The version of the delegation that it has.
        trust: u32,
    },
    /// It leaves the fleet. Only a sealed one is believed.
    Leave {
        /// The version of the delegation that it has.
        trust: u32,
        /// Whether all that the edge has of it is to be deleted.
        erase: bool,
    },
}

/// Who sealed a message, and its place among theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sender {
    /// The device.
    pub device: DeviceId,
    /// A random number for this run of its host.
    pub run: u64,
    /// Rises with each message of the run, which exposes a replay.
    pub number: u64,
}

/// Seals what one run of a host sends.
pub struct Signer {
    /// The key.
    pub key: TerminalKey,
    last: Sender,
}

/// A message that has arrived, and is not yet believed.
#[derive(Debug, Clone)]
pub struct Received {
    /// What it says.
    pub message: StatusMessage,
    /// Who claims to have sealed it.
    pub sender: Option<Sender>,
    bytes: Vec<u8>,
}

impl StatusMessage {
    /// The wire form, without a seal.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Status(status) => [&[STATUS], crate::to_json(status).as_bytes()].concat(),
            Self::Gone => vec![GONE],
            Self::Hello { trust } => [&[HELLO][..], &trust.to_le_bytes()].concat(),
            &Self::Leave { trust, erase } => [&[LEAVE][..], &trust.to_le_bytes(), &[erase.into()]].concat(),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(match *bytes {
            [GONE] => Self::Gone,
            [HELLO, a, b, c, d] => Self::Hello { trust: u32::from_le_bytes([a, b, c, d]) },
            [LEAVE, a, b, c, d, erase @ 0..=1] => {
                Self::Leave { trust: u32::from_le_bytes([a, b, c, d]), erase: erase == 1 }
            }
            _ => {
                let (&format, json) = bytes.split_first().unwrap_or((&STATUS, &[]));
                crate::check_format("the status", format.into())?;
                Self::Status(crate::from_json("the status", json, Status::MAX_BYTES)?)
            }
        })
    }
}

impl Signer {
    /// The signer of `device` under a token. `run` must be random.
    pub fn new(device: &DeviceKey, offer: &KeyOffer, run: u64) -> Result<Self> {
        Ok(Self { key: device.agree(offer)?, last: Sender { device: device.id(), run, number: 0 } })
    }

    /// The device that signs.
    #[doc(hidden)]
    pub fn device(&self) -> DeviceId {
        self.last.device
    }

    /// The number of the run.
    pub fn run(&self) -> u64 {
        self.last.run
    }

    /// The wire form of a message, with a seal.
    #[doc(hidden)]
    pub fn sign(&mut self, message: &StatusMessage) -> Vec<u8> {
        self.last.number += 1;
        let Sender { device, run, number } = self.last;
        let mut bytes =
            [&[SEALED][..], &device.0, &run.to_le_bytes(), &number.to_le_bytes(), &message.encode()].concat();
        bytes.extend(self.key.tag::<TAG_BYTES>(PURPOSE, &[&bytes]));
        bytes
    }
}

impl Received {
    /// Parses the wire form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Some(sealed) = bytes.strip_prefix(&[SEALED]) else {
            return Ok(Self { message: StatusMessage::decode(bytes)?, sender: None, bytes: Vec::new() });
        };
        let cut = || Error::Invalid("the status is cut off".into());
        let (sealed, _tag) = sealed.split_last_chunk::<TAG_BYTES>().ok_or_else(cut)?;
        let ((device, run, number), inner) = postcard::take_from_bytes(sealed).map_err(|_| cut())?;
        crate::check_size("the status", inner.len(), Status::MAX_BYTES + 1)?;
        let sender = Sender {
            device: DeviceId(device),
            run: u64::from_le_bytes(run),
            number: u64::from_le_bytes(number),
        };
        Ok(Self { message: StatusMessage::decode(inner)?, sender: Some(sender), bytes: bytes.into() })
    }

    /// Whether `key` sealed it.
    pub fn is_sealed_by(&self, key: &TerminalKey) -> bool {
        self.bytes
            .split_last_chunk::<TAG_BYTES>()
            .is_some_and(|(sealed, tag)| key.tag::<TAG_BYTES>(PURPOSE, &[sealed]).ct_eq(tag).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::InvitationKey;

    #[test]
    fn each_message_round_trips_and_no_flipped_bit_passes() {
        let mut signer = Signer::new(&DeviceKey::generate(), &InvitationKey::generate().offer(), 7).unwrap();
        for message in [
            StatusMessage::Status(Box::default()),
            StatusMessage::Gone,
            StatusMessage::Hello { trust: 3 },
            StatusMessage::Leave { trust: 3, erase: true },
        ] {
            let plain = Received::decode(&message.encode()).unwrap();
            assert!(plain.message == message && !plain.is_sealed_by(&signer.key));
            let sealed = signer.sign(&message);
            let received = Received::decode(&sealed).unwrap();
            assert!(received.message == message && received.is_sealed_by(&signer.key));
            for bit in 0..sealed.len() * 8 {
                let mut damaged = sealed.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert!(!Received::decode(&damaged).is_ok_and(|other| other.is_sealed_by(&signer.key)));
            }
        }
    }
}
