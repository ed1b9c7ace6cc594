//! The estimates that a secure task's sums give.

use std::{collections::BTreeSet, ops::Range};

use alpine_analysis::estimate::{
    Grouping, Weigh,
    internal::{Estimate, FieldSeries, Sums},
};
use alpine_protocol::internal::{Encoding, Secure, Task};
use anyhow::Result;

use super::{
    Queries,
    estimates::{Latest, Window},
};
use crate::internal::{
    fleet::sums,
    records::sums::SumProgress,
    refusal::{OrInvalid, require},
};

const DAY: u64 = 86_400;

impl Queries {
    pub(super) fn estimates_of_sums(
        &self,
        task: &Task,
        secure: &Secure,
        window: &Window,
        now: u64,
    ) -> Result<Vec<Estimate>> {
        let quantiles = window.quantiles()?;
        require!(
            window.quantiles.is_none()
                || quantiles.is_empty()
                || secure.aggregations().any(|sum| matches!(sum.encoding, Encoding::OneOf(_))),
            "task {} adds up values, which gives no quantiles; launch one with --bins",
            task.id
        );
        let (fields, progress) = self.answerable(task, secure, window, now)?;
        let answer = |sums: &Sums| {
            let mut estimate = sums.estimate(&quantiles).or_invalid()?;
            estimate.warnings.extend_from_slice(&progress.warnings);
            Ok(Estimate { late: progress.late, ..estimate })
        };
        fields.iter().map(answer).collect()
    }

    pub(super) fn series_of_sums(
        &self,
        task: &Task,
        secure: &Secure,
        window: &Window,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let (fields, progress) = self.answerable(task, secure, window, now)?;
        let answer = |sums: &Sums| {
            let series = FieldSeries::of(sums.field().name(), Weigh::Report, sums.series(grouping)?);
            Ok(FieldSeries {
                late: progress.late,
                warnings: [sums.warnings(), progress.warnings.clone()].concat(),
                ..series
            })
        };
        fields.iter().map(answer).collect()
    }

    /// Each field's estimate over the 24 hours up to the task's last sum.
    pub(super) fn latest_of_sums(&self, task: &Task, secure: &Secure, now: u64) -> Result<Vec<Latest>> {
        let mut end = 0;
        for (sum, offer) in secure.aggregations().zip(0..) {
            let start = self.replica.read(|session| session.last_sum(task.id, offer, now))?;
            end = end.max(start.map_or(0, |start| start + u64::from(sum.span.seconds())));
        }
        let times = end.saturating_sub(DAY)..end;
        let latest = |sums: &Sums| {
            let (group, field) = (task.group.clone(), sums.field().clone());
            Some(Latest { task: task.id, group, field, times: times.clone(), point: sums.as_point()? })
        };
        Ok(self.sums(task, secure, &Window::default(), times.clone())?.iter().filter_map(latest).collect())
    }

    /// The serial of the last sum, and each task and hour that the sums after `after` bear on.
    pub fn hours_summed(&self, after: u64) -> Result<(u64, BTreeSet<(u32, u64)>)> {
        let batches = self.replica.read(|session| session.sums_after(after))?;
        // The counts come at the end of a day, and change all of its hours.
        let days: BTreeSet<_> = batches.iter().map(|(id, _)| (id.task, id.start - id.start % DAY)).collect();
        let hours = days
            .into_iter()
            .flat_map(|(task, day)| (day..day + DAY).step_by(3600).map(move |hour| (task, hour)));
        Ok((batches.iter().map(|&(_, serial)| serial).fold(after, u64::max), hours.collect()))
    }

    /// The fields that have sums in the window. If none has, and waiting will not help, the error says why.
    fn answerable(
        &self,
        task: &Task,
        secure: &Secure,
        window: &Window,
        now: u64,
    ) -> Result<(Vec<Sums>, SumProgress)> {
        let (from, to) = window.span(now)?;
        let fields = self.sums(task, secure, window, from..to)?;
        let longest = secure.aggregations().map(|sum| u64::from(sum.span.seconds())).max().unwrap_or(1);
        let progress = sums::progress(&self.replica, task.id, from - from % longest..to, now)?;
        let obstacles = progress.obstacles(task.id);
        require!(
            !fields.is_empty() || obstacles.is_empty(),
            "task {} has no sum of this time: {}",
            task.id,
            obstacles.join(". ")
        );
        Ok((fields, progress))
    }

    fn sums(&self, task: &Task, secure: &Secure, window: &Window, times: Range<u64>) -> Result<Vec<Sums>> {
        let signed = |time: u64| time.try_into().unwrap_or(i64::MAX);
        let wanted = task.fields.iter().filter(|field| window.wants(field));
        let mut fields: Vec<_> =
            wanted.map(|field| Sums::new(field.clone(), signed(times.start)..signed(times.end))).collect();
        for (sum, offer) in secure.aggregations().zip(0..) {
            let Some(sums) = fields.iter_mut().find(|sums| *sums.field() == sum.field) else { continue };
            // A window that is not over goes by the counts of the one before.
            let starts = times.start.saturating_sub(2 * u64::from(sum.span.seconds()))..times.end;
            for batch in self.replica.read(|session| session.batches(task.id, offer, starts))? {
                batch.sum()?.iter().try_for_each(|elements| {
                    sums.add(sum, signed(batch.id.start), batch.reports, elements)
                })?;
            }
        }
        fields.retain(|sums| !sums.is_empty());
        Ok(fields)
    }
}
