//! Puts the shares that arrive into their batches, or counts why not.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use alpine_protocol::internal::Task;
use anyhow::Result;

use crate::internal::{
    records::{
        Exclusions, Tags,
        sums::{BatchId, Due, Phase, Stream},
    },
    store::{NewReport, Session},
};

/// A DAP report, with what the edge knows of it from outside.
pub(super) struct Arrived<'a> {
    pub batch: BatchId,
    /// Each has at most one report in a batch, so that none weighs more than the range allows.
    pub sender: i64,
    /// When the clock should close the batch, if this is the first live report in it.
    pub due: Due,
    pub is_excluded: bool,
    pub dap: &'a [u8],
}

impl<'a> Arrived<'a> {
    /// `None` if the task has no such offer. A live time from before the launch is a wrong clock's, and closes nothing.
    pub(super) fn under(
        task: &Task,
        (offer, cohort_at): (u8, impl FnOnce(u64) -> u8),
        (time, is_live): (u32, bool),
        sender: i64,
        dap: &'a [u8],
        now: u64,
    ) -> Option<Self> {
        let secure = task.secure.as_ref()?;
        let span = secure.aggregations().nth(offer.into())?.span.around(time.into());
        let (start, end) = (span.start.unsigned_abs(), span.end.unsigned_abs());
        let due = if is_live && end >= task.created {
            Due::At(end.max(now) + u64::from(secure.wait))
        } else {
            Due::Unasked
        };
        let stream = Stream::new(offer, cohort_at(start.midpoint(end)));
        Some(Self { batch: BatchId { task: task.id, stream, start }, sender, due, is_excluded: false, dap })
    }
}

/// Files the shares of terminals' new reports. One that names no secure task counts for nothing.
pub(in super::super) fn file_reports(
    session: &mut Session,
    reports: &[NewReport<'_>],
    now: u64,
) -> Result<()> {
    let mut tasks = BTreeMap::<u32, Option<(Task, BTreeSet<u32>)>>::new();
    let mut arrived = Vec::new();
    for NewReport { terminal, report, task, .. } in reports {
        let Some(sharded) = &report.sharded else { continue };
        let id = task.unwrap_or(report.task);
        if let Entry::Vacant(unknown) = tasks.entry(id) {
            let excluded =
                session.get::<Exclusions>(id)?.unwrap_or_default().terminals.into_values().collect();
            unknown.insert(session.get(id)?.map(|task| (task, excluded)));
        }
        let Some((task, excluded)) = &tasks[&id] else { continue };
        let cohorts = task.secure.as_ref().map_or(&[][..], |secure| &secure.cohorts);
        let tags = if cohorts.is_empty() { Tags::new() } else { session.tags(*terminal)? };
        let share = Arrived::under(
            task,
            (sharded.offer, |time| cohort_of(&tags, time, cohorts)),
            (report.time, !report.recorded),
            terminal.0.into(),
            &sharded.dap,
            now,
        );
        arrived.extend(share.map(|share| Arrived { is_excluded: excluded.contains(&terminal.0), ..share }));
    }
    file(session, &arrived).map(drop)
}

/// The number of the cohort that a terminal is in at `time`, from 1; or else 0.
fn cohort_of(tags: &Tags, time: u64, cohorts: &[String]) -> u8 {
    let is_in = |cohort: &String| {
        cohort
            .split_once('=')
            .is_some_and(|(key, value)| tags.get(key).is_some_and(|history| history.at(time) == value))
    };
    cohorts.iter().position(is_in).map_or(0, |index| index as u8 + 1)
}

/// Returns how many came too late.
pub(super) fn file(session: &mut Session, arrived: &[Arrived<'_>]) -> Result<usize> {
    if arrived.is_empty() {
        return Ok(0);
    }
    let mut batches = session.lock_batches(arrived.iter().map(|share| share.batch).collect())?;
    let in_time =
        arrived.iter().filter(|share| batches[&share.batch].phase == Phase::Open && !share.is_excluded);
    let mut new = session.add_senders(&in_time.map(|share| (share.batch, share.sender)).collect())?;
    let (mut shares, mut late) = (Vec::new(), 0);
    for share in arrived {
        let batch = batches.get_mut(&share.batch).expect("it was locked");
        if batch.phase != Phase::Open {
            batch.late += 1;
            late += 1;
        } else if new.remove(&(share.batch, share.sender)) {
            batch.waiting += 1;
            batch.due = if batch.due == Due::Unasked { share.due } else { batch.due };
            shares.push((share.batch, share.dap));
        } else {
            batch.rejected += 1;
        }
    }
    // A job takes a batch at a time, and so finds its shares together.
    shares.sort_by_key(|&(batch, _)| batch);
    session.add_shares(&shares)?;
    session.put_batches(batches.values()).map(|()| late)
}
