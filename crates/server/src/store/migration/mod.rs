//! From an earlier format of the database to the present one, in the transaction that opens it.

mod counts;

use std::collections::BTreeMap;

use anyhow::Result;

use super::{FORMAT, Session, counts::TERMINALS_PER_SHARD, filing::BATCH, rows::values};
use crate::internal::{
    lineage::Ranges,
    records::{StoredReport, TerminalId},
};

/// The terminals in a shard of the counts, in formats 2 to 4.
const EARLIER_SHARD: u32 = 64;

pub(super) fn migrate(db: &mut Session, format: u64) -> Result<()> {
    let effort = if format < 3 { "; this reads every stored report" } else { "" };
    tracing::info!("moving the database to format {FORMAT}, which earlier releases cannot open{effort}");
    db.script(include_str!("../roster.sql"))?;
    if format < 4 {
        db.create_tables(include_str!("../sums.sql"))?;
        db.script(include_str!("../tags.sql"))?;
    }
    if format < 3 {
        // First, since the counts are made from reports as format 3 has them.
        db.script(include_str!("../identities.sql"))?;
        index_reports(db)?;
    }
    if format == 1 {
        counts::recount(db)?;
    } else {
        db.script(&format!("UPDATE counts SET shard = shard / {}", TERMINALS_PER_SHARD / EARLIER_SHARD))?;
    }
    db.raise_meta("format", FORMAT)
}

/// Gives each report its time. What a terminal has sent before its oldest stored report has expired.
fn index_reports(db: &mut Session) -> Result<()> {
    let mut oldest = BTreeMap::new();
    let mut done = 0;
    loop {
        let batch = db.report_batch(done, u64::MAX, BATCH)?;
        let Some(last) = batch.last() else { break };
        done = last.id;
        // As literals, since PostgreSQL would take parameters here for text.
        let times: Vec<_> =
            batch.iter().map(|stored| format!("({},{})", stored.id, stored.report.time)).collect();
        db.script(&format!(
            "UPDATE reports SET taken = times.column2 FROM (VALUES {}) AS times WHERE id = times.column1",
            times.join(",")
        ))?;
        for StoredReport { terminal, report, .. } in batch {
            let first = (report.seq, u64::from(report.time));
            oldest.entry(terminal).and_modify(|known| *known = first.min(*known)).or_insert(first);
        }
    }
    let progress = "SELECT terminal, stored, last_time FROM progress";
    for (terminal, stored, last_time) in db.query::<(TerminalId, Ranges, u64)>(progress, &[])? {
        let (below, until) = oldest.get(&terminal).copied().unwrap_or((stored.end(), last_time));
        let sql = "UPDATE progress SET expired_below = $1, expired_until = $2 WHERE terminal = $3";
        db.execute(sql, &values![below, until, terminal])?;
    }
    Ok(())
}
