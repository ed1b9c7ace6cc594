//! Everything that the edge keeps, in SQLite or PostgreSQL. `schema.sql` and `counts.sql` describe
//! the tables.

mod backup;
mod counts;
mod documents;
mod filing;
mod migration;
mod ranges;
mod reports;
pub(crate) mod sql;

mod terminals;
#[cfg(test)]
mod tests;

use std::{
    path::PathBuf,
    sync::{Condvar, Mutex},
};

use alpine_diagnostics::Lock;
use anyhow::{Context, Result, bail};
pub use counts::{Outcome, Tally};
pub use documents::{Document, Event, Session};
pub use ranges::Ranges;
pub use reports::{Arrival, StoredReport};
pub use terminals::{Member, PacedTerminal, Terminal};

use self::sql::Connection;

const MAX_CONNECTIONS: usize = 8;
/// Names of PostgreSQL's advisory locks: "ALPINE" and a number.
const SCHEMA_LOCK: i64 = 0x414c_5049_4e45_0001;
const LEADER_LOCK: i64 = 0x414c_5049_4e45_0002;
const REPORTS_LOCK: i64 = 0x414c_5049_4e45_0003;

/// Where a store is.
#[derive(Debug, Clone)]
pub enum Location {
    /// A file, for one edge.
    Sqlite(PathBuf),
    /// A server's URL, for any number of replicas.
    Postgres(String),
}

/// A pool of connections to the database. Its methods block.
pub struct Store {
    location: Location,
    /// The idle connections, and how many more may be opened.
    pool: Mutex<(Vec<Connection>, usize)>,
    returned: Condvar,
    /// SQLite has one writer at a time, and makes the others poll. Queueing here is fairer and faster.
    sqlite_writer: Mutex<()>,
}

impl Store {
    /// Opens a store, creating its tables the first time, and migrating those of an earlier release.
    pub fn open(location: Location) -> Result<Self> {
        let store = Self {
            location,
            pool: Mutex::new((Vec::new(), MAX_CONNECTIONS)),
            returned: Condvar::new(),
            sqlite_writer: Mutex::new(()),
        };
        store.write(|db| {
            let (exists, key) = if db.is_postgres() {
                db.script(&format!("SELECT pg_advisory_xact_lock({SCHEMA_LOCK})"))?;
                ("SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'meta'", "BIGSERIAL PRIMARY KEY")
            } else {
                ("SELECT name FROM sqlite_master WHERE name = 'meta'", "INTEGER PRIMARY KEY")
            };
            if db.first(exists, &[], |_| Ok(()))?.is_none() {
                db.script(&include_str!("schema.sql").replace("SERIAL_KEY", key))?;
                db.script(include_str!("counts.sql"))?;
            }
            match counts::meta(db, "format")? {
                1 => migration::from_format_1(db).context("cannot migrate the database, which is unchanged"),
                2 => Ok(()),
                format => bail!("the database has format {format}, which needs a newer release"),
            }
        })?;
        Ok(store)
    }

    /// Reads documents and the roster.
    pub fn view<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.read(|db| work(&mut Session(db)))
    }

    /// Changes documents or the roster in one transaction. Changes happen one at a time, across all
    /// replicas, and each raises the generation.
    pub fn change<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.write(|db| {
            db.execute("UPDATE meta SET value = value + 1 WHERE key = 'generation'", &[])?;
            work(&mut Session(db))
        })
    }

    /// Whether replicas may share this store.
    pub fn is_shared(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    fn read<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let pool =
            self.returned.wait_while(self.pool.locked(), |(idle, allowed)| idle.is_empty() && *allowed == 0);
        let mut pool = pool.expect("another thread panicked");
        let mut lease = Lease { store: self, connection: pool.0.pop() };
        pool.1 -= usize::from(lease.connection.is_none());
        drop(pool);
        let mut connection = lease.connection.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = work(&mut connection);
        lease.connection = Some(connection).filter(|connection| !connection.is_closed());
        outcome
    }

    fn write<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let _turn = (!self.is_shared())
            .then(|| self.sqlite_writer.lock().unwrap_or_else(std::sync::PoisonError::into_inner));
        self.read(|db| db.transaction(work))
    }

    fn connect(&self) -> Result<Connection> {
        match &self.location {
            Location::Sqlite(path) => Connection::sqlite(path)
                .with_context(|| format!("cannot open the database {}", path.display())),
            Location::Postgres(url) => Connection::postgres(url).context("cannot connect to the database"),
        }
    }
}

/// Gives a connection's place in the pool back, even after a panic.
struct Lease<'a> {
    store: &'a Store,
    connection: Option<Connection>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut pool = self.store.pool.locked();
        pool.1 += usize::from(self.connection.is_none());
        pool.0.extend(self.connection.take());
        self.store.returned.notify_one();
    }
}

/// A replica's bid to be the one that runs rollouts and feedback. It lasts as long as its connection,
/// so a replica that dies gives way at once.
#[derive(Default)]
pub struct Leadership {
    connection: Option<Connection>,
    held: bool,
}

impl Leadership {
    /// Whether this replica leads, taking the lead if it is free.
    pub fn check(&mut self, store: &Store) -> Result<bool> {
        if !store.is_shared() {
            return Ok(true);
        }
        let mut connection = self.connection.take().map_or_else(|| store.connect(), Ok)?;
        let held = std::mem::take(&mut self.held);
        let sql =
            if held { "SELECT TRUE".into() } else { format!("SELECT pg_try_advisory_lock({LEADER_LOCK})") };
        self.held = connection.first(&sql, &[], |row| row.integer(0))? == Some(1);
        self.connection = Some(connection);
        Ok(self.held)
    }
}
