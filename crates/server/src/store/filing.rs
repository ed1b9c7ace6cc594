//! Files stored reports in the counts: under which time, and by which table.

use std::collections::{BTreeMap, BTreeSet, HashMap, hash_map::Entry};

use alpine_protocol::{Field, Length, Report, Split, Timing};
use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    Document, Outcome, Session, Store,
    counts::{Additions, HOUR, SPANS, meta},
    reports::{last_settled_id, read_report},
    sql::{Connection, values},
};

const REPORTS_PER_TRANSACTION: u32 = 50_000;
/// How far a terminal's clock may be off before the time of arrival counts instead.
const CLOCK_TOLERANCE: u64 = 3600;
/// A clock that says less than this, the start of 2020, was never set.
const EARLIEST_CLOCK: u64 = 1_577_836_800;

/// A stored report.
pub(super) struct Stored {
    pub id: u64,
    pub terminal: u32,
    pub received: u64,
    pub report: Report,
    pub timing: Timing,
}

/// Looks up the task and the release of each report once.
#[derive(Default)]
pub(super) struct Filer {
    tasks: HashMap<u32, Option<FiledTask>>,
    releases: HashMap<u32, Option<FiledRelease>>,
}

/// What filing needs of a stored task.
#[derive(Serialize, Deserialize)]
struct FiledTask {
    fields: Vec<Field>,
    split: Split,
    created: u64,
}

impl Document for FiledTask {
    const KIND: &'static str = "task";
}

/// What filing needs of a stored release.
#[derive(Serialize, Deserialize)]
struct FiledRelease {
    mechanism: u32,
}

impl Document for FiledRelease {
    const KIND: &'static str = "release";
}

impl Store {
    /// Adds the newly stored reports to the counts. Any replica may call it at any time. A report
    /// that names no known task or release counts for nothing.
    pub fn count(&self) -> Result<()> {
        let waiting = "SELECT id FROM reports WHERE id > (SELECT value FROM meta WHERE key = 'counted') ORDER BY id LIMIT 1";
        if self.read(|db| db.first(waiting, &[], |_| Ok(())))?.is_none() {
            return Ok(());
        }
        let settled = self.read(last_settled_id)?;
        while self.write(|db| count_batch(db, settled))? {}
        Ok(())
    }

    /// The id of the last report that is counted.
    pub fn last_counted(&self) -> Result<u64> {
        self.read(|db| meta(db, "counted"))
    }

    /// Each task and hour that the reports with ids from `after + 1` to `last` count under. With no `after`,
    /// those of all reports, expired ones too.
    pub fn hours_touched(&self, after: Option<u64>, last: u64) -> Result<BTreeSet<(u32, u64)>> {
        let Some(mut done) = after else {
            let sql = "SELECT DISTINCT task, start FROM counts WHERE span = $1";
            let all =
                self.read(|db| db.query(sql, &values![HOUR], |row| Ok((row.integer(0)?, row.integer(1)?))))?;
            return Ok(all.into_iter().collect());
        };
        let mut filer = Filer::default();
        let mut hours = BTreeSet::new();
        while done < last {
            done = self.read(|db| {
                let batch = Stored::batch(db, done, last as i64)?;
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

impl Filer {
    /// The time that a report counts at, and an outcome for each of its fields.
    pub fn file(&mut self, db: &mut Connection, stored: &Stored) -> Result<Option<(u64, Vec<Outcome>)>> {
        let Stored { terminal, report, timing, .. } = stored;
        let mechanism = match report.release {
            0 => Some(0),
            release => cached(db, &mut self.releases, release)?.map(|release| release.mechanism),
        };
        let task = cached(db, &mut self.tasks, report.task)?;
        let task = task.filter(|task| report.fields().all(|(field, _)| field < task.fields.len()));
        Ok(mechanism.zip(task).map(|(mechanism, task)| {
            let outcomes = task.split.shares(report).map(|(field, share, output)| Outcome {
                terminal: *terminal,
                field: field as u8,
                mechanism,
                share: share.millionths(),
                slot: timing.slot.map_or(0, Length::seconds),
                output,
            });
            (stored.time(task.created), outcomes.collect())
        }))
    }
}

impl Stored {
    /// The next reports with ids from `after + 1` to `last`.
    pub fn batch(db: &mut Connection, after: u64, last: i64) -> Result<Vec<Self>> {
        let sql = "SELECT id, terminal, received, report, task FROM reports \
                   WHERE id > $1 AND id <= $2 ORDER BY id LIMIT $3";
        db.query(sql, &values![after, last, REPORTS_PER_TRANSACTION], |row| {
            let (report, timing) = read_report(&row, 3)?;
            Ok(Self {
                id: row.integer(0)?,
                terminal: row.integer(1)?,
                received: row.integer(2)?,
                report,
                timing,
            })
        })
    }

    /// The middle of its slot, however late it came. Only a clock that cannot be right gives way to
    /// the time of arrival.
    fn time(&self, task_created: u64) -> u64 {
        let Timing { slot, recorded } = self.timing;
        let half_slot = u64::from(slot.map_or(0, Length::seconds) / 2);
        let own = u64::from(self.report.time) + half_slot;
        let earliest =
            if slot.is_some() { EARLIEST_CLOCK } else { task_created.saturating_sub(CLOCK_TOLERANCE) };
        let is_plausible = (earliest..=self.received + CLOCK_TOLERANCE).contains(&own);
        if recorded || is_plausible { own } else { self.received.saturating_sub(half_slot) }
    }
}

/// Adds to the number of reports of each task and step of ε.
pub(super) fn add_usage(db: &mut Connection, usage: BTreeMap<(u32, u8), u64>) -> Result<()> {
    let sql = "INSERT INTO usage VALUES {} ON CONFLICT (task, step) DO UPDATE SET reports = usage.reports + excluded.reports";
    let rows: Vec<_> = usage.into_iter().map(|((task, step), count)| values![task, step, count]).collect();
    db.many(sql, &rows, |_| Ok(())).map(drop)
}

/// Returns whether more reports may wait.
fn count_batch(db: &mut Connection, settled: i64) -> Result<bool> {
    if db.is_postgres() {
        db.script("LOCK TABLE usage IN EXCLUSIVE MODE")?;
    }
    let counted = meta(db, "counted")?;
    let batch = Stored::batch(db, counted, settled)?;
    let Some(last) = batch.last() else { return Ok(false) };
    let mut filer = Filer::default();
    let mut additions = Additions::default();
    let mut usage = BTreeMap::new();
    for stored in &batch {
        if let Some((time, outcomes)) = filer.file(db, stored)? {
            let Report { task, epsilon, .. } = stored.report;
            outcomes.into_iter().for_each(|outcome| additions.add(task, time, &SPANS, outcome, 1));
            *usage.entry((task, epsilon.step())).or_default() += 1;
        }
    }
    additions.write(db)?;
    add_usage(db, usage)?;
    db.execute("UPDATE meta SET value = $1 WHERE key = 'counted'", &values![last.id])?;
    Ok(batch.len() == REPORTS_PER_TRANSACTION as usize)
}

fn cached<'a, D: Document>(
    db: &mut Connection,
    cache: &'a mut HashMap<u32, Option<D>>,
    id: u32,
) -> Result<Option<&'a D>> {
    let document = match cache.entry(id) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(unknown) => unknown.insert(Session(db).get(id)?),
    };
    Ok(document.as_ref())
}
