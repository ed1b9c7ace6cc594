//! A terminal as a member of a fleet: reports go up, and signed instructions come down.
//!
//! The `session` decides, and does no I/O. The `driver` carries its decisions out, on the disk and on
//! the running terminal. The `connection` moves the messages.

mod component_store;
mod connection;
pub(crate) mod driver;
mod installation;

mod outbox;
pub(crate) mod session;
mod spool;
mod verifier;

use std::{fs, path::Path, sync::Arc};

use alpine_diagnostics::Lock;
use alpine_mqtt::Credentials;
use alpine_privacy::Ledger;
use alpine_protocol::Enrolment;
use anyhow::{Context, Result, bail};
pub use outbox::Outbox;
use serde::{Deserialize, Serialize};
pub use spool::Spool;
pub use verifier::{Order, Verifier};

use crate::{config::Config, swap::SharedTerminal};

const MEMBERSHIP: &str = "membership.json";
const PROGRESS: &str = "fleet.json";
const SPOOL: &str = "spool";

/// The fleet that a terminal has joined.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Membership {
    /// Who the terminal is, and whom it trusts.
    pub enrolment: Enrolment,
    credentials: Credentials,
}

impl Membership {
    /// The membership in a state folder, if the terminal has joined.
    pub fn read(state: &Path) -> Result<Option<Self>> {
        alpine_files::read_record(&state.join(MEMBERSHIP))
    }

    fn options(&self) -> Result<rumqttc::MqttOptions> {
        let name = self.enrolment.terminal.as_str();
        alpine_mqtt::options(&self.enrolment.broker, name, name, &self.credentials)
    }
}

/// Records in `state` that the terminal belongs to a fleet. The ledger is left as it is.
pub fn join(state: &Path, enrolment: Enrolment, mut credentials: Credentials, replace: bool) -> Result<()> {
    let _lock = Ledger::lock(state)?;
    let Credentials { password_file, ca, cert, key } = &mut credentials;
    for path in [password_file, ca, cert, key].into_iter().flatten() {
        *path = std::path::absolute(&*path)?;
    }
    let membership = Membership { enrolment, credentials };
    membership.options()?;

    let new = &membership.enrolment;
    if replace {
        for file in [PROGRESS, SPOOL].map(|name| state.join(name)).iter().filter(|file| file.exists()) {
            fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))?;
        }
    } else if let Some(Membership { enrolment: old, .. }) = Membership::read(state)?
        && (&old.terminal, &old.group, old.root) != (&new.terminal, &new.group, new.root)
    {
        bail!(
            "this terminal has already joined as `{}` in group `{}`; add --replace to leave that fleet",
            old.terminal,
            old.group
        );
    }
    alpine_files::write_record(&state.join(MEMBERSHIP), &membership)?;
    tracing::info!(
        "joined as `{}` in group `{}`, trusting the root key {}",
        new.terminal,
        new.group,
        new.root
    );
    Ok(())
}

/// Restores the task and the release from before a restart. Returns where to put reports, and the
/// job that talks to the edge, which runs until it fails.
pub(crate) fn start(
    shared: Arc<SharedTerminal>,
    state: &Path,
    membership: Membership,
    settings: &Config,
) -> Result<(Arc<Outbox>, impl FnOnce() -> Result<()> + use<>)> {
    let options = membership.options()?;
    shared.terminal.locked().ledger.skip_to(membership.enrolment.first_seq)?;
    let outbox = Arc::new(Outbox::new(Spool::open(&state.join(SPOOL))?, settings.limits.spool_reports));
    let name = membership.enrolment.terminal.clone();
    let driver = driver::Driver::restore(shared, outbox.clone(), state, &membership.enrolment, settings)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok((outbox, move || runtime.block_on(connection::run(driver, name, options))))
}
