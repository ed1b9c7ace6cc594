//! What a state folder holds of the fleet that its terminal has joined.

use std::{
    fs,
    path::{Path, PathBuf},
};

use alpine_mqtt::Credentials;
use alpine_protocol::{Access, DeviceKey, Signer, internal::JoinToken};
use anyhow::{Context, Result};
use rumqttc::MqttOptions;
use serde::{Deserialize, Serialize};

const MEMBERSHIP: &str = "membership.json";
const DEVICE_KEY: &str = "device.json";
pub(super) const PROGRESS: &str = "fleet.json";
pub(super) const SPOOL: &str = "spool";
/// The format of a membership that has an [`Access`]. Without one it keeps format 1.
const WITH_ACCESS: u32 = 2;

/// The fleet that a terminal has joined. Serialising it leaves its secrets out.
#[derive(Serialize, Deserialize)]
pub struct Membership {
    /// Without its secrets.
    #[serde(rename = "enrolment")]
    pub token: JoinToken,
    pub(crate) credentials: Credentials,
    #[serde(default, skip_serializing)]
    access: Option<Access>,
}

#[derive(Serialize)]
struct WithSecrets<'a> {
    #[serde(flatten)]
    membership: &'a Membership,
    access: &'a Access,
}

impl Membership {
    /// The membership in a state folder, if the terminal has joined.
    pub fn read(state: &Path) -> Result<Option<Self>> {
        alpine_files::read_record_up_to(WITH_ACCESS, &state.join(MEMBERSHIP))
    }

    pub(super) fn new(token: JoinToken, mut credentials: Credentials) -> Result<Self> {
        let Credentials { password_file, ca, cert, key } = &mut credentials;
        for path in [password_file, ca, cert, key].into_iter().flatten() {
            *path = std::path::absolute(&*path)?;
        }
        Ok(Self { token: token.public(), credentials, access: token.access })
    }

    pub(super) fn write(&self, state: &Path) -> Result<()> {
        let path = state.join(MEMBERSHIP);
        match &self.access {
            Some(access) => alpine_files::write_secret_record(
                WITH_ACCESS,
                &path,
                &WithSecrets { membership: self, access },
            ),
            None => alpine_files::write_record(&path, self),
        }
    }

    /// Deletes all that the state folder holds of the fleet. The membership goes first, since the rest is nothing
    /// without it.
    pub(super) fn end(state: &Path) -> Result<()> {
        let files = [MEMBERSHIP, DEVICE_KEY, PROGRESS, SPOOL].map(|name| state.join(name));
        let remove = |file: &PathBuf| {
            fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))
        };
        files.iter().filter(|file| file.exists()).try_for_each(remove)
    }

    /// How to connect. The files named at joining come first, then a service's credentials, then the token's.
    pub(super) fn options(&self) -> Result<MqttOptions> {
        let JoinToken { terminal, broker, .. } = &self.token;
        let login = self.credentials.clone().or_of_the_service("broker").read()?;
        let login = login.or_of_the_token(self.access.as_ref());
        login.options(broker, terminal.as_str(), terminal.as_str())
    }

    /// Makes this device's key if the token offers one, and the state folder has none yet.
    pub(super) fn ensure_device_key(&self, state: &Path) -> Result<()> {
        let path = state.join(DEVICE_KEY);
        if self.access.is_some() && !matches!(alpine_files::read_record::<DeviceKey>(&path), Ok(Some(_))) {
            alpine_files::write_secret_record(1, &path, &DeviceKey::generate())?;
        }
        Ok(())
    }

    /// A signer for a new run, if the terminal has a key.
    pub(super) fn signer(&self, state: &Path) -> Result<Option<Signer>> {
        let Some(access) = &self.access else { return Ok(None) };
        let path = state.join(DEVICE_KEY);
        let device = alpine_files::read_record(&path)
            .and_then(|key| key.with_context(|| format!("{} is missing", path.display())))
            .context("this device's key is lost; join again with a new token")?;
        Ok(Some(Signer::new(&device, &access.offer, rand::random())?))
    }
}
