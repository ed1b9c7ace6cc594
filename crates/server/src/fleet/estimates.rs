//! The estimates that a task's reports give.

use std::collections::{BTreeMap, HashMap, btree_map::Entry};

use alpine_analysis::estimate::{
    self, Answer, Cell, Collection, Estimate, FieldSeries, Grouping, Weigh, When,
};
use alpine_privacy::unix_time;
use alpine_protocol::{Field, Length, Share};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Fleet, TaskRecord};
use crate::{
    refusal::{OrInvalid, OrMissing, require},
    store::Outcome,
};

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
    /// The quantiles that are asked for.
    pub fn quantiles(&self) -> Result<Vec<f64>> {
        let Some(list) = &self.quantiles else { return Ok(estimate::DEFAULT_QUANTILES.into()) };
        let parsed: Result<Vec<f64>, _> =
            list.split(',').filter(|q| !q.is_empty()).map(|q| q.trim().parse()).collect();
        Ok(parsed.map_err(|_| "the quantiles must be numbers between commas").or_invalid()?)
    }

    fn span(&self) -> Result<(u64, u64)> {
        let parse = |text: &Option<String>, open: u64| {
            let Some(text) = text else { return Ok(open) };
            let dated = || {
                humantime::parse_rfc3339_weak(text)
                    .ok()?
                    .duration_since(std::time::UNIX_EPOCH)
                    .ok()
                    .map(|time| time.as_secs())
            };
            let aged =
                || humantime::parse_duration(text).ok().map(|age| unix_time().saturating_sub(age.as_secs()));
            text.parse()
                .ok()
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
    /// The number of the table for each mechanism and share; `None` if there is no such table.
    tables: HashMap<(u32, u32), Option<u16>>,
    /// Whether some reports are no longer known by their terminal.
    has_unknown_terminals: bool,
}

impl Fleet {
    /// An estimate of each field of a task that has reports in the window. Each terminal weighs the same.
    pub fn estimates(&self, id: u32, window: &Window) -> Result<Vec<Estimate>> {
        Ok(self.answers(id, window, Weigh::Terminal)?.into_iter().map(|answer| answer.estimate).collect())
    }

    /// Like [`Self::estimates`], with the terminals behind each.
    pub fn answers(&self, id: u32, window: &Window, weigh: Weigh) -> Result<Vec<Answer>> {
        let quantiles = window.quantiles()?;
        let answer =
            |field: &Gathering| Ok(field.collection.answer(field.weigh(weigh), &quantiles).or_invalid()?);
        self.gather(id, window, None)?.iter().map(answer).collect()
    }

    /// A series for each field of a task that has reports in the window.
    pub fn series(
        &self,
        id: u32,
        window: &Window,
        weigh: Weigh,
        grouping: &Grouping,
    ) -> Result<Vec<FieldSeries>> {
        let series = |gathering: &Gathering| {
            let weigh = gathering.weigh(weigh);
            let field = gathering.collection.field().name().into();
            Some(FieldSeries { field, weigh, series: gathering.collection.series(weigh)? })
        };
        Ok(self.gather(id, window, Some(grouping))?.iter().filter_map(series).collect())
    }

    fn gather(&self, id: u32, window: &Window, grouping: Option<&Grouping>) -> Result<Vec<Gathering>> {
        let task: TaskRecord =
            self.store.view(|session| session.get(id))?.or_missing(format_args!("task {id}"))?;
        let is_wanted = |field: &Field| window.field.as_ref().is_none_or(|name| name == field.name());
        let names: Vec<_> = task.fields.iter().map(Field::name).collect();
        require!(
            task.fields.iter().any(is_wanted),
            "task {id} has no such field; its fields are: {}",
            names.join(", ")
        );
        let times = window.span()?;
        self.store.count()?;

        let mut mechanisms = BTreeMap::new();
        let mut fields: Vec<_> = task.fields.iter().map(|field| Gathering::new(field, grouping)).collect();
        let resolution = grouping.map_or(Length::DAY, |grouping| grouping.resolution(unix_time() as i64));
        self.store.visit_counts(id, times, resolution, |time, outcome, reports| {
            let field = fields
                .get_mut(usize::from(outcome.field))
                .filter(|field| is_wanted(field.collection.field()));
            let Some(field) = field else { return Ok(()) };
            let mechanism = match mechanisms.entry(outcome.mechanism) {
                Entry::Occupied(running) => running.into_mut(),
                Entry::Vacant(new) => new.insert(self.mechanism(outcome.mechanism)?),
            };
            Ok(field.add(mechanism, time, outcome, reports).or_invalid()?)
        })?;
        fields.retain(|field| !field.collection.is_empty());
        Ok(fields)
    }
}

impl Gathering {
    fn new(field: &Field, grouping: Option<&Grouping>) -> Self {
        let collection = Collection::new(field.clone(), grouping.cloned());
        Self { collection, tables: HashMap::new(), has_unknown_terminals: false }
    }

    fn add(&mut self, mechanism: &mut Mechanism, time: u64, outcome: Outcome, reports: u64) -> Result<()> {
        let key = (outcome.mechanism, outcome.share);
        if !self.tables.contains_key(&key) {
            let domain = self.collection.field().domain();
            let table =
                Share::from_millionths(outcome.share).and_then(|share| mechanism.table(share, domain).ok());
            self.tables.insert(key, table.map(|table| self.collection.add_table(table)).transpose()?);
        }
        // A report that no checked table can have given is a dishonest terminal's, and left out.
        let Some(table) = self.tables[&key] else { return Ok(()) };
        self.has_unknown_terminals |= outcome.terminal == Outcome::UNKNOWN_TERMINAL;
        let when = When { time: time as i64, slot: Length::from_seconds(outcome.slot) };
        self.collection
            .add(Cell { terminal: outcome.terminal, table, output: outcome.output, reports }, Some(when))
    }

    /// Terminals can weigh the same only where each report's is known.
    fn weigh(&self, asked: Weigh) -> Weigh {
        if self.has_unknown_terminals { Weigh::Report } else { asked }
    }
}
