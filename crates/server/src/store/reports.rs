//! Stores each report once, and expires old ones.

use std::collections::BTreeMap;

use alpine_protocol::{Name, Report, Timing};
use anyhow::Result;

use super::{
    REPORTS_LOCK, Ranges, Store,
    sql::{Connection, values},
};

/// Rows deleted in one transaction, so that ingest never waits long.
const EXPIRY_BATCH: u32 = 10_000;

/// A report that has arrived.
pub struct Arrival {
    /// Its terminal's key in the store.
    pub terminal: i64,
    /// The report.
    pub report: Report,
}

/// A report that was stored.
pub struct StoredReport {
    /// Rises with each stored report.
    pub id: i64,
    /// Who sent it.
    pub terminal: Name,
    /// When it was stored, in seconds since 1970.
    pub received: u64,
    /// The report.
    pub report: Report,
}

struct Progress {
    stored: Ranges,
    reports: i64,
    steps: i64,
    last_step: u8,
}

impl Store {
    /// Durably stores the reports that are new. Returns how many those were.
    pub fn ingest(&self, arrivals: &[Arrival], now: u64) -> Result<usize> {
        let untimed = |Arrival { terminal, report }: &Arrival| {
            (Arrival { terminal: *terminal, report: report.clone() }, Timing::default())
        };
        self.ingest_timed(&arrivals.iter().map(untimed).collect::<Vec<_>>(), now)
    }

    /// Like [`Self::ingest`], with each report's timing.
    pub fn ingest_timed(&self, arrivals: &[(Arrival, Timing)], now: u64) -> Result<usize> {
        self.write(|db| {
            let mut progress = lock_progress(db, arrivals)?;
            let mut rows = Vec::with_capacity(arrivals.len());
            for (Arrival { terminal, report }, timing) in arrivals {
                if let Some(progress) = progress.get_mut(terminal)
                    && progress.stored.insert(report.seq)
                {
                    progress.reports += 1;
                    progress.steps += i64::from(report.epsilon.step());
                    progress.last_step = report.epsilon.step();
                    rows.push(values![*terminal, report.seq, now, report.encode_timed(*timing)]);
                }
            }
            let progress: Vec<_> = progress.into_iter().map(|(id, p)| values![id, p.stored.encode(), p.reports, p.steps, p.last_step, now]).collect();
            let upsert = "INSERT INTO progress VALUES {} ON CONFLICT (terminal) DO UPDATE SET stored = excluded.stored, \
                          reports = excluded.reports, steps = excluded.steps, last_step = excluded.last_step, last_time = excluded.last_time";
            db.many(upsert, &progress, |_| Ok(()))?;
            if db.is_postgres() {
                db.script(&format!("SELECT pg_advisory_xact_lock_shared({REPORTS_LOCK})"))?;
            }
            db.many("INSERT INTO reports (terminal, seq, received, report) VALUES {}", &rows, |_| Ok(()))?;
            Ok(rows.len())
        })
    }

    /// Up to `limit` reports after the one with the id `after`. None appears later among them, so the
    /// last one's id is a cursor.
    pub fn reports(&self, after: i64, limit: u32) -> Result<Vec<StoredReport>> {
        Ok(self.timed_reports(after, limit)?.into_iter().map(|(stored, _)| stored).collect())
    }

    /// Like [`Self::reports`], with each one's timing.
    pub fn timed_reports(&self, after: i64, limit: u32) -> Result<Vec<(StoredReport, Timing)>> {
        let sql = "SELECT reports.id, name, received, report FROM reports JOIN terminals ON terminals.id = terminal \
                   WHERE reports.id > $1 AND reports.id <= $2 ORDER BY reports.id LIMIT $3";
        self.read(|db| {
            let settled = last_settled_id(db)?;
            db.query(sql, &values![after, settled, limit], |row| {
                let (report, timing) = Report::decode_timed(row.bytes(3)?)?;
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
        let oldest = "DELETE FROM reports WHERE received < $1 AND id IN (SELECT id FROM reports ORDER BY id LIMIT $2) \
                      AND id < (SELECT value FROM meta WHERE key = 'counted') RETURNING id";
        self.count()?;
        let mut total = 0;
        loop {
            let deleted =
                self.write(|db| db.query(oldest, &values![cutoff, EXPIRY_BATCH], |_| Ok(())))?.len();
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

/// Locks the rows in the order of their keys, so that replicas queue instead of deadlocking.
fn lock_progress(db: &mut Connection, arrivals: &[(Arrival, Timing)]) -> Result<BTreeMap<i64, Progress>> {
    let mut ids: Vec<i64> = arrivals.iter().map(|(arrival, _)| arrival.terminal).collect();
    ids.sort_unstable();
    ids.dedup();
    let lock = if db.is_postgres() { "ORDER BY terminal FOR UPDATE" } else { "" };
    let sql = format!(
        "SELECT terminal, stored, reports, steps, last_step FROM progress WHERE terminal IN ({{}}) {lock}"
    );
    let rows = db.many(&sql, &ids.into_iter().map(|id| values![id]).collect::<Vec<_>>(), |row| {
        let stored = Ranges::decode(row.bytes(1)?);
        Ok((
            row.integer(0)?,
            Progress { stored, reports: row.integer(2)?, steps: row.integer(3)?, last_step: row.integer(4)? },
        ))
    })?;
    Ok(rows.into_iter().collect())
}
