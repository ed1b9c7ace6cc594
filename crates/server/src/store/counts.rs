//! Counts of each terminal's outputs, from which estimates are made without reading a report.

use std::collections::{BTreeMap, BTreeSet};

use alpine_protocol::{Epsilon, Length};
use anyhow::{Context, Result};

use super::{Session, Store, cells::Counts, rows::values};
use crate::internal::records::{Outcome, TerminalId};

/// The lengths of time that are counted by, longest first.
pub(super) const SPANS: [u64; 3] = [86_400, HOUR, 60];
pub(super) const HOUR: u64 = 3600;
pub(super) const TERMINALS_PER_SHARD: u32 = 512;
const ROWS_PER_LEVEL: u32 = 16;
/// The rows of one shard and one time become one at once while they are this small together. Under a budget
/// they always are, and a long series then reads few rows.
const SMALL_BYTES: u32 = 3072;

#[derive(Default)]
pub(super) struct Additions(BTreeMap<RowKey, Vec<(Outcome, u64)>>);

/// A task, a span, its start, and a shard.
type RowKey = (u32, u64, u64, u32);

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
        let minutes_from = self.read(|db| db.meta("minutes_from"))?;
        let to = to.min(1 << 40);
        let spans = |shortest: u64| {
            let longest = shortest.max(resolution.seconds().into());
            SPANS.into_iter().filter(|span| (shortest..=longest).contains(span)).collect::<Vec<_>>()
        };
        let by_hours = cover(from - from % HOUR, to.next_multiple_of(HOUR).min(minutes_from), &spans(HOUR));
        let by_minutes = cover((from - from % 60).max(minutes_from), to.next_multiple_of(60), &spans(60));

        for (span, from, to) in by_hours.into_iter().chain(by_minutes) {
            // A shard at a time bounds the memory, and no connection is held while `visit` may need one.
            for shard in self.read(|db| db.query::<u32>(&shards, &values![task, span, from, to]))? {
                let of_the_shard = values![task, span, from, to, shard];
                for (start, Counts(counts)) in self.read(|db| db.query::<(u64, _)>(&rows, &of_the_shard))? {
                    counts
                        .into_iter()
                        .try_for_each(|(outcome, reports)| visit(start + span / 2, outcome, reports))?;
                }
            }
        }
        Ok(())
    }

    /// The end of the last minute, or else hour, that begins by `now` and has counts of a task.
    pub fn counted_until(&self, task: u32, now: u64) -> Result<Option<u64>> {
        let sql = "SELECT start FROM counts WHERE task = $1 AND span = $2 AND start <= $3 ORDER BY start DESC LIMIT 1";
        let end = |span: u64| {
            anyhow::Ok(
                self.read(|db| db.first(sql, &values![task, span, now]))?.map(|start: u64| start + span),
            )
        };
        end(60)?.map_or_else(|| end(HOUR), |end| Ok(Some(end)))
    }

    /// The ε of the values that a terminal has reported, for each UTC day from `from` on that has any.
    pub fn spending(
        &self,
        TerminalId(terminal): TerminalId,
        tasks: &[u32],
        from: u64,
    ) -> Result<BTreeMap<u64, f64>> {
        let sql =
            "SELECT start, cells FROM counts WHERE task = $1 AND span = $2 AND shard = $3 AND start >= $4";
        let mut millionths = BTreeMap::<u64, u64>::new();
        for &task in tasks {
            let of_its_shard = values![task, SPANS[0], terminal / TERMINALS_PER_SHARD, from];
            for (day, Counts(counts)) in self.read(|db| db.query(sql, &of_its_shard))? {
                for (outcome, reports) in
                    counts.into_iter().filter(|(outcome, _)| outcome.terminal == terminal)
                {
                    *millionths.entry(day).or_default() += u64::from(outcome.share) * reports;
                }
            }
        }
        Ok(millionths.into_iter().map(|(day, sum)| (day, (sum as f64 / 1e3).round() / 1e3)).collect())
    }

    /// How many of a task's reports had each ε, since it began.
    pub fn usage(&self, task: u32) -> Result<BTreeMap<Epsilon, u64>> {
        let usage =
            self.read(|db| db.query("SELECT step, reports FROM usage WHERE task = $1", &values![task]))?;
        let on_the_ladder = |(step, reports)| Some((Epsilon::from_step(step)?, reports));
        usage.into_iter().map(on_the_ladder).collect::<Option<_>>().context("a stored ε is off the ladder")
    }
}

impl Additions {
    /// Counts reports under the day, hour or minute of `time`, for each of `spans`.
    pub(super) fn add(&mut self, task: u32, time: u64, spans: &[u64], outcome: Outcome, reports: u64) {
        for &span in spans {
            let key = (task, span, time - time % span, outcome.terminal / TERMINALS_PER_SHARD);
            self.0.entry(key).or_default().push((outcome, reports));
        }
    }

    /// Takes these out of the counts that they were added to.
    pub(super) fn take_back(self, db: &mut Session) -> Result<()> {
        let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 RETURNING cells");
        for (key @ (task, span, start, shard), wrong) in self.0 {
            let mut left = BTreeMap::<_, u64>::new();
            for (outcome, reports) in
                db.query_map(&take, &values![task, span, start, shard], |Counts(counts)| counts)?.concat()
            {
                *left.entry(outcome).or_default() += reports;
            }
            for (outcome, reports) in wrong {
                left.entry(outcome).and_modify(|left| *left = left.saturating_sub(reports));
            }
            left.retain(|_, reports| *reports > 0);
            insert(db, (!left.is_empty()).then(|| (key, Vec::from_iter(left))).into_iter())?;
        }
        Ok(())
    }

    pub(super) fn write(self, db: &mut Session) -> Result<()> {
        let touched: BTreeSet<_> = self.0.keys().map(|&(task, span, start, _)| (task, span, start)).collect();
        insert(db, self.0.into_iter())?;
        for (task, span, start) in touched {
            merge_small_rows(db, task, span, start)?;
            merge_full_levels(db, task, span, start)?;
        }
        Ok(())
    }
}

/// Takes a terminal out of all counts.
pub(super) fn forget(db: &mut Session, TerminalId(terminal): TerminalId) -> Result<()> {
    let shard = terminal / TERMINALS_PER_SHARD;
    let times = "SELECT DISTINCT task, span, start FROM counts WHERE shard = $1";
    let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 RETURNING level, cells");
    for (task, span, start) in db.query::<(u32, u64, u64)>(times, &values![shard])? {
        for (level, Counts(mut cells)) in db.query::<(u32, _)>(&take, &values![task, span, start, shard])? {
            cells.retain(|(outcome, _)| outcome.terminal != terminal);
            if !cells.is_empty() {
                db.execute(INSERT_ONE, &values![task, span, start, shard, level, Counts(cells).encode()?])?;
            }
        }
    }
    Ok(())
}

const INSERT_ONE: &str = "INSERT INTO counts VALUES ($1, $2, $3, $4, $5, $6)";
const OF_ONE_TIME: &str = "FROM counts WHERE task = $1 AND span = $2 AND start = $3";

fn merge_small_rows(db: &mut Session, task: u32, span: u64, start: u64) -> Result<()> {
    let small =
        format!("SELECT shard {OF_ONE_TIME} GROUP BY shard HAVING COUNT(*) > 1 AND SUM(LENGTH(cells)) <= $4");
    let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 RETURNING cells");
    // Not as one statement: in a new table, PostgreSQL would look for the small shards anew for each row.
    let mut merged = Vec::new();
    for shard in db.query::<u32>(&small, &values![task, span, start, SMALL_BYTES])? {
        let cells = db.query_map(&take, &values![task, span, start, shard], |Counts(counts)| counts)?;
        merged.push(((task, span, start, shard), cells.concat()));
    }
    insert(db, merged.into_iter())
}

fn insert(db: &mut Session, rows: impl Iterator<Item = (RowKey, Vec<(Outcome, u64)>)>) -> Result<()> {
    let rows = rows.map(|((task, span, start, shard), cells)| {
        Ok(values![task, span, start, shard, 0_u32, Counts(cells).encode()?])
    });
    db.execute_many("INSERT INTO counts VALUES {}", &rows.collect::<Result<Vec<_>>>()?)
}

fn merge_full_levels(db: &mut Session, task: u32, span: u64, start: u64) -> Result<()> {
    let find = format!("SELECT shard, level {OF_ONE_TIME} GROUP BY shard, level HAVING COUNT(*) >= $4");
    let take = format!("DELETE {OF_ONE_TIME} AND shard = $4 AND level = $5 RETURNING cells");
    for (shard, level) in db.query::<(u32, u32)>(&find, &values![task, span, start, ROWS_PER_LEVEL])? {
        let cells =
            db.query_map(&take, &values![task, span, start, shard, level], |Counts(counts)| counts)?.concat();
        let merged = values![task, span, start, shard, level + 1, Counts(cells).encode()?];
        db.execute(INSERT_ONE, &merged)?;
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::{records::Draw, store::testing::on_each_database};

    #[test]
    fn small_rows_merge_at_once_and_large_ones_by_sixteens() {
        on_each_database("levels", |store, _| {
            for (task, outputs, levels) in [(1, 1, vec![0]), (2, 4, vec![0, 0, 1])] {
                for _ in 0..18 {
                    let mut additions = Additions::default();
                    for (terminal, output) in
                        (0..TERMINALS_PER_SHARD).flat_map(|t| (0..outputs).map(move |o| (t, o)))
                    {
                        let draw = Draw::Plain(output);
                        let outcome = Outcome {
                            terminal,
                            field: 0,
                            mechanism: 0,
                            share: 1,
                            slot: 0,
                            chance: None,
                            draw,
                        };
                        additions.add(task, 0, &SPANS[..1], outcome, 1);
                    }
                    store.note(|db| additions.write(db)).unwrap();
                }
                let found = store
                    .select_numbers(&format!("SELECT level FROM counts WHERE task = {task} ORDER BY level"));
                assert_eq!(found.unwrap().into_iter().flatten().collect::<Vec<_>>(), levels);
                let mut total = 0;
                let add = |_, _, reports| {
                    total += reports;
                    Ok(())
                };
                store.visit_counts(task, (0, SPANS[0]), Length::DAY, add).unwrap();
                assert_eq!(total, 18 * u64::from(outputs) * u64::from(TERMINALS_PER_SHARD));
            }
        });
    }
}
