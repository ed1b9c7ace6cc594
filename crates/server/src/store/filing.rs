//! Keeps the counts up with the stored reports.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, hash_map::Entry},
    ops::RangeInclusive,
};

use alpine_protocol::internal::{Report, Task};
use anyhow::Result;

use super::{
    Document, Session, Store,
    counts::{Additions, HOUR, SPANS},
    rows::values,
};
use crate::internal::records::{Outcome, Release, StoredReport};

pub(super) const BATCH: u32 = 50_000;

/// Looks up the task and the release of each report once.
#[derive(Default)]
pub(super) struct Filer {
    tasks: HashMap<u32, Option<Task>>,
    releases: HashMap<u32, Option<Release>>,
}

impl Store {
    /// Adds the newly stored reports to the counts. Any replica may call it at any time. A report
    /// that names no known task or release counts for nothing.
    pub fn count(&self) -> Result<()> {
        let waiting = "SELECT id FROM reports WHERE id > (SELECT value FROM meta WHERE key = 'counted') ORDER BY id LIMIT 1";
        if self.read(|db| db.first::<()>(waiting, &[]))?.is_none() {
            return Ok(());
        }
        let settled = self.read(Session::last_settled_id)?;
        while self.note(|db| count_batch(db, settled))? {}
        Ok(())
    }

    /// The id of the last report that is counted.
    pub fn last_counted(&self) -> Result<u64> {
        self.read(|db| db.meta("counted"))
    }

    /// Each task and hour that the reports with ids from `after + 1` to `last` count under. With no `after`,
    /// those of all reports, expired ones too.
    pub fn hours_touched(&self, after: Option<u64>, last: u64) -> Result<BTreeSet<(u32, u64)>> {
        let Some(mut done) = after else {
            let sql = "SELECT DISTINCT task, start FROM counts WHERE span = $1";
            return self.read(|db| db.query(sql, &values![HOUR])).map(BTreeSet::from_iter);
        };
        let mut filer = Filer::default();
        let mut hours = BTreeSet::new();
        while done < last {
            done = self.read(|db| {
                let batch = db.report_batch(done, last, BATCH)?;
                for stored in &batch {
                    hours.extend(
                        filer.file(db, stored)?.map(|(time, _)| (stored.report.task, time - time % HOUR)),
                    );
                }
                Ok(batch.last().map_or(last, |stored| stored.id))
            })?;
        }
        Ok(hours)
    }
}

impl Session {
    /// Adds `seconds` to the arrival of the reports and statuses that came at `times`. Returns how many reports then count at
    /// another time.
    pub fn postpone_arrivals(&mut self, times: RangeInclusive<u64>, seconds: u64) -> Result<usize> {
        self.on_postgres("LOCK TABLE usage IN EXCLUSIVE MODE")?;
        let (from, to) = (*times.start(), *times.end());
        let first = "SELECT id FROM reports WHERE received BETWEEN $1 AND $2 ORDER BY id LIMIT 1";
        let counted = self.meta("counted")?;
        let mut done = self.first(first, &values![from, to])?.map_or(counted, |first: u64| first - 1);
        let (mut filer, mut moved) = (Filer::default(), 0);
        while done < counted {
            let batch = self.report_batch(done, counted, BATCH)?;
            done = batch.last().map_or(counted, |last| last.id);
            let (mut wrong, mut right) = (Additions::default(), Additions::default());
            for mut stored in batch.into_iter().filter(|stored| times.contains(&stored.received)) {
                let before = filer.file(self, &stored)?;
                stored.received += seconds;
                let Some(((old, outcomes), (new, _))) =
                    before.zip(filer.file(self, &stored)?).filter(|(old, new)| old.0 != new.0)
                else {
                    continue;
                };
                for outcome in outcomes {
                    wrong.add(stored.report.task, old, &SPANS, outcome, 1);
                    right.add(stored.report.task, new, &SPANS, outcome, 1);
                }
                moved += 1;
            }
            wrong.take_back(self)?;
            right.write(self)?;
        }
        self.lock_identities()?;
        for (table, column) in
            [("reports", "received"), ("progress", "last_time"), ("terminals", "status_time")]
        {
            self.execute(
                &format!("UPDATE {table} SET {column} = {column} + $1 WHERE {column} BETWEEN $2 AND $3"),
                &values![seconds, from, to],
            )?;
        }
        Ok(moved)
    }
}

impl Filer {
    pub(super) fn file(
        &mut self,
        db: &mut Session,
        stored: &StoredReport,
    ) -> Result<Option<(u64, Vec<Outcome>)>> {
        let mechanism = match stored.report.release {
            0 => Some(0),
            release => cached(db, &mut self.releases, release)?.map(|release| release.mechanism),
        };
        let task = cached(db, &mut self.tasks, stored.report.task)?;
        Ok(task.zip(mechanism).and_then(|(task, mechanism)| stored.file(task, mechanism)))
    }
}

/// Adds to the number of reports of each task and step of ε.
pub(super) fn add_usage(db: &mut Session, usage: BTreeMap<(u32, u8), i64>) -> Result<()> {
    let sql = "INSERT INTO usage VALUES {} ON CONFLICT (task, step) DO UPDATE SET reports = usage.reports + excluded.reports";
    let rows: Vec<_> = usage.into_iter().map(|((task, step), count)| values![task, step, count]).collect();
    db.execute_many(sql, &rows)
}

/// Returns whether more reports may wait.
fn count_batch(db: &mut Session, settled: u64) -> Result<bool> {
    db.on_postgres("LOCK TABLE usage IN EXCLUSIVE MODE")?;
    let counted = db.meta("counted")?;
    let batch = db.report_batch(counted, settled, BATCH)?;
    let Some(last) = batch.last() else { return Ok(false) };
    let mut filer = Filer::default();
    let mut additions = Additions::default();
    let mut usage = BTreeMap::new();
    for stored in &batch {
        if let Some((time, outcomes)) = filer.file(db, stored)? {
            let Report { task, epsilon, .. } = stored.report;
            outcomes.into_iter().for_each(|outcome| additions.add(task, time, &SPANS, outcome, 1));
            if stored.report.sharded.is_none() {
                *usage.entry((task, epsilon.step())).or_default() += 1;
            }
        }
    }
    additions.write(db)?;
    add_usage(db, usage)?;
    db.raise_meta("counted", last.id)?;
    Ok(batch.len() == BATCH as usize)
}

fn cached<'a, D: Document>(
    db: &mut Session,
    cache: &'a mut HashMap<u32, Option<D>>,
    id: u32,
) -> Result<Option<&'a D>> {
    let document = match cache.entry(id) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(unknown) => unknown.insert(db.get(id)?),
    };
    Ok(document.as_ref())
}
