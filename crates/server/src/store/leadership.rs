//! Which replica runs rollouts and feedback.

use std::time::Duration;

use anyhow::Result;

use super::{LEADER_LOCK, Session, Store, sql::Backend};

/// A replica's bid to be the one that runs rollouts and feedback. It lasts as long as its connection,
/// so a replica that dies gives way at once.
#[derive(Default)]
pub struct Leadership {
    connection: Option<Session>,
    held: bool,
}

impl Leadership {
    /// The longest that a check waits for the database, and that its answer holds.
    pub const LEASE: Duration = Duration::from_secs(5);

    /// Whether this replica leads, taking the lead if it is free. A replica that stops asking loses it.
    pub(crate) fn bid(&mut self, store: &Store) -> Result<bool> {
        if !store.is_shared() {
            return Ok(true);
        }
        let held = std::mem::take(&mut self.held);
        let mut connection = self.connection.take().map_or_else(|| connect(store), Ok)?;
        let sql =
            if held { "SELECT TRUE".into() } else { format!("SELECT pg_try_advisory_lock({LEADER_LOCK})") };
        self.held = connection.first(&sql, &[])? == Some(1_u8);
        self.connection = Some(connection);
        Ok(self.held)
    }
}

fn connect(store: &Store) -> Result<Session> {
    let mut connection = store.connect()?;
    if let Backend::Postgres(postgres) = &mut connection.backend {
        postgres.limit = Some(Leadership::LEASE);
    }
    // PostgreSQL has this setting since version 14. Before that, only TCP's keep-alives end a session.
    connection.script(&format!(
        "SELECT set_config(name, '{}s', false) FROM pg_settings WHERE name = 'idle_session_timeout'",
        3 * Leadership::LEASE.as_secs()
    ))?;
    Ok(connection)
}
