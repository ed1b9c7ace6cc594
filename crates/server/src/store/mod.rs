//! Everything that the edge keeps, in SQLite or PostgreSQL. The `.sql` files describe the tables.
//!
//! It maps rows to `records` and back, and decides nothing. Only the `fleet` uses it.

mod backup;
mod cells;
mod counts;
mod documents;
mod erasure;
mod events;
mod filing;
mod leadership;
mod migration;
mod postgres;
mod reports;
mod rows;
mod sql;
mod sums;
mod tags;
mod terminals;
#[cfg(test)]
pub(crate) mod testing;

use std::{
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::{Condvar, Mutex, MutexGuard},
};

use alpine_diagnostics::Lock;
use anyhow::{Context, Result, bail, ensure};
pub use documents::Document;
pub use leadership::Leadership;
pub use reports::NewReport;
pub use sql::Session;
pub use sums::WaitingShare;

const FORMAT: u64 = 5;
const MAX_CONNECTIONS: usize = 8;
/// Names of PostgreSQL's advisory locks: "ALPINE" and a number.
const SCHEMA_LOCK: i64 = 0x414c_5049_4e45_0001;
const LEADER_LOCK: i64 = 0x414c_5049_4e45_0002;
const REPORTS_LOCK: i64 = 0x414c_5049_4e45_0003;
const SUMS_LOCK: i64 = 0x414c_5049_4e45_0004;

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
    pool: Mutex<(Vec<Session>, usize)>,
    returned: Condvar,
    /// SQLite has one writer at a time, and makes the others poll. Queueing here is fairer and faster.
    sqlite_writer: Mutex<()>,
    /// The inode of SQLite's file. What is written to one that was removed is lost at the next start.
    inode: Option<u64>,
}

impl Store {
    /// Opens a store, creating its tables the first time, and migrating those of an earlier release.
    pub fn open(location: Location) -> Result<Self> {
        let mut store = Self {
            location,
            pool: Mutex::new((Vec::new(), MAX_CONNECTIONS)),
            returned: Condvar::new(),
            sqlite_writer: Mutex::new(()),
            inode: None,
        };
        if let Location::Postgres(url) = &store.location {
            postgres::refuse_shared_sessions(url).context("cannot connect to the database")?;
        }
        store.note(|db| {
            let exists = if db.is_postgres() {
                db.script(&format!("SELECT pg_advisory_xact_lock({SCHEMA_LOCK})"))?;
                "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'meta'"
            } else {
                "SELECT name FROM sqlite_master WHERE name = 'meta'"
            };
            if db.first::<()>(exists, &[])?.is_none() {
                db.create_tables(include_str!("schema.sql"))?;
                db.script(include_str!("counts.sql"))?;
                db.script(include_str!("identities.sql"))?;
                db.create_tables(include_str!("sums.sql"))?;
                db.script(include_str!("tags.sql"))?;
                db.script(include_str!("roster.sql"))?;
            }
            match db.meta("format")? {
                FORMAT => Ok(()),
                earlier @ 1..FORMAT => {
                    migration::migrate(db, earlier).context("cannot migrate the database, which is unchanged")
                }
                format => bail!("the database has format {format}, which needs a newer release"),
            }
        })?;
        store.inode = store.present_inode();
        Ok(store)
    }

    fn present_inode(&self) -> Option<u64> {
        let Location::Sqlite(path) = &self.location else { return None };
        path.metadata().ok().map(|file| file.ino())
    }

    /// Changes documents or the roster in one transaction. Changes happen one at a time, across all
    /// replicas, and each raises the generation.
    pub fn change<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        self.note(|db| {
            db.execute("UPDATE meta SET value = value + 1 WHERE key = 'generation'", &[])?;
            work(db)
        })
    }

    /// Writes, in one transaction, what no replica holds in memory. It leaves the generation as it is.
    pub fn note<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let _turn = self.writers_turn();
        ensure!(
            self.inode.is_none() || self.inode == self.present_inode(),
            "the database's file was removed or replaced; stop the edge, and restore it"
        );
        self.read(|db| db.transaction(work))
    }

    fn writers_turn(&self) -> Option<MutexGuard<'_, ()>> {
        (!self.is_shared())
            .then(|| self.sqlite_writer.lock().unwrap_or_else(std::sync::PoisonError::into_inner))
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    /// Lends a connection, with no transaction.
    pub fn read<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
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

    fn connect(&self) -> Result<Session> {
        match &self.location {
            Location::Sqlite(path) => {
                Session::sqlite(path).with_context(|| format!("cannot open the database {}", path.display()))
            }
            Location::Postgres(url) => Session::postgres(url).context("cannot connect to the database"),
        }
    }
}

/// Gives a connection's place in the pool back, even after a panic.
struct Lease<'a> {
    store: &'a Store,
    connection: Option<Session>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut pool = self.store.pool.locked();
        pool.1 += usize::from(self.connection.is_none());
        pool.0.extend(self.connection.take());
        self.store.returned.notify_one();
    }
}
