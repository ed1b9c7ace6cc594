//! The estimates that a secure task's sums give.

use std::{collections::BTreeSet, ops::Range};

use alpine_analysis::estimate::{
    Weigh,
    internal::{Estimate, FieldSeries, Grouping, Origin, Sums},
};
use alpine_protocol::internal::{Encoding, Secure, Task};
use anyhow::Result;

use super::{
    Queries, Selection,
    estimates::Latest,
    selection::{lacking_side, straddling},
};
use crate::internal::{
    fleet::sums,
    records::sums::{Stream, SumProgress},
    refusal::{OrInvalid, require},
};

const DAY: u64 = 86_400;

type NamedSums = (Option<String>, Sums);

impl Queries {
    pub(super) fn estimates_of_sums(
        &self,
        task: &Task,
        secure: &Secure,
        selection: &Selection,
        now: u64,
    ) -> Result<Vec<Estimate>> {
        let quantiles = selection.quantiles()?;
        require!(
            selection.quantiles.is_none()
                || quantiles.is_empty()
                || secure.aggregations().any(|sum| matches!(sum.encoding, Encoding::OneOf(_))),
            "task {} adds up values, which gives no quantiles; launch one with --bins",
            task.id
        );
        let (fields, progress) = self.answerable(task, secure, selection, now)?;
        let answer = |(cohort, sums): &(Option<String>, Sums)| {
            let mut estimate = sums.estimate(&quantiles).or_invalid()?;
            estimate.warnings.extend_from_slice(&progress.warnings);
            estimate.warnings.extend(lacking_side(&selection.study(), &estimate));
            Ok(Estimate { cohort: cohort.clone(), late: progress.late, ..estimate })
        };
        fields.iter().map(answer).collect()
    }

    pub(super) fn series_of_sums(
        &self,
        task: &Task,
        secure: &Secure,
        selection: &Selection,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let (fields, progress) = self.answerable(task, secure, selection, now)?;
        let answer = |(cohort, sums): &(Option<String>, Sums)| {
            let series = FieldSeries::of(sums.field().name(), Weigh::Report, sums.series(grouping)?);
            Ok(FieldSeries {
                cohort: cohort.clone(),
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
        for (stream, sum) in Stream::all_of(secure) {
            let start = self.replica.read(|session| session.last_sum(task.id, stream, now))?;
            end = end.max(start.map_or(0, |start| start + u64::from(sum.span.seconds())));
        }
        let times = end.saturating_sub(DAY)..end;
        let latest = |sums: &Sums| {
            let (group, field) = (task.group.clone(), sums.field().clone());
            Some(Latest { task: task.id, group, field, times: times.clone(), point: sums.as_point()? })
        };
        Ok(self
            .sums(task, secure, &Selection::default(), times.clone(), now)?
            .iter()
            .filter_map(latest)
            .collect())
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

    /// The fields that have sums in the selection, each with its cohort in a breakdown. If none has, and waiting will not help, the error says why.
    fn answerable(
        &self,
        task: &Task,
        secure: &Secure,
        selection: &Selection,
        now: u64,
    ) -> Result<(Vec<NamedSums>, SumProgress)> {
        let Range { start: from, end: to } = selection.span(task, now)?;
        check_foreseen(task, secure, selection)?;
        let mut fields = Vec::new();
        for (cohort, selection) in selection.broken_down(|_| Ok(cohorts(secure)))? {
            fields.extend(
                self.sums(task, secure, &selection, from..to, now)?
                    .into_iter()
                    .map(|sums| (cohort.clone(), sums)),
            );
        }
        let left_out = straddling(fields.iter().map(|(_, sums)| sums.straddling).sum());
        fields.retain(|(_, sums)| !sums.is_empty());
        let longest = secure.aggregations().map(|sum| u64::from(sum.span.seconds())).max().unwrap_or(1);
        let mut progress = sums::progress(&self.replica, task.id, from - from % longest..to, now)?;
        let obstacles: Vec<_> = progress.obstacles(task.id).into_iter().chain(left_out.clone()).collect();
        progress.warnings.extend(left_out);
        require!(
            !fields.is_empty() || obstacles.is_empty(),
            "task {} has no sum of this time: {}",
            task.id,
            obstacles.join(". ")
        );
        Ok((fields, progress))
    }

    fn sums(
        &self,
        task: &Task,
        secure: &Secure,
        selection: &Selection,
        times: Range<u64>,
        now: u64,
    ) -> Result<Vec<Sums>> {
        let signed = |time: u64| time.try_into().unwrap_or(i64::MAX);
        let (hours, compared) = (selection.times(task)?, selection.compared_times(task, now)?);
        let wanted = task.fields.iter().filter(|field| selection.wants(field));
        let mut fields: Vec<_> = wanted
            .map(|field| {
                Sums::new(field.clone(), signed(times.start)..signed(times.end), hours.clone())
                    .for_study(selection.study(), compared.clone())
            })
            .collect();
        let cohorts = cohorts(secure);
        for (stream, sum) in Stream::all_of(secure) {
            let cohort = cohorts.get(usize::from(stream.cohort()));
            let is_chosen = selection.conditions.is_empty()
                || cohort.is_some_and(|cohort| selection.conditions.contains(cohort));
            if !is_chosen || (sum.above.is_some() && ![selection.above, selection.below].contains(&sum.above))
            {
                continue;
            }
            let is_compared = selection.compare.as_ref().map(|compared| Some(compared) == cohort);
            let Some(sums) = fields.iter_mut().find(|sums| *sums.field() == sum.field) else { continue };
            // A window that is not over goes by the counts of the one before.
            let starts = times.start.saturating_sub(2 * u64::from(sum.span.seconds()))..times.end;
            for batch in self.replica.read(|session| session.batches(task.id, stream, starts))? {
                batch.sum()?.iter().try_for_each(|elements| {
                    sums.add(
                        sum,
                        Origin { cohort: stream.cohort(), is_compared, start: signed(batch.id.start) },
                        batch.reports,
                        elements,
                    )
                })?;
            }
        }
        Ok(fields)
    }
}

/// The names of a task's cohorts, by their numbers. The rest comes first, as the tag's empty value.
fn cohorts(secure: &Secure) -> Vec<String> {
    let rest =
        secure.cohorts.first().and_then(|cohort| cohort.split_once('=')).map(|(key, _)| format!("{key}="));
    rest.into_iter().chain(secure.cohorts.iter().cloned()).collect()
}

/// Refuses a cohort or a threshold that the launch did not fix, since no sum is ever collected again.
fn check_foreseen(task: &Task, secure: &Secure, selection: &Selection) -> Result<()> {
    let (id, cohorts) = (task.id, cohorts(secure));
    let fixed = |all: &[String]| if all.is_empty() { "none".into() } else { all.join(", ") };
    let breakdown = selection.per.as_ref().map(|key| format!("{key}="));
    for cohort in selection.conditions.iter().chain(&selection.compare).chain(&breakdown) {
        require!(
            cohorts.contains(cohort),
            "task {id} has secure sums, and no cohort {:?}; its launch fixed these with --cohort: {}",
            alpine_diagnostics::printable(cohort, 128),
            fixed(&secure.cohorts)
        );
    }
    let numbers = task.fields.iter().filter(|field| selection.wants(field) && !field.domain().categorical);
    for (field, threshold) in numbers.flat_map(|field| {
        selection.above.into_iter().chain(selection.below).map(move |threshold| (field, threshold))
    }) {
        let own: Vec<f64> =
            secure.aggregations().filter(|sum| sum.field == *field).filter_map(|sum| sum.above).collect();
        require!(
            own.contains(&threshold),
            "task {id} has secure sums, and no threshold {threshold} for `{}`; its launch fixed these with --threshold: {}",
            field.name(),
            fixed(&own.iter().map(f64::to_string).collect::<Vec<_>>())
        );
    }
    Ok(())
}
