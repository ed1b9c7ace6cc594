//! The estimates that a task's reports give.

use std::{collections::BTreeMap, ops::Range};

use alpine_analysis::estimate::{
    Weigh,
    internal::{By, Estimate, FieldSeries, Grouping, Point},
};
use alpine_protocol::{Field, Length, Name, internal::Task};
use anyhow::{Context, Result};

use super::{
    Queries, Selection,
    gathering::{Gathering, Purpose},
    selection::{lacking_side, straddling},
    sieve::{self, Sieve},
};
use crate::internal::{
    records::date,
    refusal::{OrInvalid, OrMissing, Refusal, require},
};

const HOUR: u64 = 3600;
const DAY: u64 = 86_400;
/// The most tasks whose reports make one estimate.
const MAX_TASKS: usize = 64;

/// The newest estimate of one field of a running task.
#[derive(Debug, Clone)]
pub struct Latest {
    pub task: u32,
    pub group: Name,
    pub field: Field,
    /// The times that it covers, in seconds since 1970.
    pub times: Range<u64>,
    pub point: Point,
}

impl Queries {
    /// An estimate of each field of a task that has reports in the selection.
    pub fn estimates(&self, id: u32, selection: &Selection, weigh: Weigh, now: u64) -> Result<Vec<Estimate>> {
        let tasks = &self.tasks_of(id, selection)?;
        let named =
            |estimate: Estimate| Estimate { unit: tasks[0].units.get(&estimate.field).cloned(), ..estimate };
        if let Some(secure) = &tasks[0].secure {
            return Ok(self
                .estimates_of_sums(&tasks[0], secure, selection, now)?
                .into_iter()
                .map(named)
                .collect());
        }
        let (quantiles, span) = (selection.quantiles()?, selection.span(&tasks[0], now)?);
        let (mut all, mut left_out) = (Vec::new(), Vec::new());
        for (cohort, mut sieve) in self.sieves(tasks, selection, now)? {
            let (empty, fields): (Vec<_>, Vec<_>) = self
                .gather(tasks, selection, &mut sieve, Purpose::Estimate, now)?
                .into_iter()
                .partition(|field| field.collection.is_empty());
            left_out.extend(empty);
            for field in fields {
                let mut estimate = field.collection.estimate(field.weigh(weigh), &quantiles).or_invalid()?;
                let slots = self.slots_stood_for(tasks, &field, &sieve, span.start..span.end.min(now))?;
                estimate.warnings.extend(straddling(field.straddling));
                estimate.warnings.extend(lacking_side(&sieve.study, &estimate));
                let total = field.collection.total(&slots);
                all.push(named(Estimate {
                    cohort: cohort.clone(),
                    excluded: field.excluded,
                    total,
                    ..estimate
                }));
            }
        }
        let cause = straddling(left_out.iter().map(|field| field.straddling).sum());
        require!(
            left_out.is_empty() || !all.is_empty(),
            "{}",
            cause.unwrap_or(format!(
                "task {id} leaves out every report of this time, for its terminal or for its small ε"
            ))
        );
        Ok(all)
    }

    /// How a series of a task is cut into points: in the zone that is asked for, or else in the task's.
    pub fn grouping(&self, id: u32, selection: &Selection, by: By) -> Result<Grouping> {
        Ok(Grouping::new(by, Some(selection.zone(&self.task(id)?)?)))
    }

    /// A series for each field of a task that has reports in the selection.
    pub fn series(
        &self,
        id: u32,
        selection: &Selection,
        weigh: Weigh,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let tasks = &self.tasks_of(id, selection)?;
        match self.series_of(tasks, selection, weigh, grouping, now) {
            Err(error)
                if error.is::<Refusal>()
                    && tasks[0].secure.is_none()
                    && selection.from.is_none()
                    && selection.to.is_none() =>
            {
                self.series_of_shared_days(tasks, selection, weigh, grouping, now).map_err(|_| error)
            }
            series => series,
        }
    }

    fn series_of(
        &self,
        tasks: &[Task],
        selection: &Selection,
        weigh: Weigh,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let mut all = match &tasks[0].secure {
            Some(secure) => self.series_of_sums(&tasks[0], secure, selection, grouping, now)?,
            None => self.series_of_reports(tasks, selection, weigh, grouping, now)?,
        };
        let span = selection.span(&tasks[0], now)?;
        let (from, to) = (
            selection.from.as_ref().map(|_| span.start as i64),
            selection.to.as_ref().map(|_| span.end.min(now) as i64),
        );
        for field in &mut all {
            field.unit = tasks[0].units.get(&field.field).cloned();
            if selection.empty {
                field.series.list_empty(grouping, from, to).or_invalid()?;
            }
        }
        Ok(all)
    }

    fn series_of_reports(
        &self,
        tasks: &[Task],
        selection: &Selection,
        weigh: Weigh,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let mut all = Vec::new();
        for (cohort, mut sieve) in self.sieves(tasks, selection, now)? {
            let series = |field: &Gathering| {
                let (weigh, collection) = (field.weigh(weigh), &field.collection);
                let series = FieldSeries::of(collection.field().name(), weigh, collection.series(weigh)?);
                let warnings =
                    collection.warnings().into_iter().chain(straddling(field.straddling)).collect();
                Some(FieldSeries { cohort: cohort.clone(), excluded: field.excluded, warnings, ..series })
            };
            all.extend(
                self.gather(tasks, selection, &mut sieve, Purpose::Series(grouping), now)?
                    .iter()
                    .filter_map(series),
            );
        }
        Ok(all)
    }

    /// The newest estimate of each field of each running task. It covers the hour up to the task's last
    /// report, or the 24 hours if reports summarise slots, since a budget spreads those over the day.
    pub fn latest(&self, now: u64) -> Result<Vec<Latest>> {
        self.replica.store.count()?;
        let view = self.replica.view();
        let mut all = Vec::new();
        for task in view.running() {
            if let Some(secure) = &task.secure {
                all.extend(self.latest_of_sums(task, secure, now)?);
                continue;
            }
            let Some((mut times, mut fields)) = self.last_stretch(task, now, now)? else { continue };
            let heard = |fields: &[Gathering]| {
                let points = fields.iter().filter_map(|field| field.collection.as_point(Weigh::Terminal));
                points.map(|point| point.terminals).max().unwrap_or(0)
            };
            // A few terminals whose times run ahead of the others' do not speak for the group.
            let (few, members) =
                (heard(&fields), view.roster.values().filter(|member| member.group == task.group).count());
            if 2 * few < members
                && let Some(earlier) = self.last_stretch(task, times.start.saturating_sub(1), now)?
                && 2 * few < heard(&earlier.1)
            {
                (times, fields) = earlier;
            }
            all.extend(fields.iter().filter_map(|gathering| {
                Some(Latest {
                    task: task.id,
                    group: task.group.clone(),
                    field: gathering.collection.field().clone(),
                    times: times.clone(),
                    point: gathering.collection.as_point(gathering.weigh(Weigh::Terminal))?,
                })
            }));
        }
        Ok(all)
    }

    /// The times of a task's last estimate that begins by `until`, and what was reported in them.
    fn last_stretch(
        &self,
        task: &Task,
        until: u64,
        now: u64,
    ) -> Result<Option<(Range<u64>, Vec<Gathering>)>> {
        let Some(end) = self.replica.store.counted_until(task.id, until)? else { return Ok(None) };
        let gather = |times: Range<u64>| {
            let (tasks, selection) = (std::slice::from_ref(task), &Selection::of(times.clone()));
            let mut sieve = self.replica.read(|session| Sieve::new(session, selection, tasks, now))?;
            anyhow::Ok((times, self.gather(tasks, selection, &mut sieve, Purpose::Estimate, now)?))
        };
        let hour = gather(end.saturating_sub(HOUR)..end)?;
        if hour.1.iter().all(|field| field.slots.last() <= Some(&0)) {
            return Ok(Some(hour));
        }
        let end = end.next_multiple_of(HOUR);
        gather(end.saturating_sub(24 * HOUR)..end).map(Some)
    }

    /// The series of the days from the first to the last on which several terminals reported.
    fn series_of_shared_days(
        &self,
        tasks: &[Task],
        selection: &Selection,
        weigh: Weigh,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let mut days = BTreeMap::new();
        self.replica.store.visit_counts(tasks[0].id, (0, u64::MAX), Length::DAY, |time, outcome, _| {
            let (first, is_shared) = days.entry(time - time % DAY).or_insert((outcome.terminal, false));
            *is_shared |= *first != outcome.terminal;
            Ok(())
        })?;
        days.retain(|_, &mut (_, is_shared)| is_shared);
        let ((&from, _), (&last, _)) =
            days.first_key_value().zip(days.last_key_value()).context("no day is shared")?;
        let narrowed = Selection {
            from: Some(from.to_string()),
            to: Some((last + DAY).to_string()),
            ..selection.clone()
        };
        let mut all = self.series_of(tasks, &narrowed, weigh, grouping, now)?;
        let warning = format!(
            "times before {} and from {} on are left out: they are too many, and each day is only one terminal's",
            date(from),
            date(last + DAY)
        );
        all.iter_mut().for_each(|field| field.warnings.push(warning.clone()));
        Ok(all)
    }

    pub(crate) fn task(&self, id: u32) -> Result<Task> {
        Ok(self.get(id)?.or_missing(format_args!("task {id}"))?)
    }

    /// A task that can answer the selection, and then the tasks that the selection adds to it.
    pub(super) fn tasks_of(&self, id: u32, selection: &Selection) -> Result<Vec<Task>> {
        let task = self.task(id)?;
        let names: Vec<_> = task.fields.iter().map(Field::name).collect();
        let wanted: Vec<_> = task.fields.iter().filter(|field| selection.wants(field)).cloned().collect();
        require!(!wanted.is_empty(), "task {id} has no such field; its fields are: {}", names.join(", "));
        require!(
            task.secure.is_none() || selection.with.is_empty(),
            "task {id} has secure sums, so it cannot answer --with"
        );
        for threshold in selection.above.into_iter().chain(selection.below) {
            let is_within = |field: &&Field| field.range().0 < threshold && threshold < field.range().1;
            let mut numbers = wanted.iter().filter(|field| !field.domain().categorical).peekable();
            require!(
                numbers.peek().is_some() && numbers.all(|field| is_within(&field)),
                "the threshold {threshold} must lie inside the range of each number; name one with --field"
            );
        }
        require!(selection.with.len() < MAX_TASKS, "an estimate is of at most {MAX_TASKS} tasks");
        let mut tasks = vec![task];
        for &other in &selection.with {
            require!(tasks.iter().all(|task| task.id != other), "task {other} is named twice");
            let other = self.task(other)?;
            require!(
                other.secure.is_none()
                    && wanted.iter().all(|field| other.fields.contains(field)
                        && other.summary_of(field) == tasks[0].summary_of(field)),
                "task {} does not have local noise and the same fields, ranges and summary as task {id}",
                other.id
            );
            tasks.push(other);
        }
        Ok(tasks)
    }

    /// The selection's sieve; for a breakdown, one for each cohort, with its name.
    fn sieves(
        &self,
        tasks: &[Task],
        selection: &Selection,
        now: u64,
    ) -> Result<Vec<(Option<String>, Sieve)>> {
        self.replica.read(|session| {
            let each = selection.broken_down(|key| sieve::cohorts(session, tasks, key))?;
            each.into_iter()
                .map(|(cohort, selection)| Ok((cohort, Sieve::new(session, &selection, tasks, now)?)))
                .collect()
        })
    }
}
