//! Aggregation jobs: the edge and the helper check reports together, and each adds up its shares of the valid ones.

use std::collections::{BTreeMap, HashSet};

use alpine_dap::{
    Aggregator, BatchShare, Decode, OutputShare,
    messages::{AggregationJobInitializeReq, PartialBatchSelector, Report, ReportId},
};
use anyhow::{Result, ensure};

use super::Lead;
use crate::internal::{
    records::sums::{BatchId, Due, PendingJob, Stream},
    store::{Session, WaitingShare},
};

/// The most reports in one job, and the bytes after which it takes no more.
const REPORTS: u32 = 2048;
const BYTES: u64 = 4 << 20;

/// A report's batch, and the edge's share of it if it is valid.
type Checked = (BatchId, Option<(ReportId, OutputShare)>);

impl Lead<'_> {
    /// Runs a stream's pending job, or a new one. Returns whether it was full.
    pub(super) fn run_job(&self, stream: Stream) -> Result<bool> {
        if self.replica.read(|session| session.waiting_shares(self.task, stream, 1))?.is_empty() {
            return Ok(false);
        }
        let job = self.replica.note(self.act, |change| self.pending_job(change, stream))?;
        let shares = self.replica.read(|session| session.shares(&job.shares))?;
        let batch_of = |share: &WaitingShare| BatchId { task: self.task, stream, start: share.start };
        match self.check(stream, &job, &shares) {
            Ok(outputs) => {
                let checked: Vec<Checked> = shares.iter().map(batch_of).zip(outputs).collect();
                self.replica.note(self.act, |change| self.finish(change, stream, &job, &checked))?
            }
            Err(error) => self.give_up_on(shares.iter().map(batch_of), error)?,
        }
        Ok(shares.len() == REPORTS as usize
            || shares.iter().map(|share| share.report.len() as u64).sum::<u64>() >= BYTES)
    }

    /// A job is stored before the helper hears of it, since the helper takes each report only once.
    fn pending_job(&self, session: &mut Session, stream: Stream) -> Result<PendingJob> {
        session.lock_sums()?;
        if let Some(job) = session.get(key(self.task, stream))? {
            return Ok(job);
        }
        let (mut job, mut bytes) = (PendingJob { id: rand::random(), shares: Vec::new() }, 0);
        for (share, size) in session.waiting_shares(self.task, stream, REPORTS)? {
            job.shares.extend((bytes < BYTES).then_some(share));
            bytes += size;
        }
        session.put(key(self.task, stream), &job).map(|()| job)
    }

    /// The edge's share of each report that both aggregators find valid.
    fn check(
        &self,
        stream: Stream,
        job: &PendingJob,
        shares: &[WaitingShare],
    ) -> Result<Vec<Option<(ReportId, OutputShare)>>> {
        let (signed, verify_key) = (self.offer(stream), self.keys.verify[stream.offer()].clone());
        let sum = &signed.unverified().aggregation;
        let leader = Aggregator::new(signed.id(), sum.shape(), verify_key, self.keys.leader.clone())?;
        let (mut ids, mut begun, mut inits) = (HashSet::new(), Vec::new(), Vec::new());
        for (place, share) in shares.iter().enumerate() {
            let Ok(report) = Report::get_decoded(&share.report) else { continue };
            // The helper goes by the time within the report, and both must put it into the same batch.
            let (id, time) = (*report.metadata().id(), report.metadata().time().as_seconds_since_epoch());
            if (share.start..share.start + u64::from(sum.span.seconds())).contains(&time)
                && let Ok((preparation, init)) = leader.lead(&report)
                && ids.insert(id)
            {
                begun.push((place, id, preparation));
                inits.push(init);
            }
        }
        let mut outputs = vec![None; shares.len()];
        if inits.is_empty() {
            return Ok(outputs);
        }
        let request =
            AggregationJobInitializeReq::new(Vec::new(), PartialBatchSelector::new_time_interval(), inits);
        let answer = self.helper.aggregate((signed.id(), stream.cohort()), job.id, &request)?;
        let answered = answer.prepare_resps().iter().map(|answer| answer.report_id());
        ensure!(
            answered.eq(begun.iter().map(|(_, id, _)| id)),
            "the helper at {} answers about other reports",
            self.helper.url
        );
        for ((place, id, preparation), answer) in begun.into_iter().zip(answer.prepare_resps()) {
            outputs[place] = leader.finish(preparation, answer.result()).ok().map(|output| (id, output));
        }
        Ok(outputs)
    }

    /// Adds up the valid reports and deletes all of the job's, unless another replica has done so.
    fn finish(
        &self,
        session: &mut Session,
        stream: Stream,
        job: &PendingJob,
        checked: &[Checked],
    ) -> Result<()> {
        session.lock_sums()?;
        if session.get::<PendingJob>(key(self.task, stream))?.as_ref() != Some(job) {
            return Ok(());
        }
        let length = self.offer(stream).unverified().aggregation.length();
        let mut added = BTreeMap::<BatchId, (BatchShare, u64)>::new();
        for (batch, output) in checked {
            let (share, count) = added.entry(*batch).or_insert_with(|| (BatchShare::empty(length), 0));
            output.iter().for_each(|(id, output)| share.add(id, output));
            *count += 1;
        }
        let mut batches = session.lock_batches(added.keys().copied().collect())?;
        for (batch, (mut share, count)) in batches.values_mut().zip(added.into_values()) {
            batch.waiting -= count;
            batch.rejected += count - share.reports;
            if !batch.body.is_empty() {
                share.merge(&BatchShare::decode(&batch.body)?);
            }
            (batch.reports, batch.body) = (share.reports, share.encode());
            if batch.waiting + batch.reports == 0 {
                // An invalid report does not decide when its batch closes.
                batch.due = Due::Unasked;
            }
        }
        session.put_batches(batches.values())?;
        session.remove_shares(&job.shares)?;
        session.remove::<PendingJob>(key(self.task, stream)).map(drop)
    }
}

/// Forgets the pending job of a batch's stream, if all of its shares are gone.
pub(super) fn forget_job(session: &mut Session, BatchId { task, stream, .. }: BatchId) -> Result<()> {
    match session.get::<PendingJob>(key(task, stream))? {
        Some(job) if session.shares(&job.shares)?.is_empty() => {
            session.remove::<PendingJob>(key(task, stream)).map(drop)
        }
        _ => Ok(()),
    }
}

fn key(task: u32, stream: Stream) -> String {
    format!("{task}/{}", stream.0)
}
