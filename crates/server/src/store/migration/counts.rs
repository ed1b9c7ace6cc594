//! The counts of format 2, from those of format 1.
//!
//! Format 1 counted outputs over all terminals, in `tallies`, and queued what was yet to be counted in
//! `uncounted`. Format 2 counts by terminal, so the stored reports are counted again. What the tallies
//! hold beyond them is of reports that have expired, and is kept under no terminal's name.

use std::collections::BTreeMap;

use alpine_protocol::internal::Report;
use anyhow::Result;

use crate::internal::{
    records::{Draw, Outcome, StoredReport, TerminalId},
    store::{
        Session,
        counts::{Additions, HOUR, SPANS},
        filing::{BATCH, Filer, add_usage},
        rows::{columns, values},
    },
};

struct Tally {
    task: u32,
    start: u64,
    field: u8,
    mechanism: u32,
    share: u32,
    output: u8,
    reports: i64,
}
columns!(TALLY for Tally { task, start, field, mechanism, share, output, reports });

/// For each task, hour and outcome, how many reports are counted but not stored.
type Expired = BTreeMap<(u32, u64, Outcome), i64>;

pub(super) fn recount(db: &mut Session) -> Result<()> {
    db.script(include_str!("../counts.sql"))?;
    let mut filer = Filer::default();
    let mut expired = read_tallies(db)?;
    add_uncounted(db, &mut filer, &mut expired)?;

    let mut counted = 0;
    loop {
        let batch = db.report_batch(counted, u64::MAX, BATCH)?;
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
    db.raise_meta("counted", counted)?;
    db.raise_meta("minutes_from", minutes_from)?;
    db.script("DROP TABLE tallies; DROP TABLE uncounted")
}

fn key(task: u32, time: u64, outcome: Outcome) -> (u32, u64, Outcome) {
    (task, time - time % HOUR, Outcome { terminal: Outcome::UNKNOWN_TERMINAL, ..outcome })
}

fn read_tallies(db: &mut Session) -> Result<Expired> {
    let sql = format!("SELECT {TALLY} FROM tallies WHERE span = $1");
    let expired = |Tally { task, start, field, mechanism, share, output, reports }| {
        let terminal = Outcome::UNKNOWN_TERMINAL;
        (
            key(
                task,
                start,
                Outcome {
                    terminal,
                    field,
                    mechanism,
                    share,
                    slot: 0,
                    chance: None,
                    draw: Draw::Plain(output),
                },
            ),
            reports,
        )
    };
    db.query_map(&sql, &values![HOUR], expired).map(Expired::from_iter)
}

/// Each row of `uncounted` holds reports, and before each its length.
fn add_uncounted(db: &mut Session, filer: &mut Filer, expired: &mut Expired) -> Result<()> {
    let batches: Vec<(u64, Vec<u8>)> = db.query("SELECT received, reports FROM uncounted", &[])?;
    let mut usage = BTreeMap::new();
    for (received, batch) in batches {
        let mut rest = &batch[..];
        while let Some((bytes, after)) =
            rest.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
        {
            rest = after;
            let stored =
                StoredReport { id: 0, terminal: TerminalId(0), received, report: Report::decode(bytes)? };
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
