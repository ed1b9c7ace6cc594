//! A terminal as a member of a fleet: reports go up, and signed instructions come down.
//!
//! The `session` decides, and does no I/O. The `driver` carries its decisions out, on the disk and on
//! the running terminal. The `connection` moves the messages.

mod component_store;
mod connection;
pub(crate) mod driver;
mod installation;
mod joining;
pub(crate) mod leaving;
mod membership;
mod outbox;
pub(crate) mod session;
mod spool;
mod verifier;

use std::sync::Arc;

use alpine_protocol::Mark;
use anyhow::Result;
pub(crate) use joining::join_as_service;
pub use joining::{Joining, join};
pub use membership::Membership;
pub(crate) use outbox::News;
pub use outbox::Outbox;
pub use session::resend::{SendWindow, Spooled};
pub use spool::Spool;
pub use verifier::{Order, Verifier};

use self::driver::Driver;
use crate::internal::{config::Config, input::SensorWatch, swap::SharedTerminal};

/// Restores the task and the release from before a restart. Returns where to put reports, and the
/// job that talks to the edge, which runs until it fails or the terminal is to leave.
pub(crate) fn start(
    shared: Arc<SharedTerminal>,
    sensors: Arc<SensorWatch>,
    membership: Membership,
    settings: &Config,
) -> Result<(Arc<Outbox>, impl FnOnce() -> Result<()> + use<>)> {
    let state = settings.state_dir()?;
    let options = membership.options()?;
    let signer = membership.signer(&state)?;
    let token = membership.token;
    shared.skip_to(token.first_seq)?;
    let mark = if signer.is_some() { Mark(rand::random_range(1..=u16::MAX)) } else { Mark::NONE };
    let spool = Spool::open(&state.join(membership::SPOOL), mark)?;
    let outbox = Arc::new(Outbox::new(spool, settings.limits.spool_reports));
    let identity = signer.as_ref().map(Into::into);
    let driver = Driver::restore(shared, outbox.clone(), sensors, &token, identity, settings)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok((outbox, move || runtime.block_on(connection::run(driver, token.terminal, options, signer))))
}
