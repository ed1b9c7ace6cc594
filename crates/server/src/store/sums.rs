//! Batches, and the shares that wait in them. `sums.sql` describes the tables.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    ops::Range,
};

use anyhow::{Context, Result};

use super::{
    SUMS_LOCK, Session,
    rows::{Cells, FromRow, Value, columns, values},
};
use crate::internal::records::sums::{Batch, BatchId, Due, Phase, Stream, SumProgress};

const PHASES: [Phase; 4] = [Phase::Open, Phase::Closing, Phase::Closed, Phase::Lost];
const BATCH: &str = "task, stream, start, phase, due, waiting, reports, rejected, late, serial, body";

/// A DAP report that awaits the helper.
pub struct WaitingShare {
    pub id: u64,
    pub start: u64,
    pub report: Vec<u8>,
}
columns!(SHARE for WaitingShare { id, start, report });

impl FromRow for BatchId {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        FromRow::read(cells).map(|(task, stream, start)| Self { task, stream: Stream(stream), start })
    }
}

impl FromRow for Phase {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        PHASES.get(usize::from(u8::read(cells)?)).copied().context("it is no phase")
    }
}

impl FromRow for Due {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        Ok(match i64::read(cells)? {
            ..0 => Self::Unasked,
            0 => Self::Asked,
            time => Self::At(time.unsigned_abs()),
        })
    }
}

impl From<Due> for Value {
    fn from(due: Due) -> Self {
        match due {
            Due::Unasked => Self::Integer(-1),
            Due::Asked => Self::Integer(0),
            Due::At(time) => time.into(),
        }
    }
}

impl FromRow for Batch {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        let (id, phase, due) = FromRow::read(cells)?;
        let (waiting, reports, rejected, late) = FromRow::read(cells)?;
        let (serial, body) = FromRow::read(cells)?;
        Ok(Self { id, phase, due, waiting, reports, rejected, late, serial, body })
    }
}

fn row(batch: &Batch) -> [Value; 11] {
    let &Batch {
        id: BatchId { task, stream: Stream(stream), start },
        phase,
        due,
        waiting,
        reports,
        rejected,
        late,
        serial,
        ..
    } = batch;
    values![task, stream, start, phase as u8, due, waiting, reports, rejected, late, serial, &batch.body[..]]
}

impl Session {
    /// Keeps other replicas from jobs and sums until the commit.
    pub fn lock_sums(&mut self) -> Result<()> {
        self.on_postgres(&format!("SELECT pg_advisory_xact_lock({SUMS_LOCK})"))
    }

    /// Reads these batches and locks them, in the order of their keys. Those that are new are open and empty.
    pub fn lock_batches(&mut self, ids: BTreeSet<BatchId>) -> Result<BTreeMap<BatchId, Batch>> {
        let empty = |BatchId { task, stream: Stream(stream), start }| {
            values![task, stream, start, 0_u8, Due::Unasked, 0_u8, 0_u8, 0_u8, 0_u8, 0_u8, Vec::new()]
        };
        let sql = format!(
            "INSERT INTO batches VALUES {{}} ON CONFLICT (task, stream, start) DO UPDATE SET late = batches.late RETURNING {BATCH}"
        );
        let batches: Vec<Batch> = self.many(&sql, &ids.into_iter().map(empty).collect::<Vec<_>>())?;
        Ok(batches.into_iter().map(|batch| (batch.id, batch)).collect())
    }

    /// Writes batches that are locked.
    pub fn put_batches<'a>(&mut self, batches: impl IntoIterator<Item = &'a Batch>) -> Result<()> {
        let changes: Vec<_> =
            BATCH.split(", ").skip(3).map(|column| format!("{column} = excluded.{column}")).collect();
        let sql = format!(
            "INSERT INTO batches VALUES {{}} ON CONFLICT (task, stream, start) DO UPDATE SET {}",
            changes.join(", ")
        );
        self.execute_many(&sql, &batches.into_iter().map(row).collect::<Vec<_>>())
    }

    /// A stream's batches that begin within `starts`, in order.
    pub fn batches(&mut self, task: u32, Stream(stream): Stream, starts: Range<u64>) -> Result<Vec<Batch>> {
        let sql = format!(
            "SELECT {BATCH} FROM batches WHERE task = $1 AND stream = $2 AND start >= $3 AND start < $4 ORDER BY start"
        );
        self.query(&sql, &values![task, stream, starts.start, starts.end])
    }

    /// A task's batches that are open or closing, and have any report.
    pub fn unfinished_batches(&mut self, task: u32) -> Result<Vec<(BatchId, Phase, Due, u64)>> {
        let sql = "SELECT task, stream, start, phase, due, waiting FROM batches \
                   WHERE task = $1 AND phase < 2 AND waiting + reports > 0 ORDER BY start, stream";
        self.query(sql, &values![task])
    }

    /// The tasks with shares that await the helper, or with batches that may be due at `now`.
    pub fn busy_tasks(&mut self, now: u64) -> Result<Vec<u32>> {
        let sql = "SELECT DISTINCT task FROM batches WHERE phase < 2 AND (waiting > 0 OR (reports > 0 AND (due BETWEEN 0 AND $1 OR (due > $2 AND start < $1))))";
        self.query(sql, &values![now, now + Due::FURTHEST])
    }

    /// The first second of a task's last sum that begins before `end`.
    pub fn last_sum(&mut self, task: u32, Stream(stream): Stream, end: u64) -> Result<Option<u64>> {
        let sql = "SELECT start FROM batches WHERE task = $1 AND stream = $2 AND start < $3 AND phase = 2 ORDER BY start DESC LIMIT 1";
        self.first(sql, &values![task, stream, end])
    }

    /// The batches that got their sums after the one with the serial `after`, each with its own.
    pub fn sums_after(&mut self, after: u64) -> Result<Vec<(BatchId, u64)>> {
        self.query(
            "SELECT task, stream, start, serial FROM batches WHERE serial > 0 AND serial > $1",
            &values![after],
        )
    }

    /// The serial for the next sum. The sums must be locked.
    pub fn next_serial(&mut self) -> Result<u64> {
        let serial = self.meta("sums")? + 1;
        self.raise_meta("sums", serial).map(|()| serial)
    }

    /// The counts of a task's batches that begin within `starts`.
    pub fn sum_progress(&mut self, task: u32, starts: Range<u64>) -> Result<SumProgress> {
        let sums =
            ["CASE WHEN waiting + reports > 0 THEN 1 ELSE 0 END", "waiting", "reports", "rejected", "late"];
        let sql = format!(
            "SELECT phase, MIN(due), {} FROM batches WHERE task = $1 AND start >= $2 AND start < $3 GROUP BY phase, due < 0, due = 0",
            sums.map(|column| format!("CAST(SUM({column}) AS BIGINT)")).join(", ")
        );
        let mut all = SumProgress::default();
        for row in self.query(&sql, &values![task, starts.start, starts.end])? {
            let (phase, due, batches, (waiting, reports, rejected, late)): (_, _, u64, (u64, u64, u64, u64)) =
                row;
            let (count, held) = match (phase, due) {
                (Phase::Closed, _) => (&mut all.closed, &mut all.reports),
                (Phase::Lost, _) => (&mut 0, &mut all.lost),
                (Phase::Closing, _) | (Phase::Open, Due::Asked) => (&mut all.closing, &mut all.pending),
                (Phase::Open, Due::Unasked) => (&mut all.recorded, &mut all.pending),
                (Phase::Open, Due::At(_)) => (&mut all.open, &mut all.pending),
            };
            *count += batches;
            *held += waiting + reports;
            all.waiting += waiting;
            all.rejected += rejected;
            all.late += late;
        }
        Ok(all)
    }

    /// Notes who has a report in which batch. Returns those that had none yet.
    pub fn add_senders(&mut self, senders: &BTreeSet<(BatchId, i64)>) -> Result<HashSet<(BatchId, i64)>> {
        let rows: Vec<_> =
            senders.iter().map(|&(id, sender)| values![id.task, id.stream.0, id.start, sender]).collect();
        let sql =
            "INSERT INTO senders VALUES {} ON CONFLICT DO NOTHING RETURNING task, stream, start, sender";
        self.many(sql, &rows).map(HashSet::from_iter)
    }

    pub fn add_shares(&mut self, shares: &[(BatchId, &[u8])]) -> Result<()> {
        let rows: Vec<_> =
            shares.iter().map(|&(id, report)| values![id.task, id.stream.0, id.start, report]).collect();
        self.execute_many("INSERT INTO shares (task, stream, start, report) VALUES {}", &rows)
    }

    /// The keys of up to `limit` of a stream's shares, the earliest batches first, with their sizes.
    pub fn waiting_shares(
        &mut self,
        task: u32,
        Stream(stream): Stream,
        limit: u32,
    ) -> Result<Vec<(u64, u64)>> {
        let sql = "SELECT id, CAST(LENGTH(report) AS BIGINT) FROM shares WHERE task = $1 AND stream = $2 ORDER BY start, id LIMIT $3";
        self.query(sql, &values![task, stream, limit])
    }

    /// The shares with these keys, in the order of their keys.
    pub fn shares(&mut self, ids: &[u64]) -> Result<Vec<WaitingShare>> {
        let mut shares: Vec<WaitingShare> =
            self.many(&format!("SELECT {SHARE} FROM shares WHERE id IN ({{}})"), &keys(ids))?;
        shares.sort_unstable_by_key(|share| share.id);
        Ok(shares)
    }

    pub fn remove_shares(&mut self, ids: &[u64]) -> Result<()> {
        self.execute_many("DELETE FROM shares WHERE id IN ({})", &keys(ids))
    }

    /// Deletes all that a batch has beside its own row.
    pub fn empty_batch(&mut self, BatchId { task, stream: Stream(stream), start }: BatchId) -> Result<()> {
        ["senders", "shares"].iter().try_for_each(|table| {
            self.execute(
                &format!("DELETE FROM {table} WHERE task = $1 AND stream = $2 AND start = $3"),
                &values![task, stream, start],
            )
        })
    }

    /// Empties SQLite's log, which holds deleted shares until it is overwritten. A reader may keep it from that.
    pub fn erase_deleted(&mut self) -> Result<()> {
        if self.is_postgres() {
            return Ok(());
        }
        self.script("PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 30000")
    }
}

fn keys(ids: &[u64]) -> Vec<[Value; 1]> {
    ids.iter().map(|&id| values![id]).collect()
}
