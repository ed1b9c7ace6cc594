//! Everything that the edge keeps, in SQLite or PostgreSQL. The `.sql` files describe the tables.

mod backup;
mod bulletins;
mod counts;
mod documents;
mod events;
mod filing;
mod identity;
mod intake;
mod leadership;
mod lineage;
mod migration;
mod postgres;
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
pub use bulletins::{Heard, Hearing};
pub use counts::{Outcome, Tally};
pub use documents::{Document, Session};
pub use events::{Entry, Event, EventFilter, acting_as};
pub use identity::{Conflict, Identity, Rules};
pub use intake::{Arrival, Delivery, Fate};
pub use leadership::Leadership;
pub use lineage::{Alias, Doubt, Lineage, Numbers};
pub use ranges::Ranges;
pub use reports::StoredReport;
pub use terminals::{Dossier, Member, Position, Terminal};

use self::sql::Connection;

const FORMAT: u64 = 3;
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
        if let Location::Postgres(url) = &store.location {
            postgres::refuse_shared_sessions(url).context("cannot connect to the database")?;
        }
        store.write(|db| {
            let (exists, key) = if db.is_postgres() {
                db.script(&format!("SELECT pg_advisory_xact_lock({SCHEMA_LOCK})"))?;
                let tables = "SELECT tablename FROM pg_tables \
                              WHERE schemaname = current_schema() AND tablename = 'meta'";
                (tables, "BIGSERIAL PRIMARY KEY")
            } else {
                ("SELECT name FROM sqlite_master WHERE name = 'meta'", "INTEGER PRIMARY KEY")
            };
            if db.first(exists, &[], |_| Ok(()))?.is_none() {
                db.script(&include_str!("schema.sql").replace("SERIAL_KEY", key))?;
                db.script(include_str!("counts.sql"))?;
                db.script(include_str!("identities.sql"))?;
            }
            match counts::meta(db, "format")? {
                FORMAT => Ok(()),
                earlier @ 1..FORMAT => {
                    migration::migrate(db, earlier).context("cannot migrate the database, which is unchanged")
                }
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

    /// Like [`Self::change`], for what no replica holds in memory. It leaves the generation as it is.
    pub fn note<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.write(|db| work(&mut Session(db)))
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
