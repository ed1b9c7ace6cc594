//! Stores reports, reads them, and expires old ones.

use std::collections::BTreeMap;

use alpine_protocol::{Mark, Name, internal::Report};
use anyhow::Result;

use super::{
    REPORTS_LOCK, Session, Store,
    rows::{Cells, FromRow, columns, values},
};
use crate::internal::records::{StoredReport, TerminalId};

/// Rows deleted in one transaction, so that ingest never waits long.
const EXPIRY_BATCH: u32 = 10_000;

/// A report that is to be stored.
pub struct NewReport<'a> {
    pub terminal: TerminalId,
    pub report: &'a Report,
    pub mark: Mark,
    /// The task that it counts under, where that is not the number in it; 0 for none.
    pub task: Option<u32>,
}

struct ReportRow {
    terminal: TerminalId,
    received: u64,
    report: Report,
    task: Option<u32>,
}
columns!(REPORT for ReportRow { terminal, received, report, task });

impl FromRow for StoredReport {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        let (id, ReportRow { terminal, received, report, task }) = FromRow::read(cells)?;
        Ok(Self { id, terminal, received, report: Report { task: task.unwrap_or(report.task), ..report } })
    }
}

impl Session {
    /// Readers of reports wait from here until the commit, so this should come as late as it can.
    pub fn add_reports(&mut self, reports: &[NewReport<'_>], now: u64) -> Result<()> {
        if reports.is_empty() {
            return Ok(());
        }
        self.on_postgres(&format!("SELECT pg_advisory_xact_lock_shared({REPORTS_LOCK})"))?;
        let rows = reports.iter().map(|&NewReport { terminal, report, mark, task }| {
            values![terminal, report.seq, now, report.encode_without_shares(), report.time, mark, task]
        });
        let sql = "INSERT INTO reports (terminal, seq, received, report, taken, mark, task) VALUES {}";
        self.execute_many(sql, &rows.collect::<Vec<_>>())
    }

    /// The bytes and the marks of a terminal's stored reports that have this one's time and sequence number.
    pub fn namesakes(&mut self, terminal: TerminalId, report: &Report) -> Result<Vec<(Vec<u8>, Mark)>> {
        let sql = "SELECT report, mark FROM reports WHERE taken = $1 AND terminal = $2 AND seq = $3";
        self.query(sql, &values![report.time, terminal, report.seq])
    }

    /// Up to `limit` reports after the one with the id `after`, each with its terminal's name. None appears
    /// later among them, so the last one's id is a cursor.
    pub fn reports(&mut self, after: i64, limit: u32) -> Result<Vec<(Name, StoredReport)>> {
        let sql = format!(
            "SELECT name, reports.id, {REPORT} FROM reports JOIN terminals ON terminals.id = terminal \
             WHERE reports.id > $1 AND reports.id <= $2 ORDER BY reports.id LIMIT $3"
        );
        let settled = self.last_settled_id()?;
        self.query(&sql, &values![after, settled, limit])
    }

    /// The first `limit` reports with ids from `after + 1` to `last`.
    pub(super) fn report_batch(&mut self, after: u64, last: u64, limit: u32) -> Result<Vec<StoredReport>> {
        let sql = format!("SELECT id, {REPORT} FROM reports WHERE id > $1 AND id <= $2 ORDER BY id LIMIT $3");
        self.query(&sql, &values![after, last, limit])
    }

    /// The first `limit` reports of one terminal after the id `after`.
    pub(super) fn reports_of(
        &mut self,
        terminal: TerminalId,
        after: u64,
        limit: u32,
    ) -> Result<Vec<StoredReport>> {
        let sql =
            format!("SELECT id, {REPORT} FROM reports WHERE id > $1 AND terminal = $2 ORDER BY id LIMIT $3");
        self.query(&sql, &values![after, terminal, limit])
    }

    /// An id below which no report is yet to be committed. Replicas take ids in one order and commit in
    /// another, so this waits for those that have taken some. They do not wait for each other.
    pub(super) fn last_settled_id(&mut self) -> Result<u64> {
        if !self.is_postgres() {
            return Ok(u64::MAX);
        }
        self.transaction(|db| {
            db.script(&format!("SELECT pg_advisory_xact_lock({REPORTS_LOCK})"))?;
            Ok(db.first("SELECT COALESCE(MAX(id), 0) FROM reports", &[])?.unwrap_or(0))
        })
    }
}

impl Store {
    /// Deletes the counted reports and the events from before `cutoff`, and the counts by the minute. Those
    /// by the hour and the day stay, so estimates still reach back. Returns how many reports went.
    pub fn expire(&self, cutoff: u64, mut go_on: impl FnMut() -> bool) -> Result<usize> {
        let mut total = 0;
        loop {
            let deleted = self.note(|db| expire_oldest(db, cutoff))?;
            total += deleted;
            if deleted == 0 || !go_on() {
                break;
            }
        }
        self.note(|db| {
            db.execute("DELETE FROM events WHERE time < $1", &values![cutoff])?;
            let minutes_from = cutoff - cutoff % 3600;
            db.raise_meta("minutes_from", minutes_from)?;
            db.execute("DELETE FROM counts WHERE span = 60 AND start < $1", &values![minutes_from])
        })?;
        Ok(total)
    }
}

/// Deletes a batch of reports, and notes how far they reached, so that copies of them are still known.
fn expire_oldest(db: &mut Session, cutoff: u64) -> Result<usize> {
    let delete = "DELETE FROM reports WHERE received < $1 AND id IN (SELECT id FROM reports ORDER BY id LIMIT $2) \
                  AND id < (SELECT value FROM meta WHERE key = 'counted') RETURNING terminal, seq, taken";
    let mut reach = BTreeMap::<TerminalId, (u64, u64)>::new();
    let deleted: Vec<(_, u64, u64)> = db.query(delete, &values![cutoff, EXPIRY_BATCH])?;
    for &(terminal, seq, taken) in &deleted {
        let (below, until) = reach.entry(terminal).or_default();
        (*below, *until) = ((*below).max(seq + 1), (*until).max(taken));
    }
    if !reach.is_empty() {
        db.lock_identities()?;
    }
    let note = "UPDATE progress SET expired_below = CASE WHEN expired_below < $1 THEN $1 ELSE expired_below END, \
                expired_until = CASE WHEN expired_until < $2 THEN $2 ELSE expired_until END WHERE terminal = $3";
    for (terminal, (below, until)) in reach {
        db.execute(note, &values![below, until, terminal])?;
    }
    Ok(deleted.len())
}
