//! The estimates that a task's reports give.

use std::{
    collections::{BTreeMap, HashSet, btree_map::Entry},
    ops::Range,
};

use alpine_analysis::estimate::{
    self, Grouping, Weigh, When,
    internal::{Cell, Collection, Estimate, FieldSeries, Point},
};
use alpine_protocol::{Field, Length, Name, Share, internal::Task};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Queries;
use crate::internal::{
    records::{Draw, Outcome},
    refusal::{OrInvalid, OrMissing, require},
};

/// A time above this is in milliseconds, as Grafana gives it. In seconds it would be after the year 5000.
const LEAST_MILLISECONDS: u64 = 100_000_000_000;
const HOUR: u64 = 3600;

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

/// Which reports an estimate rests on, and what it includes.
#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Window {
    /// Only this field
    #[arg(long, value_name = "NAME")]
    pub field: Option<String>,
    /// From this time: RFC 3339, seconds since 1970, or an age such as 1h
    #[arg(long, value_name = "TIME")]
    pub from: Option<String>,
    /// Up to this time, in the same forms
    #[arg(long, value_name = "TIME")]
    pub to: Option<String>,
    /// The quantiles to estimate [default: 0.25,0.5,0.75]
    #[arg(long, value_name = "Q,Q,…")]
    pub quantiles: Option<String>,
}

impl Window {
    pub fn of(times: Range<u64>) -> Self {
        Self { from: Some(times.start.to_string()), to: Some(times.end.to_string()), ..Self::default() }
    }

    pub fn quantiles(&self) -> Result<Vec<f64>> {
        let Some(list) = &self.quantiles else { return Ok(estimate::DEFAULT_QUANTILES.into()) };
        let parsed: Result<Vec<f64>, _> =
            list.split(',').filter(|q| !q.is_empty()).map(|q| q.trim().parse()).collect();
        Ok(parsed.map_err(|_| "the quantiles must be numbers between commas").or_invalid()?)
    }

    pub(super) fn wants(&self, field: &Field) -> bool {
        self.field.as_ref().is_none_or(|name| name == field.name())
    }

    pub(super) fn span(&self, now: u64) -> Result<(u64, u64)> {
        let parse = |text: &Option<String>, open: u64| {
            let Some(text) = text else { return Ok(open) };
            let dated = || {
                humantime::parse_rfc3339_weak(text)
                    .ok()?
                    .duration_since(std::time::UNIX_EPOCH)
                    .ok()
                    .map(|time| time.as_secs())
            };
            let aged = || humantime::parse_duration(text).ok().map(|age| now.saturating_sub(age.as_secs()));
            text.parse()
                .ok()
                .map(|number| if number < LEAST_MILLISECONDS { number } else { number / 1000 })
                .or_else(dated)
                .or_else(aged)
                .ok_or("a time must be RFC 3339 in UTC, seconds since 1970, or an age such as 1h")
        };
        let from = parse(&self.from, 0).or_invalid()?;
        let to = parse(&self.to, u64::MAX).or_invalid()?;
        require!(from < to, "the window ends before it begins");
        Ok((from, to))
    }
}

/// One field's reports, as they are gathered from the store.
struct Gathering {
    collection: Collection,
    /// For each mechanism and share, with and without "no value": the table's number and its count of the
    /// mechanism's outputs; `None` if there is no such table.
    tables: BTreeMap<(u32, u32, bool), Option<(u16, u16)>>,
    /// The reports that the task leaves out.
    excluded: u64,
    has_slots: bool,
    /// Whether some reports are no longer known by their terminal.
    has_unknown_terminals: bool,
}

impl Queries {
    /// An estimate of each field of a task that has reports in the window.
    pub fn estimates(&self, id: u32, window: &Window, weigh: Weigh, now: u64) -> Result<Vec<Estimate>> {
        let task = self.task_with(id, window)?;
        if let Some(secure) = &task.secure {
            return self.estimates_of_sums(&task, secure, window, now);
        }
        let quantiles = window.quantiles()?;
        let answer = |field: &Gathering| {
            let estimate = field.collection.estimate(field.weigh(weigh), &quantiles).or_invalid()?;
            Ok(Estimate { excluded: field.excluded, ..estimate })
        };
        let (empty, fields): (Vec<_>, Vec<_>) =
            self.gather(&task, window, None, now)?.into_iter().partition(|field| field.collection.is_empty());
        require!(
            empty.is_empty() || !fields.is_empty(),
            "task {id} leaves out every report of this time, for its terminal or for its small ε"
        );
        fields.iter().map(answer).collect()
    }

    /// A series for each field of a task that has reports in the window.
    pub fn series(
        &self,
        id: u32,
        window: &Window,
        weigh: Weigh,
        grouping: &Grouping,
        now: u64,
    ) -> Result<Vec<FieldSeries>> {
        let task = self.task_with(id, window)?;
        if let Some(secure) = &task.secure {
            return self.series_of_sums(&task, secure, window, grouping, now);
        }
        let series = |gathering: &Gathering| {
            let (weigh, collection) = (gathering.weigh(weigh), &gathering.collection);
            let series = FieldSeries::of(collection.field().name(), weigh, collection.series(weigh)?);
            Some(FieldSeries { excluded: gathering.excluded, ..series })
        };
        Ok(self.gather(&task, window, Some(grouping), now)?.iter().filter_map(series).collect())
    }

    /// The newest estimate of each field of each running task. It covers the hour up to the task's last
    /// report, or the 24 hours if reports summarise slots, since a budget spreads those over the day.
    pub fn latest(&self, now: u64) -> Result<Vec<Latest>> {
        self.replica.store.count()?;
        let view = self.replica.view();
        let mut all = Vec::new();
        for task in view.groups.values().filter_map(|wanted| wanted.task.as_ref()) {
            if let Some(secure) = &task.secure {
                all.extend(self.latest_of_sums(task, secure, now)?);
                continue;
            }
            let Some(end) = self.replica.store.counted_until(task.id, now + HOUR)? else { continue };
            let mut times = end.saturating_sub(HOUR)..end;
            let mut fields = self.gather(task, &Window::of(times.clone()), None, now)?;
            if fields.iter().any(|field| field.has_slots) {
                let end = end.next_multiple_of(HOUR);
                times = end.saturating_sub(24 * HOUR)..end;
                fields = self.gather(task, &Window::of(times.clone()), None, now)?;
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

    /// A task that has the field which the window asks for.
    fn task_with(&self, id: u32, window: &Window) -> Result<Task> {
        let task: Task = self.get(id)?.or_missing(format_args!("task {id}"))?;
        let names: Vec<_> = task.fields.iter().map(Field::name).collect();
        require!(
            task.fields.iter().any(|field| window.wants(field)),
            "task {id} has no such field; its fields are: {}",
            names.join(", ")
        );
        Ok(task)
    }

    fn gather(
        &self,
        task: &Task,
        window: &Window,
        grouping: Option<&Grouping>,
        now: u64,
    ) -> Result<Vec<Gathering>> {
        let id = task.id;
        let times = window.span(now)?;
        self.replica.store.count()?;

        let excluded: HashSet<u32> = self.exclusions(id)?.terminals.into_values().collect();
        let least_share = task.min_epsilon.and_then(Share::nearest).map_or(0, Share::millionths);
        let mut mechanisms = BTreeMap::new();
        let begin = |field| window.wants(field).then(|| Gathering::new(field, grouping));
        let mut fields: Vec<_> = task.fields.iter().map(begin).collect();
        let resolution = grouping.map_or(Length::DAY, |grouping| grouping.resolution(now as i64));
        self.replica.store.visit_counts(id, times, resolution, |time, outcome, reports| {
            let Some(Some(field)) = fields.get_mut(usize::from(outcome.field)) else { return Ok(()) };
            if outcome.share < least_share || excluded.contains(&outcome.terminal) {
                field.excluded += reports;
                return Ok(());
            }
            let mechanism = match mechanisms.entry(outcome.mechanism) {
                Entry::Occupied(running) => running.into_mut(),
                Entry::Vacant(new) => new.insert(self.components.mechanism(outcome.mechanism)?),
            };
            Ok(field.add(mechanism, time, outcome, reports).or_invalid()?)
        })?;
        Ok(fields
            .into_iter()
            .flatten()
            .filter(|field| !field.collection.is_empty() || field.excluded > 0)
            .collect())
    }
}

impl Gathering {
    fn new(field: &Field, grouping: Option<&Grouping>) -> Self {
        let collection = match grouping {
            Some(grouping) => Collection::for_series(field.clone(), grouping.clone()),
            None => Collection::new(field.clone(), None),
        };
        Self {
            collection,
            tables: BTreeMap::new(),
            excluded: 0,
            has_slots: false,
            has_unknown_terminals: false,
        }
    }

    fn add(&mut self, mechanism: &mut Mechanism, time: u64, outcome: Outcome, reports: u64) -> Result<()> {
        let has_no_value = matches!(outcome.draw, Draw::OrNoValue(_));
        let table = match self.tables.entry((outcome.mechanism, outcome.share, has_no_value)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let domain = self.collection.field().domain();
                let plain = Share::from_millionths(outcome.share)
                    .and_then(|share| mechanism.table(share, domain).ok());
                let outputs = plain.as_ref().map(|plain| plain.values().len() as u16);
                let table =
                    if has_no_value { plain.and_then(|plain| plain.with_no_value().cloned()) } else { plain };
                *new.insert(table.map(|table| self.collection.add_table(table)).transpose()?.zip(outputs))
            }
        };
        // A report that no checked table can have given is a dishonest terminal's, and left out.
        let Some((table, outputs)) = table else { return Ok(()) };
        let output = match outcome.draw {
            Draw::OrNoValue(None) => outputs,
            Draw::Plain(output) | Draw::OrNoValue(Some(output)) if u16::from(output) < outputs => {
                output.into()
            }
            _ => return Ok(()),
        };
        self.has_slots |= outcome.slot > 0;
        self.has_unknown_terminals |= outcome.terminal == Outcome::UNKNOWN_TERMINAL;
        let when = When { time: time as i64, slot: Length::from_seconds(outcome.slot) };
        self.collection.add(Cell { terminal: outcome.terminal, table, output, reports }, Some(when))
    }

    /// Terminals can weigh the same only where each report's is known.
    fn weigh(&self, asked: Weigh) -> Weigh {
        if self.has_unknown_terminals { Weigh::Report } else { asked }
    }
}
