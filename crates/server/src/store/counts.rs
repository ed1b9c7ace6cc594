//! Counts of each terminal's outputs, from which estimates are made without reading a report.

use std::collections::{BTreeMap, BTreeSet};

use alpine_protocol::{Epsilon, Length, Share};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{
    Store,
    sql::{Connection, Row, values},
};

/// The lengths of time that are counted by, longest first.
pub(super) const SPANS: [u64; 3] = [86_400, HOUR, 60];
pub(super) const HOUR: u64 = 3600;
const TERMINALS_PER_SHARD: u32 = 64;
const ROWS_PER_LEVEL: u32 = 16;
/// The rows of one shard and one hour or day become one at once while they are this small together. Under a
/// budget they always are, and a long series then reads few rows.
const SMALL_BYTES: u32 = 2048;

/// What some reports of one field have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Outcome {
    /// The terminal's key in the store, or [`Outcome::UNKNOWN_TERMINAL`].
    pub terminal: u32,
    /// The field's index in the task.
    pub field: u8,
    /// The first release with the mechanism that gave the table; 0 for the built-in one.
    pub mechanism: u32,
    /// The field's share of ε, in millionths.
    pub share: u32,
    /// The length of the slot in seconds; 0 for single readings.
    pub slot: u32,
    /// The output's index.
    pub output: u8,
}

/// How often one output came up, over all terminals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    /// The release whose mechanism gave the table; 0 for the built-in one.
    pub mechanism: u32,
    /// The field's share of ε.
    pub share: Share,
    /// The output's index.
    pub output: u8,
    /// The count.
    pub reports: u64,
}

/// New counts.
#[derive(Default)]
pub(super) struct Additions(BTreeMap<RowKey, Vec<(Outcome, u64)>>);

/// A task, a span, its start, and a shard.
type RowKey = (u32, u64, u64, u32);

impl Outcome {
    /// Stands for the senders of reports that had expired when format 1 was migrated.
    pub const UNKNOWN_TERMINAL: u32 = 0;
}

impl Store {
    /// Visits a task's counts for the whole minutes that cover `from..to`, in seconds since 1970, or
    /// the whole hours where the minutes have expired. Each comes with the middle of its minute, hour or
    /// day, of which none is longer than `resolution` where there is a choice.
    pub fn visit_counts(
        &self,
        task: u32,
        (from, to): (u64, u64),
        resolution: Length,
        mut visit: impl FnMut(u64, Outcome, u64) -> Result<()>,
    ) -> Result<()> {
        let of_the_times = "FROM counts WHERE task = $1 AND span = $2 AND start >= $3 AND start < $4";
        let shards = format!("SELECT DISTINCT shard {of_the_times}");
        let rows = format!("SELECT start, cells {of_the_times} AND shard = $5");
        let minutes_from = self.read(|db| meta(db, "minutes_from"))?;
        let to = to.min(1 << 40);
        let spans = |shortest: u64| {
            let longest = shortest.max(resolution.seconds().into());
            SPANS.into_iter().filter(|span| (shortest..=longest).contains(span)).collect::<Vec<_>>()
        };
        let by_hours = cover(from - from % HOUR, to.next_multiple_of(HOUR).min(minutes_from), &spans(HOUR));
        let by_minutes = cover((from - from % 60).max(minutes_from), to.next_multiple_of(60), &spans(60));

        for (span, from, to) in by_hours.into_iter().chain(by_minutes) {
            // A shard at a time bounds the memory, and no connection is held while `visit` may need one.
            for shard in self
                .read(|db| db.query(&shards, &values![task, span, from, to], |row| row.integer::<u32>(0)))?
            {
                for row in self.read(|db| db.query(&rows, &values![task, span, from, to, shard], Ok))? {
                    let middle = row.integer::<u64>(0)? + span / 2;
                    unpack(&row, 1)?
                        .into_iter()
                        .try_for_each(|(outcome, reports)| visit(middle, outcome, reports))?;
                }
            }
        }
        Ok(())
    }

    /// A field's counts over all terminals, for the times that [`Self::visit_counts`] visits.
    pub fn tallies(&self, task: u32, field: u32, times: (u64, u64)) -> Result<Vec<Tally>> {
        let mut sums = BTreeMap::<_, u64>::new();
        self.visit_counts(task, times, Length::DAY, |_, outcome, reports| {
            if u32::from(outcome.field) == field {
                *sums.entry((outcome.mechanism, outcome.share, outcome.output)).or_default() += reports;
            }
            Ok(())
        })?;
        let tally = |((mechanism, share, output), reports)| {
            let share = Share::from_millionths(share).context("a stored share is out of range")?;
            Ok(Tally { mechanism, share, output, reports })
        };
        sums.into_iter().map(tally).collect()
    }

    /// The end of the last minute, or else hour, that begins by `now` and has counts of a task.
    pub fn counted_until(&self, task: u32, now: u64) -> Result<Option<u64>> {
        let sql = "SELECT start FROM counts WHERE task = $1 AND span = $2 AND start <= $3 ORDER BY start DESC LIMIT 1";
        let end = |span: u64| {
            self.read(|db| db.first(sql, &values![task, span, now], |row| Ok(row.integer::<u64>(0)? + span)))
        };
        end(60)?.map_or_else(|| end(HOUR), |end| Ok(Some(end)))
    }

    /// The ε of the values that a terminal has reported, for each UTC day from `from` on that has any.
    pub fn spending(&self, terminal: u32, tasks: &[u32], from: u64) -> Result<BTreeMap<u64, f64>> {
        let sql =
            "SELECT start, cells FROM counts WHERE task = $1 AND span = $2 AND shard = $3 AND start >= $4";
        let mut millionths = BTreeMap::<u64, u64>::new();
        for &task in tasks {
            let of_its_shard = values![task, SPANS[0], terminal / TERMINALS_PER_SHARD, from];
            for row in self.read(|db| db.query(sql, &of_its_shard, Ok))? {
                for (outcome, reports) in
                    unpack(&row, 1)?.into_iter().filter(|cell| cell.0.terminal == terminal)
                {
                    *millionths.entry(row.integer(0)?).or_default() += u64::from(outcome.share) * reports;
                }
            }
        }
        Ok(millionths.into_iter().map(|(day, sum)| (day, (sum as f64 / 1e3).round() / 1e3)).collect())
    }

    /// How many of a task's reports had each ε, since it began.
    pub fn usage(&self, task: u32) -> Result<BTreeMap<Epsilon, u64>> {
        let read = |row: Row| {
            let epsilon = Epsilon::from_step(row.integer(0)?).context("a stored ε is off the ladder")?;
            Ok((epsilon, row.integer(1)?))
        };
        let usage = self
            .read(|db| db.query("SELECT step, reports FROM usage WHERE task = $1", &values![task], read))?;
        Ok(usage.into_iter().collect())
    }
}

impl Additions {
    /// Counts reports under the day, hour or minute of `time`, for each of `spans`.
    pub fn add(&mut self, task: u32, time: u64, spans: &[u64], outcome: Outcome, reports: u64) {
        for &span in spans {
            let key = (task, span, time - time % span, outcome.terminal / TERMINALS_PER_SHARD);
            self.0.entry(key).or_default().push((outcome, reports));
        }
    }

    pub fn write(self, db: &mut Connection) -> Result<()> {
        let touched: BTreeSet<_> = self.0.keys().map(|&(task, span, start, _)| (task, span, start)).collect();
        insert(db, self.0.into_iter())?;
        for (task, span, start) in touched {
            if span >= HOUR {
                merge_small_rows(db, task, span, start)?;
            }
            merge_full_levels(db, task, span, start)?;
        }
        Ok(())
    }
}

/// One of the numbers in the table `meta`.
pub(super) fn meta(db: &mut Connection, key: &str) -> Result<u64> {
    let value = db.first("SELECT value FROM meta WHERE key = $1", &values![key], |row| row.integer(0))?;
    value.with_context(|| format!("the database has no `{key}`"))
}

const OF_ONE_TIME: &str = "FROM counts WHERE task = $1 AND span = $2 AND start = $3";

fn merge_small_rows(db: &mut Connection, task: u32, span: u64, start: u64) -> Result<()> {
    let small =
        format!("SELECT shard {OF_ONE_TIME} GROUP BY shard HAVING COUNT(*) > 1 AND SUM(LENGTH(cells)) <= $4");
    let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 RETURNING cells");
    // Not as one statement: in a new table, PostgreSQL would look for the small shards anew for each row.
    let mut merged = Vec::new();
    for shard in db.query(&small, &values![task, span, start, SMALL_BYTES], |row| row.integer::<u32>(0))? {
        let cells = db.query(&take, &values![task, span, start, shard], |row| unpack(&row, 0))?;
        merged.push(((task, span, start, shard), cells.concat()));
    }
    insert(db, merged.into_iter())
}

fn insert(db: &mut Connection, rows: impl Iterator<Item = (RowKey, Vec<(Outcome, u64)>)>) -> Result<()> {
    let rows = rows.map(|((task, span, start, shard), cells)| {
        Ok(values![task, span, start, shard, 0_u32, pack(cells)?])
    });
    db.many("INSERT INTO counts VALUES {}", &rows.collect::<Result<Vec<_>>>()?, |_| Ok(())).map(drop)
}

fn merge_full_levels(db: &mut Connection, task: u32, span: u64, start: u64) -> Result<()> {
    let find = format!("SELECT shard, level {OF_ONE_TIME} GROUP BY shard, level HAVING COUNT(*) >= $4");
    let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 AND level = $5 RETURNING cells");
    let full: Vec<(u32, u32)> = db.query(&find, &values![task, span, start, ROWS_PER_LEVEL], |row| {
        Ok((row.integer(0)?, row.integer(1)?))
    })?;
    for (shard, level) in full {
        let cells =
            db.query(&take, &values![task, span, start, shard, level], |row| unpack(&row, 0))?.concat();
        let merged = values![task, span, start, shard, level + 1, pack(cells)?];
        db.execute("INSERT INTO counts VALUES ($1, $2, $3, $4, $5, $6)", &merged)?;
    }
    Ok(())
}

fn pack(mut cells: Vec<(Outcome, u64)>) -> Result<Vec<u8>> {
    cells.sort_unstable_by_key(|&(outcome, _)| outcome);
    let summed =
        cells.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.iter().map(|cell| cell.1).sum()));
    Ok(postcard::to_stdvec(&summed.collect::<Vec<(Outcome, u64)>>())?)
}

fn unpack(row: &Row, column: usize) -> Result<Vec<(Outcome, u64)>> {
    postcard::from_bytes(row.bytes(column)?).context("stored counts are damaged")
}

/// Splits `from..to` into as few (span, from, to) pieces as the spans allow.
fn cover(from: u64, to: u64, spans: &[u64]) -> Vec<(u64, u64, u64)> {
    let Some((&span, finer)) = spans.split_first().filter(|_| from < to) else { return Vec::new() };
    let start = from.next_multiple_of(span);
    let end = to - to % span;
    if start >= end {
        cover(from, to, finer)
    } else {
        [cover(from, start, finer), vec![(span, start, end)], cover(end, to, finer)].concat()
    }
}
