//! What a terminal says on its status topic, with or without its key.

use subtle::ConstantTimeEq;

use crate::{Announcement, DeviceId, DeviceKey, Error, KeyOffer, Result, Status, TerminalKey};

/// First bytes. A plain status begins with 1.
const SEALED: u8 = 2;
const GONE: u8 = 3;
const HELLO: u8 = 4;
const TAG_BYTES: usize = 16;

/// A message about the terminal itself.
#[derive(Debug, Clone, PartialEq)]
pub enum Bulletin {
    /// Its state.
    Status(Box<Announcement>),
    /// Its connection has ended. The broker sends this for it, as its will.
    Gone,
    /// It is joining, and asks whether it is accepted.
    Hello {
        /// The version of the delegation that it has.
        trust: u32,
    },
}

/// Who sealed a bulletin, and its place among theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sender {
    /// The device.
    pub device: DeviceId,
    /// A random number for this run of its host.
    pub run: u64,
    /// Rises with each bulletin of the run, which exposes a replay.
    pub number: u64,
}

/// Seals what one run of a host sends.
pub struct Signer {
    /// The key.
    pub key: TerminalKey,
    last: Sender,
}

/// A bulletin that has arrived, and is not yet believed.
#[derive(Debug, Clone)]
pub struct Received {
    /// What it says.
    pub bulletin: Bulletin,
    /// Who claims to have sealed it.
    pub sender: Option<Sender>,
    bytes: Vec<u8>,
}

impl Bulletin {
    /// The wire form, without a seal.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Status(status) => status.encode(),
            Self::Gone => vec![GONE],
            Self::Hello { trust } => [&[HELLO][..], &trust.to_le_bytes()].concat(),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(match *bytes {
            [GONE] => Self::Gone,
            [HELLO, a, b, c, d] => Self::Hello { trust: u32::from_le_bytes([a, b, c, d]) },
            _ => Self::Status(Announcement::decode_plain(bytes)?.into()),
        })
    }
}

impl Signer {
    /// The signer of `device` under a token. `run` must be random.
    pub fn new(device: &DeviceKey, offer: &KeyOffer, run: u64) -> Result<Self> {
        Ok(Self { key: device.agree(offer)?, last: Sender { device: device.id(), run, number: 0 } })
    }

    /// The number of the run.
    pub fn run(&self) -> u64 {
        self.last.run
    }

    /// The wire form of a bulletin, with a seal.
    pub fn seal(&mut self, bulletin: &Bulletin) -> Vec<u8> {
        self.last.number += 1;
        let Sender { device, run, number } = self.last;
        let mut bytes =
            [&[SEALED][..], &device.0, &run.to_le_bytes(), &number.to_le_bytes(), &bulletin.encode()]
                .concat();
        bytes.extend(self.key.tag::<TAG_BYTES>("bulletin", &[&bytes]));
        bytes
    }
}

impl Received {
    /// Parses the wire form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Some(sealed) = bytes.strip_prefix(&[SEALED]) else {
            return Ok(Self { bulletin: Bulletin::decode(bytes)?, sender: None, bytes: Vec::new() });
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
        Ok(Self { bulletin: Bulletin::decode(inner)?, sender: Some(sender), bytes: bytes.into() })
    }

    /// Whether `key` sealed it.
    pub fn is_sealed_by(&self, key: &TerminalKey) -> bool {
        self.bytes
            .split_last_chunk::<TAG_BYTES>()
            .is_some_and(|(sealed, tag)| key.tag::<TAG_BYTES>("bulletin", &[sealed]).ct_eq(tag).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::InvitationKey;

    #[test]
    fn each_bulletin_round_trips_and_no_flipped_bit_passes() {
        let mut signer = Signer::new(&DeviceKey::generate(), &InvitationKey::generate().offer(), 7).unwrap();
        for bulletin in [Bulletin::Status(Box::default()), Bulletin::Gone, Bulletin::Hello { trust: 3 }] {
            let plain = Received::decode(&bulletin.encode()).unwrap();
            assert!(plain.bulletin == bulletin && !plain.is_sealed_by(&signer.key));
            let sealed = signer.seal(&bulletin);
            let received = Received::decode(&sealed).unwrap();
            assert!(received.bulletin == bulletin && received.is_sealed_by(&signer.key));
            for bit in 0..sealed.len() * 8 {
                let mut damaged = sealed.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert!(!Received::decode(&damaged).is_ok_and(|other| other.is_sealed_by(&signer.key)));
            }
        }
    }
}
