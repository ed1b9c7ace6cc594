//! Reads stored reports, and expires old ones.

use std::collections::BTreeMap;

use alpine_protocol::{Name, Report, Timing};
use anyhow::Result;

use super::{
    REPORTS_LOCK, Session, Store,
    sql::{Connection, Row, values},
};

/// Rows deleted in one transaction, so that ingest never waits long.
const EXPIRY_BATCH: u32 = 10_000;

/// A report that was stored.
pub struct StoredReport {
    /// Rises with each stored report.
    pub id: i64,
    /// Who sent it.
    pub terminal: Name,
    /// When it was stored, in seconds since 1970.
    pub received: u64,
    /// The report, with the task that it counts under. That is 0 if its own was lost in a restore.
    pub report: Report,
}

impl Store {
    /// Up to `limit` reports after the one with the id `after`. None appears later among them, so the
    /// last one's id is a cursor.
    pub fn reports(&self, after: i64, limit: u32) -> Result<Vec<StoredReport>> {
        Ok(self.timed_reports(after, limit)?.into_iter().map(|(stored, _)| stored).collect())
    }

    /// Like [`Self::reports`], with each one's timing.
    pub fn timed_reports(&self, after: i64, limit: u32) -> Result<Vec<(StoredReport, Timing)>> {
        let sql = "SELECT reports.id, name, received, report, task FROM reports JOIN terminals ON terminals.id = terminal \
                   WHERE reports.id > $1 AND reports.id <= $2 ORDER BY reports.id LIMIT $3";
        self.read(|db| {
            let settled = last_settled_id(db)?;
            db.query(sql, &values![after, settled, limit], |row| {
                let (report, timing) = read_report(&row, 3)?;
                let stored = StoredReport {
                    id: row.integer(0)?,
                    terminal: row.text(1)?.parse()?,
                    received: row.integer(2)?,
                    report,
                };
                Ok((stored, timing))
            })
        })
    }

    /// Deletes the reports and the events from before `cutoff`, and the counts by the minute. Those
    /// by the hour and the day stay, so estimates still reach back. Returns how many reports went.
    pub fn expire(&self, cutoff: u64, mut go_on: impl FnMut() -> bool) -> Result<usize> {
        self.count()?;
        let mut total = 0;
        loop {
            let deleted = self.write(|db| expire_oldest(db, cutoff))?;
            total += deleted;
            if deleted == 0 || !go_on() {
                break;
            }
        }
        self.write(|db| {
            db.execute("DELETE FROM events WHERE time < $1", &values![cutoff])?;
            let minutes_from = cutoff - cutoff % 3600;
            db.execute(
                "UPDATE meta SET value = $1 WHERE key = 'minutes_from' AND value < $1",
                &values![minutes_from],
            )?;
            db.execute("DELETE FROM counts WHERE span = 60 AND start < $1", &values![minutes_from])
                .map(|()| total)
        })
    }
}

/// An id below which no report is yet to be committed. Replicas take ids in one order and commit in
/// another, so this waits for those that have taken some. They do not wait for each other.
pub(super) fn last_settled_id(db: &mut Connection) -> Result<i64> {
    if !db.is_postgres() {
        return Ok(i64::MAX);
    }
    db.transaction(|db| {
        db.script(&format!("SELECT pg_advisory_xact_lock({REPORTS_LOCK})"))?;
        Ok(db.first("SELECT COALESCE(MAX(id), 0) FROM reports", &[], |row| row.integer(0))?.unwrap_or(0))
    })
}

/// The report in `column`, under the task that the next column gives it, if that gives one.
pub(super) fn read_report(row: &Row, column: usize) -> Result<(Report, Timing)> {
    let (report, timing) = Report::decode_timed(row.bytes(column)?)?;
    Ok((Report { task: row.optional_integer(column + 1)?.unwrap_or(report.task), ..report }, timing))
}

/// Deletes a batch of reports, and notes how far they reached, so that copies of them are still known.
fn expire_oldest(db: &mut Connection, cutoff: u64) -> Result<usize> {
    let delete = "DELETE FROM reports WHERE received < $1 AND id IN (SELECT id FROM reports ORDER BY id LIMIT $2) \
                  AND id < (SELECT value FROM meta WHERE key = 'counted') RETURNING terminal, seq, taken";
    let mut reach = BTreeMap::<i64, (u64, u64)>::new();
    let deleted = db.query(delete, &values![cutoff, EXPIRY_BATCH], |row| {
        let (below, until) = reach.entry(row.integer(0)?).or_default();
        *below = (*below).max(row.integer::<u64>(1)? + 1);
        *until = (*until).max(row.integer(2)?);
        Ok(())
    })?;
    if !reach.is_empty() {
        Session(db).lock_identities()?;
    }
    let note = "UPDATE progress SET expired_below = CASE WHEN expired_below < $1 THEN $1 ELSE expired_below END, \
                expired_until = CASE WHEN expired_until < $2 THEN $2 ELSE expired_until END WHERE terminal = $3";
    for (terminal, (below, until)) in reach {
        db.execute(note, &values![below, until, terminal])?;
    }
    Ok(deleted.len())
}
