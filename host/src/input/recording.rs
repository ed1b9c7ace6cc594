//! Rows with times of their own. Slots need them oldest first, and many exports have them otherwise.

use std::collections::VecDeque;

use alpine_privacy::unix_time;
use alpine_readings::{Table, Times};
use anyhow::{Result, ensure};

/// How many rows of a file show whether it is in order.
const LOOK_AHEAD: usize = 10_000;
/// The most values that are held to be sorted.
const MAX_SORTED_VALUES: usize = 2_000_000;
/// A row that is older than this many seconds is no live stream's, so the next will not be long.
const LIVE: i64 = 3600;
/// The seconds by which a row must be off to be a stray.
const FAR: u64 = 2 * 86_400;

pub(super) struct Recording {
    pub table: Table,
    times: Times,
    /// How to see whether it must be sorted, until that is done.
    check: Option<Check>,
    ahead: VecDeque<Row>,
    /// The current row's columns, if it was read ahead: whether each is mentioned.
    mentioned: Option<Vec<bool>>,
    has_ended: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    File,
    /// Only while its times fall, since a row that is held back is not reported.
    Stream,
}

struct Row {
    time: i64,
    /// Rows that stand together and have one time have one number.
    run: u32,
    cells: Box<[(Option<f64>, bool)]>,
}

impl Recording {
    pub(super) fn new(table: Table, times: Times, check: Option<Check>) -> Self {
        Self { table, times, check, ahead: VecDeque::new(), mentioned: None, has_ended: false }
    }

    /// Reads the next row, and gives its time; `None` at the end.
    pub(super) fn read(&mut self, cells: &mut Vec<Option<f64>>) -> Result<Option<i64>> {
        if let Some(check) = self.check.take() {
            self.put_in_order(check)?;
        }
        let row = self.ahead.pop_front();
        self.mentioned =
            row.as_ref().map(|row| row.cells.iter().map(|&(_, is_mentioned)| is_mentioned).collect());
        let Some(row) = row else { return self.read_on(cells) };
        cells.clear();
        cells.extend(row.cells.iter().map(|&(value, _)| value));
        Ok(Some(row.time))
    }

    /// Whether the current row speaks of a column, if only to say that it has no value.
    pub(super) fn mentions(&self, column: usize) -> bool {
        self.mentioned
            .as_ref()
            .map_or_else(|| self.table.picker().mentions(column), |mentioned| mentioned[column])
    }

    fn read_on(&mut self, cells: &mut Vec<Option<f64>>) -> Result<Option<i64>> {
        if self.has_ended {
            return Ok(None);
        }
        let was_said = self.times.assumed_utc();
        let time = self.table.read_timed(cells, &mut self.times)?;
        if self.times.assumed_utc() && !was_said {
            tracing::info!("the times name no zone, so they are read as UTC; --time-zone says otherwise");
        }
        self.has_ended = time.is_none();
        Ok(time)
    }

    /// Holds one more row. `false` at the end.
    fn read_ahead(&mut self) -> Result<bool> {
        let mut cells = Vec::new();
        let Some(time) = self.read_on(&mut cells)? else { return Ok(false) };
        let run = self.ahead.back().map_or(0, |last| last.run + u32::from(last.time != time));
        let cells = cells
            .into_iter()
            .enumerate()
            .map(|(column, value)| (value, self.table.picker().mentions(column)));
        self.ahead.push_back(Row { time, run, cells: cells.collect() });
        Ok(true)
    }

    fn put_in_order(&mut self, check: Check) -> Result<()> {
        let mut times: Vec<i64> = Vec::new();
        let may_wait = |times: &[i64]| match times {
            _ if check == Check::File => true,
            [] => true,
            [only] => *only < unix_time() as i64 - LIVE,
            [.., before, last] => last < before,
        };
        while self.ahead.len() < LOOK_AHEAD && may_wait(&times) && self.read_ahead()? {
            times.extend(self.ahead.back().map(|row| row.time).filter(|time| times.last() != Some(time)));
        }
        let falls = times.windows(2).filter(|pair| pair[1] < pair[0]).count();
        let is_newest_first = 2 * falls > times.len().saturating_sub(1);
        // One row alone that is out of place is a stray, which sorting would make believable.
        let goes_back = |four: &[i64]| four[2].max(four[3]) < four[0].min(four[1]);
        let turns: Vec<_> = times.windows(4).enumerate().filter(|(_, four)| goes_back(four)).collect();
        let is_mixed = match turns[..] {
            [] => false,
            // Two stretches that lie far apart are read as they come, so that the time between is not reported.
            [(place, _)] => times[place + 2..].iter().any(|&time| time + FAR as i64 >= times[0]),
            _ => true,
        };
        if !is_newest_first && (check == Check::Stream || !is_mixed) {
            return Ok(());
        }

        let limit = MAX_SORTED_VALUES / self.ahead[0].cells.len().max(1);
        while self.ahead.len() <= limit && self.read_ahead()? {}
        ensure!(
            self.has_ended || !is_newest_first,
            "{} has its newest row first, and more than the {limit} rows that can be sorted; sort it, or cut it in parts",
            self.table.name()
        );
        tracing::info!("{} is not in the order of its times, so it is sorted", self.table.name());
        self.drop_strays();
        self.sort(is_newest_first);
        Ok(())
    }

    /// Leaves out each row that is far from both its neighbours, while those are still known.
    fn drop_strays(&mut self) {
        let mut runs: Vec<_> = self.ahead.iter().map(|row| (row.run, row.time)).collect();
        runs.dedup();
        let is_stray = |&&[(_, before), (_, time), (_, after)]: &&[(u32, i64); 3]| {
            time.abs_diff(before).min(time.abs_diff(after)) > before.abs_diff(after).max(FAR)
        };
        let strays: Vec<_> = runs.array_windows().filter(is_stray).map(|[_, (run, _), _]| *run).collect();
        let before = self.ahead.len();
        self.ahead.retain(|row| strays.binary_search(&row.run).is_err());
        if self.ahead.len() < before {
            tracing::warn!(
                "{} rows are skipped because their times are far from their neighbours'",
                before - self.ahead.len()
            );
        }
    }

    /// Leaves out what is there twice, as it is where two downloads overlap.
    fn sort(&mut self, is_newest_first: bool) {
        let mut rows = Vec::from(std::mem::take(&mut self.ahead));
        if is_newest_first {
            rows.reverse();
        }
        rows.sort_by_key(|row| row.time);
        let mut repeats = Vec::new();
        for of_a_time in rows.chunk_by(|a, b| a.time == b.time) {
            let mut runs = of_a_time.chunk_by(|a, b| a.run == b.run);
            let first = runs.next().unwrap_or_default();
            let is_repeat =
                |run: &&[Row]| run.iter().map(|row| &row.cells).eq(first.iter().map(|row| &row.cells));
            repeats.extend(runs.filter(is_repeat).map(|run| run[0].run));
        }
        repeats.sort_unstable();
        let before = rows.len();
        rows.retain(|row| repeats.binary_search(&row.run).is_err());
        if rows.len() < before {
            tracing::warn!(
                "{} rows are skipped because {} has them twice",
                before - rows.len(),
                self.table.name()
            );
        }
        self.ahead = rows.into();
    }
}
