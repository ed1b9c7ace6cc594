//! Answers from noisy reports, for any mechanism and any mix of ε.
//!
//! A terminal's ε and its rate of reports both go with what it measures, so no estimate here takes
//! them to be independent of the readings. The mean is an `average` of scores that `debias` each
//! report alone. The `distribution` is fitted by likelihood, separately for each band of ε. Where a
//! mechanism cannot tell a statistic, as Duchi's cannot tell a quantile, its interval is wide instead
//! of wrong.

mod average;
mod collection;
mod debias;
mod distribution;
mod forecast;
mod likelihood;
mod lines;
mod newton;
mod plan;
mod sample;
mod series;

use std::sync::Arc;

use alpine_privacy::CheckedTable;
use alpine_protocol::Field;
use anyhow::Result;
pub use collection::{Collection, When};
pub use forecast::{Forecast, Spending};
pub use lines::{read_counts, read_files};
pub use plan::{Outlook, Plan, Question};
pub use sample::{Cell, Weigh};
use serde::Serialize;
pub use series::{By, FieldSeries, Grouping, Point, Row, Series};
use utoipa::ToSchema;

/// The quantiles that are estimated unless others are asked for.
pub const DEFAULT_QUANTILES: [f64; 3] = [0.25, 0.5, 0.75];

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

/// A value below which a given share of the readings lies.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Quantile {
    /// The share.
    pub q: f64,
    /// The value.
    pub value: f64,
    /// Its interval.
    pub interval: [f64; 2],
}

/// One category's share of the readings.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Category {
    /// The category.
    pub label: String,
    /// Its share.
    pub share: f64,
    /// The share's interval, for up to 32 categories.
    pub interval: Option<[f64; 2]>,
}

/// Estimates `field` from the `counts` of one terminal. For several, use a [`Collection`].
pub fn estimate(field: &Field, counts: &[Counts], quantiles: &[f64]) -> Result<Estimate> {
    let mut collection = Collection::new(field.clone(), None);
    for Counts { table, outputs } in counts {
        let table = collection.add_table(table.clone())?;
        for (&reports, output) in outputs.iter().zip(0..=u8::MAX) {
            collection.add(Cell { terminal: 0, table, output, reports }, None)?;
        }
    }
    Ok(collection.answer(Weigh::Report, quantiles)?.estimate)
}

impl Estimate {
    /// Writes the estimates as CSV, a statistic to a row.
    pub fn write_csv(estimates: &[Self], out: impl std::io::Write) -> Result<()> {
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record(["field", "statistic", "at", "value", "low", "high"])?;
        for e in estimates {
            let mut row = |statistic, at: String, value: f64, interval: Option<[f64; 2]>| {
                csv.serialize((
                    as_text(&e.field),
                    statistic,
                    at,
                    value,
                    interval.map(|i| i[0]),
                    interval.map(|i| i[1]),
                ))
            };
            row("reports", String::new(), e.reports as f64, None)?;
            row("mean", String::new(), e.mean, Some(e.mean_interval))?;
            e.quantiles
                .iter()
                .try_for_each(|q| row("quantile", q.q.to_string(), q.value, Some(q.interval)))?;
            e.categories.iter().try_for_each(|c| row("share", as_text(&c.label), c.share, c.interval))?;
            let mut levels = e.levels.iter().zip(&e.histogram).filter(|_| e.categories.is_empty());
            levels.try_for_each(|(level, &share)| row("share", level.to_string(), share, None))?;
        }
        Ok(csv.flush()?)
    }
}

/// Keeps a spreadsheet from running a name as a formula.
fn as_text(name: &str) -> String {
    if name.starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name.into() }
}
