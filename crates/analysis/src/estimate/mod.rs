//! Answers from noisy reports, for any mechanism and any mix of ε.
//!
//! The estimate is the distribution over the field's levels that makes the counts most likely,
//! under a faint prior. An interval holds every value of a statistic that some distribution gives
//! while being almost as likely: a profile likelihood interval. Where a mechanism cannot tell a
//! statistic, as Duchi's cannot tell a quantile, its interval is wide instead of wrong.

mod likelihood;
mod lines;
mod newton;

use std::sync::Arc;

use alpine_privacy::CheckedTable;
use alpine_protocol::{Field, Scale};
use anyhow::{Result, ensure};
pub use lines::read_counts;
use rayon::prelude::*;
use serde::Serialize;
use utoipa::ToSchema;

use self::likelihood::{Fit, Likelihood};

/// The quantiles that are estimated unless others are asked for.
pub const DEFAULT_QUANTILES: [f64; 3] = [0.25, 0.5, 0.75];
const MAX_QUANTILES: usize = 16;
/// Categories past this many get no interval each, which would take minutes.
const MAX_CATEGORY_INTERVALS: usize = 32;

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
    /// Its interval.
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

/// Estimates `field` from `counts`. The time depends on the distinct (ε, output) pairs alone.
pub fn estimate(field: &Field, counts: &[Counts], quantiles: &[f64]) -> Result<Estimate> {
    ensure!(
        quantiles.len() <= MAX_QUANTILES && quantiles.iter().all(|&q| q > 0.0 && q < 1.0),
        "give up to {MAX_QUANTILES} quantiles between 0 and 1"
    );
    let reports = counts.iter().flat_map(|counts| &counts.outputs).sum();
    ensure!(reports > 0, "no report holds the field `{}`", field.name());
    let size = field.domain().levels;
    let fit = Likelihood::new(counts, size)?.fit();
    let units: Vec<f64> = (0..size).map(|level| level as f64 / (size - 1) as f64).collect();

    let (mut estimated, mut categories) = (Vec::new(), Vec::new());
    if let Scale::Categorical(labels) = field.scale() {
        let category = |(index, label): (usize, &String)| {
            let interval = (size <= MAX_CATEGORY_INTERVALS)
                .then(|| fit.interval(&indicator(size, |level| level == index)));
            Category { label: label.clone(), share: fit.distribution[index], interval }
        };
        categories = labels.par_iter().enumerate().map(category).collect();
    } else {
        estimated = quantiles.par_iter().map(|&q| quantile(&fit, field, q)).collect();
    }
    Ok(Estimate {
        field: field.name().into(),
        reports,
        mean: field.from_unit(newton::dot(&units, &fit.distribution)),
        mean_interval: fit.interval(&units).map(|unit| field.from_unit(unit)),
        quantiles: estimated,
        levels: units.iter().map(|&unit| field.from_unit(unit)).collect(),
        histogram: fit.distribution,
        categories,
    })
}

/// Each level stands for the half step on either side of it.
fn quantile(fit: &Fit, field: &Field, q: f64) -> Quantile {
    let levels: Vec<usize> = (0..fit.distribution.len()).collect();
    let value = |position: f64| field.from_unit((position / (levels.len() - 1) as f64).clamp(0.0, 1.0));
    let up_to = |top: usize| indicator(levels.len(), |level| level <= top);
    let share_up_to = |top| newton::dot(&up_to(top), &fit.distribution);

    let level = levels.partition_point(|&top| share_up_to(top) < q).min(levels.len() - 1);
    let lowest = levels[..level].partition_point(|&top| fit.extreme(&up_to(top), 1.0) < q);
    let highest =
        level + levels[level..levels.len() - 1].partition_point(|&top| fit.extreme(&up_to(top), -1.0) < q);
    let within = 0.5 - (share_up_to(level) - q) / fit.distribution[level];
    Quantile {
        q,
        value: value(level as f64 + within),
        interval: [value(lowest as f64 - 0.5), value(highest as f64 + 0.5)],
    }
}

fn indicator(size: usize, holds: impl Fn(usize) -> bool) -> Vec<f64> {
    (0..size).map(|level| holds(level).into()).collect()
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
