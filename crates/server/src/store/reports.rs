//! Stores reports, reads them, and expires old ones.

use std::{collections::BTreeMap, ops::Range};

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

/// Set in a stored report's first byte if its sequence number and its time are left out, since they have columns.
/// Rows from before format 5 hold the whole report.
const SHORTENED: u8 = 0x20;

struct ReportRow {
    terminal: TerminalId,
    received: u64,
    seq: u64,
    taken: u32,
    report: Vec<u8>,
    task: Option<u32>,
}
columns!(REPORT for ReportRow { terminal, received, seq, taken, report, task });

impl FromRow for StoredReport {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        let (id, ReportRow { terminal, received, seq, taken, report, task }) = FromRow::read(cells)?;
        let report = Report::decode(&restore(report, seq, taken)?)?;
        Ok(Self { id, terminal, received, report: Report { task: task.unwrap_or(report.task), ..report } })
    }
}

/// A report as it is stored: without its seal, its shares, its sequence number and its time.
fn shorten(report: &Report) -> Result<Vec<u8>> {
    let bytes = report.encode_without_shares();
    let ((first, ..), rest) = postcard::take_from_bytes::<(u8, u64, [u8; 4])>(&bytes)?;
    Ok([&[first | SHORTENED], rest].concat())
}

/// Undoes [`shorten`].
fn restore(stored: Vec<u8>, seq: u64, time: u32) -> Result<Vec<u8>> {
    let Some((first, rest)) = stored.split_first().filter(|(first, _)| *first & SHORTENED != 0) else {
        return Ok(stored);
    };
    let mut bytes = postcard::to_stdvec(&(first & !SHORTENED, seq, time.to_le_bytes()))?;
    bytes.extend(rest);
    Ok(bytes)
}

impl Session {
    /// Readers of reports wait from here until the commit, so this should come as late as it can.
    pub fn add_reports(&mut self, reports: &[NewReport<'_>], now: u64) -> Result<()> {
        if reports.is_empty() {
            return Ok(());
        }
        self.on_postgres(&format!("SELECT pg_advisory_xact_lock_shared({REPORTS_LOCK})"))?;
        let rows = reports.iter().map(|&NewReport { terminal, report, mark, task }| {
            Ok(values![terminal, report.seq, now, shorten(report)?, report.time, mark, task])
        });
        let sql = "INSERT INTO reports (terminal, seq, received, report, taken, mark, task) VALUES {}";
        self.execute_many(sql, &rows.collect::<Result<Vec<_>>>()?)
    }

    /// The bytes and the marks of a terminal's stored reports that have this one's time and sequence number.
    pub fn namesakes(&mut self, terminal: TerminalId, report: &Report) -> Result<Vec<(Vec<u8>, Mark)>> {
        let sql = "SELECT report, mark FROM reports WHERE taken = $1 AND terminal = $2 AND seq = $3";
        let rows = self.query(sql, &values![report.time, terminal, report.seq])?;
        rows.into_iter().map(|(stored, mark)| Ok((restore(stored, report.seq, report.time)?, mark))).collect()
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
    /// Deletes what is from before the `kept` times, for as long as it may `go_on`. Returns how many reports went.
    ///
    /// Reports go in the order of their arrival, whatever a wrong clock has noted of that.
    pub fn expire(&self, kept: Range<u64>, mut go_on: impl FnMut() -> bool) -> Result<usize> {
        let cutoff = kept.start;
        let mut total = 0;
        loop {
            let deleted = self.note(|db| expire_oldest(db, &kept))?;
            total += deleted;
            if deleted == 0 || !go_on() {
                break;
            }
        }
        self.note(|db| {
            // The last stays, since SQLite would use its id again.
            db.execute(
                "DELETE FROM events WHERE time < $1 AND id < (SELECT MAX(id) FROM events)",
                &values![cutoff],
            )?;
            let minutes_from = cutoff - cutoff % 3600;
            db.raise_meta("minutes_from", minutes_from)?;
            db.execute("DELETE FROM counts WHERE span = 60 AND start < $1", &values![minutes_from])
        })?;
        Ok(total)
    }
}

/// Deletes a batch of reports, and notes how far they reached, so that copies of them are still known.
fn expire_oldest(db: &mut Session, kept: &Range<u64>) -> Result<usize> {
    let oldest = "SELECT id, received FROM reports WHERE received < $1 ORDER BY id LIMIT $2";
    let oldest: Vec<(u64, u64)> = db.query(oldest, &values![kept.end, EXPIRY_BATCH])?;
    let last =
        oldest.iter().take_while(|&&(_, received)| received < kept.start).last().map_or(0, |&(id, _)| id);
    let delete = "DELETE FROM reports WHERE id <= $1 AND id < (SELECT value FROM meta WHERE key = 'counted') RETURNING terminal, seq, taken";
    let mut reach = BTreeMap::<TerminalId, (u64, u64)>::new();
    let deleted: Vec<(_, u64, u64)> = db.query(delete, &values![last])?;
    for &(terminal, seq, taken) in &deleted {
        let (below, until) = reach.entry(terminal).or_default();
        (*below, *until) = ((*below).max((seq + 1).min(i64::MAX as u64)), (*until).max(taken));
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
