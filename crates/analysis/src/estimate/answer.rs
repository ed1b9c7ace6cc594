//! What the reports say of a field, over all their time.

use alpine_protocol::Field;
use anyhow::{Result, ensure};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Weigh, study::Findings};

const MAX_QUANTILES: usize = 16;

/// What the reports say of a field. All intervals are 95%.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = Answer)]
pub struct Estimate {
    /// The field's name.
    pub field: String,
    /// Its unit, if the task gives one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// In a breakdown by a tag, the terminals that it is of, as KEY=VALUE.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cohort: Option<String>,
    /// How many reports it rests on.
    pub reports: u64,
    /// The mean; for categories, of their index.
    pub mean: f64,
    /// Its interval, for terminals like these.
    pub mean_interval: [f64; 2],
    /// Its interval for these very terminals. It takes their reports to be independent.
    pub noise_interval: [f64; 2],
    /// How many terminals it rests on.
    pub terminals: usize,
    /// The share of the slots that had no value, and that the rest is not of. Terminals before release 0.3 do not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_value_share: Option<f64>,
    /// Its interval for these very terminals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_value_interval: Option<[f64; 2]>,
    /// What a number adds up to, where the slots that it is of are known.
    #[serde(flatten)]
    pub total: Option<Total>,
    /// How much of a number its range has cut off. Of local noise, a series' points do not have it.
    #[serde(flatten)]
    pub cut_off: Option<CutOff>,
    /// What a study has asked for besides.
    #[serde(flatten)]
    pub findings: Findings,
    /// How many reports the task leaves out, for their terminal or for their small ε.
    #[serde(skip_serializing_if = "is_zero")]
    #[schema(required = false)]
    pub excluded: u64,
    /// For a secure task, how many reports came after their batches had closed.
    #[serde(skip_serializing_if = "is_zero")]
    #[schema(required = false)]
    pub late: u64,
    /// What makes the answer less than it seems.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
    /// What counts equally.
    pub weigh: Weigh,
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

/// What a number adds up to.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct Total {
    /// The values of all terminals and slots together. For watts in slots of an hour, it is in watt-hours.
    pub total: f64,
    /// Its interval.
    pub total_interval: [f64; 2],
}

/// The values that count as an end of the range.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct CutOff {
    /// The share of the values that were above the range. Local noise cannot tell them from those at its very top.
    pub cut_off_share: f64,
    /// Its interval.
    pub cut_off_interval: [f64; 2],
    /// Under local noise, the share at the range's low end or below it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub low_end_share: Option<f64>,
}

impl CutOff {
    /// What to say of a field, if surely some of it was cut off.
    pub(super) fn warning(self, field: &Field) -> Option<String> {
        (self.cut_off_interval[0] > 0.0).then(|| {
            format!(
                "about {:.1}% of the values of `{}` were above {}, or above their owner's range, and were cut off; so its \
                 means and totals are too low",
                100.0 * self.cut_off_share,
                field.name(),
                field.range().1
            )
        })
    }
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

impl Estimate {
    /// Writes the estimates as CSV, a statistic to a row.
    pub fn write_csv(estimates: &[Self], out: impl std::io::Write) -> Result<()> {
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record(["field", "statistic", "at", "value", "low", "high"])?;
        for e in estimates {
            let mut row = |statistic: &str, at: String, value: f64, interval: Option<[f64; 2]>| {
                let (low, high) = interval.map(|[low, high]| (low, high)).unzip();
                csv.serialize((
                    as_text(&title(&e.field, e.cohort.as_deref())),
                    statistic,
                    at,
                    value,
                    low,
                    high,
                ))
            };
            row("reports", String::new(), e.reports as f64, None)?;
            if e.categories.is_empty() {
                row("mean", String::new(), e.mean, Some(e.mean_interval))?;
            }
            e.no_value_share
                .iter()
                .try_for_each(|&share| row("no_value_share", String::new(), share, e.no_value_interval))?;
            e.total
                .iter()
                .try_for_each(|sum| row("total", String::new(), sum.total, Some(sum.total_interval)))?;
            if let Some(CutOff { cut_off_share, cut_off_interval, .. }) = e.cut_off {
                row("cut_off_share", String::new(), cut_off_share, Some(cut_off_interval))?;
            }
            for (name, value, interval) in e.findings.figures() {
                let (statistic, at) = name.split_once(':').unwrap_or((&name, ""));
                row(statistic, as_text(at), value, Some(interval))?;
            }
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

pub(super) fn check_quantiles(quantiles: &[f64]) -> Result<()> {
    ensure!(
        quantiles.len() <= MAX_QUANTILES && quantiles.iter().all(|&q| q > 0.0 && q < 1.0),
        "give up to {MAX_QUANTILES} quantiles between 0 and 1"
    );
    Ok(())
}

/// A field's name in a flat table: FIELD, or FIELD[KEY=VALUE].
pub(super) fn title(field: &str, cohort: Option<&str>) -> String {
    cohort.map_or_else(|| field.into(), |cohort| format!("{field}[{cohort}]"))
}

pub(super) fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// Keeps a spreadsheet from running a name as a formula.
pub(super) fn as_text(name: &str) -> String {
    if name.starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name.into() }
}
