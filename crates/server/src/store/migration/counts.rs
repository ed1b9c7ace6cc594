//! The counts of format 2, from those of format 1.
//!
//! Format 1 counted outputs over all terminals, in `tallies`, and queued what was yet to be counted in
//! `uncounted`. Format 2 counts by terminal, so the stored reports are counted again. What the tallies
//! hold beyond them is of reports that have expired, and is kept under no terminal's name.

use std::collections::BTreeMap;

use alpine_protocol::{Report, Timing};
use anyhow::Result;

use crate::store::{
    Outcome,
    counts::{Additions, HOUR, SPANS},
    filing::{Filer, Stored, add_usage},
    sql::{Connection, values},
};

/// For each task, hour and outcome, how many reports are counted but not stored.
type Expired = BTreeMap<(u32, u64, Outcome), i64>;

pub fn recount(db: &mut Connection) -> Result<()> {
    db.script(include_str!("../counts.sql"))?;
    let mut filer = Filer::default();
    let mut expired = read_tallies(db)?;
    add_uncounted(db, &mut filer, &mut expired)?;

    let mut counted = 0;
    loop {
        let batch = Stored::batch(db, counted, i64::MAX)?;
        let Some(last) = batch.last() else { break };
        counted = last.id;
        let mut additions = Additions::default();
        for stored in &batch {
            let Some((time, outcomes)) = filer.file(db, stored)? else { continue };
            for outcome in outcomes {
                additions.add(stored.report.task, time, &SPANS, outcome, 1);
                *expired.entry(key(stored.report.task, time, outcome)).or_default() -= 1;
            }
        }
        additions.write(db)?;
    }

    let mut additions = Additions::default();
    let mut minutes_from = 0;
    for ((task, hour, outcome), reports) in expired.into_iter().filter(|&(_, reports)| reports > 0) {
        additions.add(task, hour, &SPANS[..2], outcome, reports.unsigned_abs());
        minutes_from = minutes_from.max(hour + HOUR);
    }
    additions.write(db)?;
    for (key, value) in [("counted", counted), ("minutes_from", minutes_from)] {
        db.execute("UPDATE meta SET value = $1 WHERE key = $2", &values![value, key])?;
    }
    db.script("DROP TABLE tallies; DROP TABLE uncounted")
}

fn key(task: u32, time: u64, outcome: Outcome) -> (u32, u64, Outcome) {
    (task, time - time % HOUR, Outcome { terminal: Outcome::UNKNOWN_TERMINAL, ..outcome })
}

fn read_tallies(db: &mut Connection) -> Result<Expired> {
    let sql = "SELECT task, start, field, mechanism, share, output, reports FROM tallies WHERE span = $1";
    let tallies = db.query(sql, &values![HOUR], |row| {
        let outcome = Outcome {
            terminal: Outcome::UNKNOWN_TERMINAL,
            field: row.integer(2)?,
            mechanism: row.integer(3)?,
            share: row.integer(4)?,
            slot: 0,
            output: row.integer(5)?,
        };
        Ok((key(row.integer(0)?, row.integer(1)?, outcome), row.integer(6)?))
    })?;
    Ok(tallies.into_iter().collect())
}

/// Each row of `uncounted` holds reports, and before each its length.
fn add_uncounted(db: &mut Connection, filer: &mut Filer, expired: &mut Expired) -> Result<()> {
    let batches: Vec<(u64, Vec<u8>)> = db.query("SELECT received, reports FROM uncounted", &[], |row| {
        Ok((row.integer(0)?, row.bytes(1)?.into()))
    })?;
    let mut usage = BTreeMap::new();
    for (received, batch) in batches {
        let mut rest = &batch[..];
        while let Some((bytes, after)) =
            rest.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
        {
            rest = after;
            let stored = Stored {
                id: 0,
                terminal: 0,
                received,
                report: Report::decode(bytes)?,
                timing: Timing::default(),
            };
            let Some((time, outcomes)) = filer.file(db, &stored)? else { continue };
            let Report { task, epsilon, .. } = stored.report;
            outcomes
                .into_iter()
                .for_each(|outcome| *expired.entry(key(task, time, outcome)).or_default() += 1);
            *usage.entry((task, epsilon.step())).or_default() += 1;
        }
    }
    add_usage(db, usage)
}
