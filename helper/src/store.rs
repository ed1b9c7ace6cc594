//! The helper's rows, in SQLite. It decides nothing. `schema.sql` describes the tables.

use std::{path::Path, time::Duration};

use alpine_dap::{BatchShare, HpkeSecret, VerifyKey};
use alpine_protocol::{
    Digest,
    internal::{HpkeKey, SignedOffer},
};
use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, TransactionBehavior};

const FORMAT: u32 = 1;
/// An older job's reports are refused as replays.
const JOBS_KEPT: u32 = 16;

pub(crate) struct Store(Connection);

/// The store, within a transaction.
pub(crate) struct Rows<'a>(&'a Connection);

#[derive(Clone, Copy)]
pub(crate) struct OfferId(i64);

/// The reports under an offer that the edge has given one number. They have sums of their own.
#[derive(Clone, Copy)]
pub(crate) struct Cohort(pub OfferId, pub u8);

pub(crate) struct StoredOffer {
    pub id: OfferId,
    pub signed: SignedOffer,
    /// None once they are destroyed.
    pub keys: Option<Keys>,
}

pub(crate) struct Keys {
    pub hpke: HpkeSecret,
    pub verify: VerifyKey,
    pub collector: HpkeKey,
}

/// A sum that was released.
pub(crate) struct Sum {
    pub cohort: u8,
    pub start: i64,
    pub end: i64,
    pub reports: i64,
    pub checksum: [u8; 32],
    pub released: i64,
    pub answer: Vec<u8>,
}

const SUM: &str = "cohort, start, end, reports, checksum, released, answer";

impl Store {
    /// Makes a database, which is there whole or not at all.
    pub(crate) fn create(path: &Path) -> Result<()> {
        let partial = path.with_extension("partial");
        alpine_files::replace_secret(&partial, &[])?;
        Connection::open(&partial)?.execute_batch(include_str!("schema.sql"))?;
        Ok(std::fs::rename(partial, path)?)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let open = || {
            let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.busy_timeout(Duration::from_secs(30))?;
            // With no write-ahead log, a key that is deleted is in no file. EXTRA makes a commit survive a power cut.
            connection.execute_batch(
                "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON",
            )?;
            let format: u32 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
            ensure!(format > 0, "it is empty, or not a helper's; restore a backup");
            ensure!(format == FORMAT, "it has format {format}, which needs a newer release");
            Ok(Self(connection))
        };
        open().with_context(|| format!("cannot open the database {}", path.display()))
    }

    /// Commits what `work` does before it returns, or if it fails, none of it.
    pub(crate) fn transaction<T>(&mut self, work: impl FnOnce(&Rows<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let value = work(&Rows(&transaction))?;
        Ok(transaction.commit().map(|()| value)?)
    }

    /// For reading, with no transaction.
    pub(crate) fn rows(&self) -> Rows<'_> {
        Rows(&self.0)
    }

    /// Writes the offers and the sums into a new database. No key of an offer goes near it.
    pub(crate) fn back_up(self, path: &Path) -> Result<()> {
        Self::create(path)?;
        self.0.execute("ATTACH ?1 AS copy", [path.to_str().context("the backup's path is not UTF-8")?])?;
        let copy = "INSERT INTO copy.offers SELECT * FROM main.offers; INSERT INTO copy.sums SELECT * FROM main.sums";
        Ok(self.0.execute_batch(&format!("BEGIN; {copy}; COMMIT"))?)
    }
}

impl Rows<'_> {
    pub(crate) fn add_offer(&self, signed: &SignedOffer, keys: &Keys) -> Result<()> {
        let row = (signed.id().0, serde_json::to_string(signed)?, signed.unverified().expires as i64);
        self.execute("INSERT INTO offers (digest, signed, expires) VALUES (?1, ?2, ?3)", row)?;
        let row = (self.0.last_insert_rowid(), keys.hpke.0, keys.verify.0, keys.collector.0);
        self.execute("INSERT INTO keys VALUES (?1, ?2, ?3, ?4)", row).map(drop)
    }

    pub(crate) fn offer(&self, digest: Digest) -> Result<Option<StoredOffer>> {
        let sql = "SELECT id, signed FROM offers WHERE digest = ?1";
        let Some((id, signed)) = self.first::<(i64, String)>(sql, [digest.0])? else { return Ok(None) };
        let keys = self.first("SELECT hpke, verify, collector FROM keys WHERE offer = ?1", [id])?;
        let keys = keys.map(|(hpke, verify, collector)| Keys {
            hpke: HpkeSecret(hpke),
            verify: VerifyKey(verify),
            collector: HpkeKey(collector),
        });
        Ok(Some(StoredOffer { id: OfferId(id), signed: parse_offer(&signed)?, keys }))
    }

    pub(crate) fn has_offers(&self) -> Result<bool> {
        Ok(self.first::<(i64,)>("SELECT id FROM offers", [])?.is_some())
    }

    /// How many offers still have their keys.
    pub(crate) fn live_offers(&self) -> Result<u32> {
        Ok(self.first("SELECT COUNT(*) FROM keys", [])?.map_or(0, |(count,)| count))
    }

    /// Destroys the keys of the offers that expired before `time`, and what they guarded. Returns how many.
    pub(crate) fn destroy_keys(&self, time: i64) -> Result<usize> {
        let delete = |table| {
            self.execute(
                &format!("DELETE FROM {table} WHERE offer IN (SELECT id FROM offers WHERE expires < ?1)"),
                [time],
            )
        };
        ["reports", "batches", "jobs"].into_iter().try_for_each(|table| delete(table).map(drop))?;
        delete("keys")
    }

    /// The digest of a job's request, and the answer that it got.
    pub(crate) fn job(&self, offer: OfferId, id: &[u8; 16]) -> Result<Option<([u8; 32], Vec<u8>)>> {
        self.first("SELECT request, answer FROM jobs WHERE offer = ?1 AND id = ?2", (offer.0, id))
    }

    pub(crate) fn add_job(
        &self,
        offer: OfferId,
        id: &[u8; 16],
        request: Digest,
        answer: &[u8],
    ) -> Result<()> {
        self.execute("INSERT INTO jobs VALUES (?1, ?2, ?3, ?4)", (offer.0, id, request.0, answer))?;
        let older = "SELECT rowid FROM jobs WHERE offer = ?1 ORDER BY rowid DESC LIMIT -1 OFFSET ?2";
        self.execute(&format!("DELETE FROM jobs WHERE rowid IN ({older})"), (offer.0, JOBS_KEPT)).map(drop)
    }

    /// Notes a report's id. Returns whether it is new.
    pub(crate) fn add_report(&self, offer: OfferId, start: i64, id: &[u8; 16]) -> Result<bool> {
        Ok(self.execute(
            "INSERT INTO reports VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING",
            (offer.0, start, id),
        )? == 1)
    }

    pub(crate) fn batch(&self, Cohort(offer, cohort): Cohort, start: i64) -> Result<Option<BatchShare>> {
        let share = self.first(
            "SELECT share FROM batches WHERE offer = ?1 AND cohort = ?2 AND start = ?3",
            (offer.0, cohort, start),
        )?;
        share.map(|(bytes,): (Vec<u8>,)| BatchShare::decode(&bytes)).transpose()
    }

    pub(crate) fn put_batch(
        &self,
        Cohort(offer, cohort): Cohort,
        start: i64,
        share: &BatchShare,
    ) -> Result<()> {
        self.execute(
            "INSERT OR REPLACE INTO batches VALUES (?1, ?2, ?3, ?4)",
            (offer.0, cohort, start, share.encode()),
        )
        .map(drop)
    }

    /// Deletes the batches that begin from `start` up to `end`, and gives their shares.
    pub(crate) fn take_batches(
        &self,
        Cohort(offer, cohort): Cohort,
        start: i64,
        end: i64,
    ) -> Result<Vec<BatchShare>> {
        let sql = "DELETE FROM batches WHERE offer = ?1 AND cohort = ?2 AND start >= ?3 AND start < ?4 RETURNING share";
        let mut statement = self.0.prepare_cached(sql)?;
        statement
            .query_and_then((offer.0, cohort, start, end), |row| {
                BatchShare::decode(&row.get::<_, Vec<u8>>(0)?)
            })?
            .collect()
    }

    /// A released sum that has any time from `start` up to `end`.
    pub(crate) fn sum_within(
        &self,
        Cohort(offer, cohort): Cohort,
        start: i64,
        end: i64,
    ) -> Result<Option<Sum>> {
        let sql = format!(
            "SELECT {SUM} FROM sums WHERE offer = ?1 AND cohort = ?2 AND start < ?3 ORDER BY start DESC LIMIT 1"
        );
        let last = self.0.prepare_cached(&sql)?.query_row((offer.0, cohort, end), read_sum).optional()?;
        Ok(last.filter(|sum| sum.end > start))
    }

    pub(crate) fn add_sum(&self, offer: OfferId, sum: &Sum) -> Result<()> {
        let row =
            (offer.0, sum.cohort, sum.start, sum.end, sum.reports, sum.checksum, sum.released, &sum.answer);
        self.execute(&format!("INSERT INTO sums (offer, {SUM}) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)"), row)
            .map(drop)
    }

    /// Up to `limit` sums after the one with the number `after`, in the order of their release. Each comes with
    /// its number and its offer.
    pub(crate) fn sums(&self, after: i64, limit: u32) -> Result<Vec<(i64, SignedOffer, Sum)>> {
        let sql = format!(
            "SELECT {SUM}, sums.rowid AS number, signed FROM sums JOIN offers ON offers.id = offer \
             WHERE sums.rowid > ?1 ORDER BY sums.rowid LIMIT ?2"
        );
        let read = |row: &Row<'_>| {
            Ok((row.get("number")?, parse_offer(&row.get::<_, String>("signed")?)?, read_sum(row)?))
        };
        self.0.prepare(&sql)?.query_and_then((after, limit), read)?.collect()
    }

    fn execute(&self, sql: &str, parameters: impl Params) -> Result<usize> {
        Ok(self.0.prepare_cached(sql)?.execute(parameters)?)
    }

    fn first<T>(&self, sql: &str, parameters: impl Params) -> Result<Option<T>>
    where
        T: for<'row> TryFrom<&'row Row<'row>, Error = rusqlite::Error>,
    {
        Ok(self.0.prepare_cached(sql)?.query_row(parameters, |row| T::try_from(row)).optional()?)
    }
}

fn parse_offer(signed: &str) -> Result<SignedOffer> {
    serde_json::from_str(signed).context("a stored offer is damaged")
}

fn read_sum(row: &Row<'_>) -> rusqlite::Result<Sum> {
    Ok(Sum {
        cohort: row.get("cohort")?,
        start: row.get("start")?,
        end: row.get("end")?,
        reports: row.get("reports")?,
        checksum: row.get("checksum")?,
        released: row.get("released")?,
        answer: row.get("answer")?,
    })
}
