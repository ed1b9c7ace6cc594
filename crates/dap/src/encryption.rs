//! HPKE as DAP uses it, in the one suite that every peer must have: X25519, HKDF-SHA-256 and AES-128-GCM.

use alpine_protocol::internal::HpkeKey;
use anyhow::{Result, anyhow};
use hpke::{
    Deserializable, Kem as _, OpModeR, OpModeS, Serializable, aead::AesGcm128, kdf::HkdfSha256,
    kem::X25519HkdfSha256 as Kem,
};
use janus_messages::{
    HpkeAeadId, HpkeCiphertext, HpkeConfig, HpkeConfigList, HpkeKdfId, HpkeKemId, InputShareAad,
    PlaintextInputShare, PrepareError, Report, ReportMetadata, Role, TaskId,
};
use prio::codec::Encode;
use serde::{Deserialize, Serialize};

/// A DAP task has one key on each side, so one id does.
const CONFIG_ID: u8 = 1;

/// A private HPKE key. It has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct HpkeSecret(#[serde(with = "hex")] pub [u8; 32]);

/// What is encrypted, and between whom. It is bound into the ciphertext.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    InputShareFor(Role),
    AggregateShareFrom(Role),
}

impl HpkeSecret {
    /// A new key, from the operating system's randomness.
    pub fn generate() -> Self {
        Self(Kem::gen_keypair().0.to_bytes().into())
    }

    pub fn public(&self) -> HpkeKey {
        HpkeKey(Kem::sk_to_pk(&self.key()).to_bytes().into())
    }

    pub(crate) fn open(
        &self,
        purpose: Purpose,
        sealed: &HpkeCiphertext,
        aad: &[u8],
    ) -> Result<Vec<u8>, PrepareError> {
        if u8::from(*sealed.config_id()) != CONFIG_ID {
            return Err(PrepareError::HpkeUnknownConfigId);
        }
        let open = |encapsulated| {
            let (key, info) = (self.key(), purpose.info());
            hpke::single_shot_open::<AesGcm128, HkdfSha256, Kem>(
                &OpModeR::Base,
                &key,
                &encapsulated,
                &info,
                sealed.payload(),
                aad,
            )
        };
        Deserializable::from_bytes(sealed.encapsulated_key())
            .and_then(open)
            .map_err(|_| PrepareError::HpkeDecryptError)
    }

    fn key(&self) -> <Kem as hpke::Kem>::PrivateKey {
        Deserializable::from_bytes(&self.0).expect("any 32 bytes are an X25519 key")
    }
}

impl Purpose {
    fn info(self) -> Vec<u8> {
        let (label, sender, recipient) = match self {
            Self::InputShareFor(aggregator) => ("dap-09 input share", Role::Client, aggregator),
            Self::AggregateShareFrom(aggregator) => ("dap-09 aggregate share", aggregator, Role::Collector),
        };
        [label.as_bytes(), &[sender as u8, recipient as u8]].concat()
    }
}

/// The answer to `GET /hpke_config`.
pub fn config_list(HpkeKey(key): HpkeKey) -> HpkeConfigList {
    let (kem, kdf, aead) = (HpkeKemId::X25519HkdfSha256, HpkeKdfId::HkdfSha256, HpkeAeadId::Aes128Gcm);
    HpkeConfigList::new(vec![HpkeConfig::new(CONFIG_ID.into(), kem, kdf, aead, key.to_vec().into())])
}

/// An encoded report, from the leader's and the helper's share, each with its key.
pub fn seal_report(
    task: TaskId,
    metadata: ReportMetadata,
    public_share: Vec<u8>,
    [leader, helper]: [(HpkeKey, Vec<u8>); 2],
) -> Result<Vec<u8>> {
    let aad = InputShareAad::new(task, metadata.clone(), public_share.clone()).get_encoded()?;
    let seal_for = |role, (key, share)| {
        seal(
            key,
            Purpose::InputShareFor(role),
            &PlaintextInputShare::new(Vec::new(), share).get_encoded()?,
            &aad,
        )
    };
    let (leader, helper) = (seal_for(Role::Leader, leader)?, seal_for(Role::Helper, helper)?);
    Ok(Report::new(metadata, public_share, leader, helper).get_encoded()?)
}

pub(crate) fn seal(
    HpkeKey(key): HpkeKey,
    purpose: Purpose,
    plain: &[u8],
    aad: &[u8],
) -> Result<HpkeCiphertext> {
    let seal = |key| {
        hpke::single_shot_seal::<AesGcm128, HkdfSha256, Kem>(
            &OpModeS::Base,
            &key,
            &purpose.info(),
            plain,
            aad,
        )
    };
    let (encapsulated, payload) =
        Deserializable::from_bytes(&key).and_then(seal).map_err(|_| anyhow!("an HPKE key is a weak one"))?;
    Ok(HpkeCiphertext::new(CONFIG_ID.into(), encapsulated.to_bytes().to_vec(), payload))
}
