//! Counts of (ε, output) pairs, from which estimates are made without reading a report.

use std::collections::{BTreeMap, HashMap, hash_map::Entry};

use alpine_protocol::{Epsilon, Field, Report, Share, Split};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Document, Session, Store, sql::values};

/// The lengths of time that are counted by, longest first.
const SPANS: [u64; 3] = [86_400, 3600, 60];
const BATCHES_PER_TRANSACTION: u32 = 200;
/// How far a terminal's clock may be off before the time of arrival counts instead.
const CLOCK_TOLERANCE: u64 = 3600;

/// How often one output came up.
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

/// What counting needs of a stored task.
#[derive(Serialize, Deserialize)]
struct CountedTask {
    fields: Vec<Field>,
    split: Split,
    created: u64,
}

impl Document for CountedTask {
    const KIND: &'static str = "task";
}

/// What counting needs of a stored release.
#[derive(Serialize, Deserialize)]
struct CountedRelease {
    mechanism: u32,
}

impl Document for CountedRelease {
    const KIND: &'static str = "release";
}

impl Store {
    /// Adds the newly stored reports to the counts. Any replica may call it at any time. A report
    /// that names no known task or release counts for nothing.
    pub fn count(&self) -> Result<()> {
        let waiting = || self.read(|db| db.first("SELECT id FROM uncounted LIMIT 1", &[], |_| Ok(())));
        while waiting()?.is_some() && self.write(|db| count_batches(&mut Session(db)))? {}
        Ok(())
    }

    /// A field's counts for the whole minutes that cover `from..to`, in seconds since 1970.
    pub fn tallies(&self, task: u32, field: u32, (from, to): (u64, u64)) -> Result<Vec<Tally>> {
        let sql = "SELECT mechanism, share, output, CAST(SUM(reports) AS BIGINT) FROM tallies \
                   WHERE task = $1 AND field = $2 AND span = $3 AND start >= $4 AND start < $5 GROUP BY mechanism, share, output";
        let mut tallies = Vec::new();
        for (span, from, to) in cover(from - from % 60, to.min(1 << 40).next_multiple_of(60), &SPANS) {
            tallies.extend(self.read(|db| {
                db.query(sql, &values![task, field, span, from, to], |row| {
                    let share =
                        Share::from_millionths(row.integer(1)?).context("a stored share is out of range")?;
                    Ok(Tally {
                        mechanism: row.integer(0)?,
                        share,
                        output: row.integer(2)?,
                        reports: row.integer(3)?,
                    })
                })
            })?);
        }
        Ok(tallies)
    }

    /// How many of a task's reports had each ε, since it began.
    pub fn usage(&self, task: u32) -> Result<BTreeMap<Epsilon, u64>> {
        let read = |row: super::sql::Row| {
            Ok((
                Epsilon::from_step(row.integer(0)?).context("a stored ε is off the ladder")?,
                row.integer(1)?,
            ))
        };
        Ok(self
            .read(|db| db.query("SELECT step, reports FROM usage WHERE task = $1", &values![task], read))?
            .into_iter()
            .collect())
    }
}

/// Returns whether more batches may wait.
fn count_batches(session: &mut Session<'_>) -> Result<bool> {
    let claim = "DELETE FROM uncounted WHERE id IN (SELECT id FROM uncounted ORDER BY id LIMIT $1) RETURNING received, reports";
    if session.0.is_postgres() {
        session.0.script("LOCK TABLE usage IN EXCLUSIVE MODE")?;
    }
    let batches = session.0.query(claim, &values![BATCHES_PER_TRANSACTION], |row| {
        Ok((row.integer::<u64>(0)?, row.bytes(1)?.to_vec()))
    })?;
    let (mut tasks, mut releases) = (HashMap::new(), HashMap::new());
    let (mut minutes, mut usage) = (HashMap::<_, u64>::new(), HashMap::<_, u64>::new());

    for (received, batch) in &batches {
        let mut rest = &batch[..];
        while let Some((bytes, after)) =
            rest.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
        {
            rest = after;
            let report = Report::decode(bytes)?;
            let mechanism = if report.release == 0 {
                Some(0)
            } else {
                cached::<CountedRelease>(session, &mut releases, report.release)?.map(|r| r.mechanism)
            };
            let (Some(mechanism), Some(task)) =
                (mechanism, cached::<CountedTask>(session, &mut tasks, report.task)?)
            else {
                continue;
            };
            if report.fields().any(|(field, _)| field >= task.fields.len()) {
                continue;
            }
            let plausible = task.created.saturating_sub(CLOCK_TOLERANCE)..=received + CLOCK_TOLERANCE;
            let time =
                Some(u64::from(report.time)).filter(|time| plausible.contains(time)).unwrap_or(*received);
            for (field, share, output) in task.split.shares(&report) {
                *minutes
                    .entry((
                        report.task,
                        field as u32,
                        time - time % 60,
                        mechanism,
                        share.millionths(),
                        output,
                    ))
                    .or_default() += 1;
            }
            *usage.entry((report.task, report.epsilon.step())).or_default() += 1;
        }
    }

    let mut tallies = BTreeMap::<_, u64>::new();
    for ((task, field, time, mechanism, share, output), count) in minutes {
        SPANS.iter().for_each(|&span| {
            *tallies.entry((task, field, span, time - time % span, mechanism, share, output)).or_default() +=
                count
        });
    }
    let rows: Vec<_> =
        tallies.into_iter().map(|(k, count)| values![k.0, k.1, k.2, k.3, k.4, k.5, k.6, count]).collect();
    let add = "INSERT INTO tallies VALUES {} ON CONFLICT (task, field, span, start, mechanism, share, output) \
               DO UPDATE SET reports = tallies.reports + excluded.reports";
    session.0.many(add, &rows, |_| Ok(()))?;
    let rows: Vec<_> = usage.into_iter().map(|((task, step), count)| values![task, step, count]).collect();
    session.0.many("INSERT INTO usage VALUES {} ON CONFLICT (task, step) DO UPDATE SET reports = usage.reports + excluded.reports", &rows, |_| Ok(()))?;
    Ok(batches.len() == BATCHES_PER_TRANSACTION as usize)
}

fn cached<'a, D: Document>(
    session: &mut Session<'_>,
    cache: &'a mut HashMap<u32, Option<D>>,
    id: u32,
) -> Result<Option<&'a D>> {
    let document = match cache.entry(id) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(unknown) => unknown.insert(session.get(id)?),
    };
    Ok(document.as_ref())
}

/// Splits `from..to` into as few (span, from, to) pieces as the spans allow.
fn cover(from: u64, to: u64, spans: &[u64]) -> Vec<(u64, u64, u64)> {
    let Some((&span, finer)) = spans.split_first().filter(|_| from < to) else { return Vec::new() };
    let (start, end) = (from.next_multiple_of(span), to - to % span);
    if start >= end {
        cover(from, to, finer)
    } else {
        [cover(from, start, finer), vec![(span, start, end)], cover(end, to, finer)].concat()
    }
}
