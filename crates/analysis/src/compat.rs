//! What release 0.2 exported and the present code has outgrown, as conversions.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]
#![allow(deprecated, missing_docs)]

use std::{collections::BTreeMap, io::Write, path::Path, sync::Arc};

use alpine_privacy::CheckedTable;
use alpine_protocol::{Budget, ComponentSettings, Field, Length};
use alpine_readings::Zone;
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::estimate::{Category, Quantile, Weigh, When, internal};

/// How often each output of one table came up.
pub struct Counts {
    /// The table.
    pub table: Arc<CheckedTable>,
    /// One count for each of its outputs.
    pub outputs: Vec<u64>,
}

impl Counts {
    /// No reports yet.
    pub fn new(table: Arc<CheckedTable>) -> Self {
        Self { outputs: vec![0; table.values().len()], table }
    }
}

/// What the reports say of a field. All intervals are 95%.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Estimate {
    /// The field's name.
    pub field: String,
    /// How many reports it rests on.
    pub reports: u64,
    /// The mean; for categories, of their index.
    pub mean: f64,
    /// Its interval, for terminals like these.
    pub mean_interval: [f64; 2],
    /// The quantiles of a number.
    pub quantiles: Vec<Quantile>,
    /// The share of the readings at each level.
    pub histogram: Vec<f64>,
    /// The value of each level.
    pub levels: Vec<f64>,
    /// For categories, each one's share.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub categories: Vec<Category>,
}

/// An estimate, and the terminals behind it.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Answer {
    /// The estimate.
    #[serde(flatten)]
    pub estimate: Estimate,
    /// The mean's interval for these very terminals. It takes their reports to be independent.
    pub noise_interval: [f64; 2],
    /// How many terminals it rests on.
    pub terminals: usize,
    /// What counts equally.
    pub weigh: Weigh,
}

/// What each point of a series stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum By {
    /// A day
    Day,
    /// An hour
    Hour,
    /// One of the 24 hours, over all days
    HourOfDay,
}

/// How times are sorted into the points of a series.
#[derive(Debug, Clone)]
pub struct Grouping {
    /// What a point stands for.
    pub by: By,
    zone: Option<Zone>,
}

/// A fleet, and the field that it is asked for.
#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Plan {
    /// How many terminals report
    #[arg(long, value_name = "N")]
    pub terminals: u64,
    /// Each terminal's budget, such as 4/day
    #[arg(long, value_name = "E/WINDOW")]
    #[param(value_type = String)]
    pub budget: Budget,
    /// The field
    #[arg(long, value_name = "NAME:LOW:HIGH")]
    #[param(value_type = String)]
    pub field: Field,
    /// The time that one report stands for [default: the budget's whole window]
    #[arg(long, value_name = "DURATION")]
    #[param(value_type = Option<String>)]
    pub slot: Option<Length>,
    /// How many days the typical day is taken over [default: 28]
    #[arg(long, value_name = "N")]
    pub days: Option<u32>,
    /// Also say how many terminals this error needs, in the field's unit
    #[arg(long, value_name = "ERROR")]
    pub error: Option<f64>,
    /// The ε that the policy proposes for a report [default: 4.5]
    #[arg(long, value_name = "E")]
    pub epsilon: Option<f64>,
    /// How many fields share each report's ε evenly [default: 1]
    #[arg(long, value_name = "N")]
    pub fields: Option<u32>,
    /// The readings' standard deviation [default: that of readings spread evenly over the range]
    #[arg(long, value_name = "SD")]
    pub spread: Option<f64>,
}

/// What a plan will give.
#[derive(Debug, Serialize, ToSchema)]
pub struct Outlook {
    /// How many of its slots each terminal reports in a window of its budget.
    pub reports_per_window: u32,
    /// The ε of each report.
    pub epsilon: f64,
    /// One for each kind of series.
    pub questions: Vec<Question>,
}

/// What one kind of series will give.
#[derive(Debug, Serialize, ToSchema)]
pub struct Question {
    /// What a point stands for.
    pub by: By,
    /// The same, in words.
    pub title: String,
    /// The root mean square error of a point; none if the slots are longer than one.
    pub error: Option<f64>,
    /// How many terminals the wanted error needs.
    pub terminals_needed: Option<u64>,
    /// The last two, in words.
    pub verdict: String,
}

/// A field over time.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Series {
    /// What a point stands for.
    pub by: By,
    /// The points that have reports, in order.
    pub series: Vec<Point>,
    /// How many reports are in no point, because their slots are longer than one.
    pub left_out: u64,
}

/// A field's series, by itself.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct FieldSeries {
    /// The field's name.
    pub field: String,
    /// What counts equally.
    pub weigh: Weigh,
    /// The series.
    #[serde(flatten)]
    pub series: Series,
}

/// One day's or hour's estimate.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = SeriesPoint)]
pub struct Point {
    /// When it begins, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<i64>,
    /// Or which hour of the day it is, from 0 to 23.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hour: Option<i64>,
    /// The mean; for categories, of their index.
    pub mean: f64,
    /// Its 95% interval, for terminals like these.
    pub mean_interval: [f64; 2],
    /// Its 95% interval for these very terminals.
    pub noise_interval: [f64; 2],
    /// How many terminals it rests on.
    pub terminals: usize,
    /// How many reports.
    pub reports: u64,
    /// For up to 32 categories, each one's share.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub shares: BTreeMap<String, f64>,
}

/// A point, or one category's share of it, with nothing nested.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = SeriesRow)]
pub struct Row {
    /// The field's name, or FIELD:CATEGORY.
    pub field: String,
    /// When it begins, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<i64>,
    /// Or which hour of the day it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hour: Option<i64>,
    /// The same as RFC 3339, or as HH:00.
    pub time: String,
    /// The mean, or the category's share.
    pub mean: f64,
    /// The low end of the mean's 95% interval.
    pub low: Option<f64>,
    /// Its high end.
    pub high: Option<f64>,
    /// How many terminals it rests on.
    pub terminals: usize,
    /// How many reports.
    pub reports: u64,
}

/// Reports that are alike.
#[derive(Debug, Clone, Copy)]
pub struct Cell {
    /// Any number that tells their terminal from the others.
    pub terminal: u32,
    /// Their table, as [`Collection::add_table`] numbered it.
    pub table: u16,
    pub output: u8,
    pub reports: u64,
}

/// The reports of one field.
pub struct Collection(internal::Collection);

impl Collection {
    pub fn new(field: Field, grouping: Option<Grouping>) -> Self {
        Self(internal::Collection::new(field, grouping.as_ref().map(Into::into)))
    }

    pub fn for_series(field: Field, grouping: Grouping) -> Self {
        Self(internal::Collection::for_series(field, (&grouping).into()))
    }

    pub fn add_table(&mut self, table: Arc<CheckedTable>) -> Result<u16> {
        self.0.add_table(table)
    }

    pub fn add(&mut self, cell: Cell, when: Option<When>) -> Result<()> {
        let Cell { terminal, table, output, reports } = cell;
        self.0.add(internal::Cell { terminal, table, output: output.into(), reports, chance: None }, when)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn field(&self) -> &Field {
        self.0.field()
    }

    pub fn answer(&self, weigh: Weigh, quantiles: &[f64]) -> Result<Answer> {
        self.0.estimate(weigh, quantiles).map(Into::into)
    }

    pub fn series(&self, weigh: Weigh) -> Option<Series> {
        self.0.series(weigh).map(Into::into)
    }

    pub fn as_point(&self, weigh: Weigh) -> Option<Point> {
        self.0.as_point(weigh).map(Into::into)
    }
}

/// Estimates `field` from the `counts` of one terminal.
pub fn estimate(field: &Field, counts: &[Counts], quantiles: &[f64]) -> Result<Estimate> {
    let mut collection = Collection::new(field.clone(), None);
    for Counts { table, outputs } in counts {
        let table = collection.add_table(table.clone())?;
        for (&reports, output) in outputs.iter().zip(0..) {
            collection.0.add(internal::Cell { terminal: 0, table, output, reports, chance: None }, None)?;
        }
    }
    Ok(collection.answer(Weigh::Report, quantiles)?.estimate)
}

pub fn read_files(
    paths: &[impl AsRef<Path>],
    collection: Collection,
    mechanisms: &[impl AsRef<Path>],
    settings: &ComponentSettings,
) -> Result<Collection> {
    internal::read_files(paths, collection.0, mechanisms, settings).map(Collection)
}

/// Counts `field`'s outputs in one file.
pub fn read_counts(
    path: &Path,
    field: &Field,
    mechanisms: &[impl AsRef<Path>],
    settings: &ComponentSettings,
) -> Result<Vec<Counts>> {
    let Collection(all) = read_files(&[path], Collection::new(field.clone(), None), mechanisms, settings)?;
    let mut counts: Vec<_> = all.tables.iter().cloned().map(Counts::new).collect();
    for cell in all.whole.cells() {
        counts[usize::from(cell.table)].outputs[usize::from(cell.output)] += cell.reports;
    }
    Ok(counts)
}

impl Estimate {
    pub fn write_csv(estimates: &[Self], out: impl Write) -> Result<()> {
        let present = |estimate: &Self| {
            let Self { field, reports, mean, mean_interval, quantiles, histogram, levels, categories } =
                estimate.clone();
            internal::Estimate {
                total: None,
                cut_off: None,
                findings: Default::default(),
                unit: None,
                cohort: None,
                late: 0,
                warnings: Vec::new(),
                field,
                reports,
                mean,
                mean_interval,
                noise_interval: mean_interval,
                terminals: 1,
                no_value_share: None,
                no_value_interval: None,
                excluded: 0,
                weigh: Weigh::Report,
                quantiles,
                histogram,
                levels,
                categories,
            }
        };
        internal::Estimate::write_csv(&estimates.iter().map(present).collect::<Vec<_>>(), out)
    }
}

impl Plan {
    pub fn outlook(&self, mechanism: &mut Mechanism) -> Result<Outlook> {
        let Self { terminals, budget, field, slot, days, error, epsilon, fields, spread } = self.clone();
        let plan = internal::Plan {
            slot,
            days,
            error,
            epsilon,
            fields,
            spread,
            ..internal::Plan::of(terminals, budget, field)
        };
        let internal::Outlook { reports_per_window, epsilon, questions, .. } = plan.outlook(mechanism)?;
        let question = |internal::Question { by, title, error, terminals_needed, verdict }| Question {
            by: By::from(by),
            title,
            error,
            terminals_needed,
            verdict,
        };
        Ok(Outlook { reports_per_window, epsilon, questions: questions.into_iter().map(question).collect() })
    }
}

impl From<By> for internal::By {
    fn from(by: By) -> Self {
        match by {
            By::Day => Self::Day,
            By::Hour => Self::Hour,
            By::HourOfDay => Self::HourOfDay,
        }
    }
}

impl From<internal::By> for By {
    /// No released function asks for a week or a month.
    fn from(by: internal::By) -> Self {
        match by {
            internal::By::Hour => Self::Hour,
            internal::By::HourOfDay => Self::HourOfDay,
            _ => Self::Day,
        }
    }
}

impl From<&Grouping> for internal::Grouping {
    fn from(grouping: &Grouping) -> Self {
        Self::new(grouping.by.into(), grouping.zone.clone())
    }
}

impl Grouping {
    pub fn new(by: By, zone: Option<Zone>) -> Self {
        Self { by, zone }
    }

    pub fn resolution(&self, now: i64) -> Length {
        internal::Grouping::from(self).resolution(now)
    }

    pub fn label(&self, point: &Point) -> String {
        internal::Point::from(point.clone()).label(&self.into())
    }

    pub fn rows(&self, fields: &[FieldSeries]) -> Vec<Row> {
        internal::FieldSeries::rows(&present(fields), &self.into()).into_iter().map(Into::into).collect()
    }

    pub fn write_csv(&self, fields: &[FieldSeries], out: impl Write) -> Result<()> {
        internal::FieldSeries::write_csv(&present(fields), &self.into(), out)
    }
}

fn present(fields: &[FieldSeries]) -> Vec<internal::FieldSeries> {
    let convert = |FieldSeries { field, weigh, series: Series { by, series, left_out } }: FieldSeries| {
        let series = internal::Series {
            by: by.into(),
            series: series.into_iter().map(Into::into).collect(),
            left_out,
            empty: Vec::new(),
        };
        internal::FieldSeries::of(&field, weigh, series)
    };
    fields.iter().cloned().map(convert).collect()
}

impl From<internal::Estimate> for Answer {
    fn from(estimate: internal::Estimate) -> Self {
        let internal::Estimate { noise_interval, terminals, weigh, .. } = estimate;
        let internal::Estimate {
            field,
            reports,
            mean,
            mean_interval,
            quantiles,
            histogram,
            levels,
            categories,
            ..
        } = estimate;
        let estimate =
            Estimate { field, reports, mean, mean_interval, quantiles, histogram, levels, categories };
        Self { estimate, noise_interval, terminals, weigh }
    }
}

impl From<internal::FieldSeries> for FieldSeries {
    fn from(internal::FieldSeries { field, weigh, series, .. }: internal::FieldSeries) -> Self {
        Self { field, weigh, series: series.into() }
    }
}

impl From<internal::Series> for Series {
    fn from(internal::Series { by, series, left_out, .. }: internal::Series) -> Self {
        Self { by: by.into(), series: series.into_iter().map(Into::into).collect(), left_out }
    }
}

impl From<internal::Point> for Point {
    fn from(point: internal::Point) -> Self {
        let internal::Point {
            start,
            hour,
            mean,
            mean_interval,
            noise_interval,
            terminals,
            reports,
            shares,
            ..
        } = point;
        Self { start, hour, mean, mean_interval, noise_interval, terminals, reports, shares }
    }
}

impl From<Point> for internal::Point {
    fn from(point: Point) -> Self {
        let Point { start, hour, mean, mean_interval, noise_interval, terminals, reports, shares } = point;
        Self {
            total: None,
            cut_off: None,
            findings: Default::default(),
            provisional: false,
            share_intervals: BTreeMap::new(),
            start,
            hour,
            mean,
            mean_interval,
            noise_interval,
            terminals,
            reports,
            no_value_share: None,
            shares,
        }
    }
}

impl From<internal::Row> for Row {
    fn from(row: internal::Row) -> Self {
        let internal::Row { field, start, hour, time, mean, low, high, terminals, reports, .. } = row;
        Self { field, start, hour, time, mean: mean.unwrap_or(f64::NAN), low, high, terminals, reports }
    }
}
