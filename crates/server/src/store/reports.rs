//! Stores each report once, and expires old ones.

use std::collections::BTreeMap;

use alpine_protocol::{Name, Report};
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
        self.write(|db| {
            let mut progress = lock_progress(db, arrivals)?;
            let (mut rows, mut uncounted) = (Vec::with_capacity(arrivals.len()), Vec::new());
            for Arrival { terminal, report } in arrivals {
                if let Some(progress) = progress.get_mut(terminal)
                    && progress.stored.insert(report.seq)
                {
                    progress.reports += 1;
                    progress.steps += i64::from(report.epsilon.step());
                    progress.last_step = report.epsilon.step();
                    let bytes = report.encode();
                    uncounted.push(bytes.len() as u8);
                    uncounted.extend(&bytes);
                    rows.push(values![*terminal, report.seq, now, bytes]);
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
            if !rows.is_empty() {
                db.execute("INSERT INTO uncounted (received, reports) VALUES ($1, $2)", &values![now, uncounted])?;
            }
            Ok(rows.len())
        })
    }

    /// Up to `limit` reports after the one with the id `after`. None appears later among them, so the
    /// last one's id is a cursor.
    pub fn reports(&self, after: i64, limit: u32) -> Result<Vec<StoredReport>> {
        let sql = "SELECT reports.id, name, received, report FROM reports JOIN terminals ON terminals.id = terminal \
                   WHERE reports.id > $1 AND reports.id <= $2 ORDER BY reports.id LIMIT $3";
        self.read(|db| {
            let settled = last_settled_id(db)?;
            db.query(sql, &values![after, settled, limit], |row| {
                Ok(StoredReport {
                    id: row.integer(0)?,
                    terminal: row.text(1)?.parse()?,
                    received: row.integer(2)?,
                    report: Report::decode(row.bytes(3)?)?,
                })
            })
        })
    }

    /// Deletes the reports and the events from before `cutoff`, and the tallies by the minute. Those
    /// by the hour and the day stay, so estimates still reach back. Returns how many reports went.
    pub fn expire(&self, cutoff: u64, mut go_on: impl FnMut() -> bool) -> Result<usize> {
        let oldest = "DELETE FROM reports WHERE received < $1 AND id IN (SELECT id FROM reports ORDER BY id LIMIT $2) \
                      AND id < (SELECT MAX(id) FROM reports) RETURNING id";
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
            db.execute("DELETE FROM tallies WHERE span = 60 AND start < $1", &values![cutoff - cutoff % 3600])
                .map(|()| total)
        })
    }
}

/// An id below which no report is yet to be committed. Replicas take ids in one order and commit in
/// another, so this waits for those that have taken some. They do not wait for each other.
fn last_settled_id(db: &mut Connection) -> Result<i64> {
    if !db.is_postgres() {
        return Ok(i64::MAX);
    }
    db.transaction(|db| {
        db.script(&format!("SELECT pg_advisory_xact_lock({REPORTS_LOCK})"))?;
        Ok(db.first("SELECT COALESCE(MAX(id), 0) FROM reports", &[], |row| row.integer(0))?.unwrap_or(0))
    })
}

/// Locks the rows in the order of their keys, so that replicas queue instead of deadlocking.
fn lock_progress(db: &mut Connection, arrivals: &[Arrival]) -> Result<BTreeMap<i64, Progress>> {
    let mut ids: Vec<i64> = arrivals.iter().map(|arrival| arrival.terminal).collect();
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
