//! `alpine-edge estimate`, which works on files.

use std::{io::Write, path::PathBuf};

use alpine_analysis::estimate::{
    self, Weigh,
    internal::{By, Collection, Estimate, FieldSeries, Grouping, Series, read_files},
};
use alpine_protocol::Field;
use alpine_readings::{Zone, read_toml};
use anyhow::{Result, ensure};
use serde::Serialize;

/// In a series for people, a smaller share with no value gets no line.
const NOTABLE_SHARE: f64 = 0.05;

#[derive(clap::Args)]
pub(super) struct EstimateFiles {
    /// The JSON lines that alpine-host or `alpine-edge reports` printed, or - for standard input. A file is one terminal, unless its lines name theirs
    #[arg(long = "input", value_name = "FILE", default_value = "-", num_args = 1..)]
    inputs: Vec<PathBuf>,
    /// The field, as the terminals were given it
    #[arg(long, value_name = "NAME:LOW:HIGH")]
    field: Field,
    /// Also give a series, with a point for each of these
    #[arg(long)]
    by: Option<By>,
    /// The zone whose days and hours count, such as Europe/Zurich [default: UTC]
    #[arg(long, value_name = "ZONE", requires = "by", allow_hyphen_values = true)]
    time_zone: Option<Zone>,
    /// What counts equally
    #[arg(long, default_value = "terminal")]
    weigh: Weigh,
    /// The quantiles to estimate
    #[arg(long, value_name = "Q,Q,…", value_delimiter = ',', default_values_t = estimate::DEFAULT_QUANTILES)]
    quantiles: Vec<f64>,
    /// The component of a mechanism that is not built in
    #[arg(long = "mechanism", value_name = "FILE")]
    mechanisms: Vec<PathBuf>,
    /// A TOML file with a table of settings for each mechanism's name
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV; with --by, the series alone
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(Serialize)]
struct Json {
    #[serde(flatten)]
    estimate: Estimate,
    #[serde(flatten)]
    series: Option<Series>,
}

impl EstimateFiles {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let settings = self.settings.as_deref().map(read_toml).transpose()?.unwrap_or_default();
        let grouping = self.by.map(|by| Grouping::new(by, self.time_zone));
        let collection = Collection::new(self.field.clone(), grouping.clone());
        let collection = read_files(&self.inputs, collection, &self.mechanisms, &settings)?;
        collection.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let series = collection.series(self.weigh);
        if let Some(Series { series, left_out: left_out @ 1.., .. }) = &series {
            let cause =
                "have no time, or slots that are longer than a point; give the terminals a shorter --slot";
            ensure!(!series.is_empty(), "there is no series, because the reports {cause}");
            tracing::warn!("{left_out} reports are not in the series, because they {cause}");
        }
        if self.csv
            && let Some((grouping, series)) = grouping.as_ref().zip(series.clone())
        {
            return FieldSeries::write_csv(
                &[FieldSeries::of(self.field.name(), self.weigh, series)],
                grouping,
                out,
            );
        }

        let estimate = collection.estimate(self.weigh, &self.quantiles)?;
        if self.csv {
            Estimate::write_csv(&[estimate], out)
        } else if self.json {
            Ok(writeln!(out, "{}", serde_json::to_string(&Json { estimate, series })?)?)
        } else {
            write_estimate(&estimate, out)?;
            grouping.zip(series).map_or(Ok(()), |(grouping, series)| write_series(&grouping, &series, out))
        }
    }
}

fn write_estimate(estimate: &Estimate, out: &mut impl Write) -> Result<()> {
    let Estimate { terminals, noise_interval, .. } = estimate;
    let senders = if *terminals == 1 { "one terminal".into() } else { format!("{terminals} terminals") };
    writeln!(out, "{}, from {} reports of {senders}, with 95% intervals", estimate.field, estimate.reports)?;
    if estimate.categories.is_empty() {
        write_row("mean", estimate.mean, Some(estimate.mean_interval), out)?;
        if *noise_interval != estimate.mean_interval {
            write_row("mean of these terminals", estimate.mean, Some(*noise_interval), out)?;
        }
    }
    if let Some(share) = estimate.no_value_share {
        write_row("share with no value", share, estimate.no_value_interval, out)?;
    }
    for quantile in &estimate.quantiles {
        write_row(&format!("quantile {}", quantile.q), quantile.value, Some(quantile.interval), out)?;
    }
    estimate
        .categories
        .iter()
        .try_for_each(|category| write_row(&category.label, category.share, category.interval, out))
}

fn write_series(grouping: &Grouping, series: &Series, out: &mut impl Write) -> Result<()> {
    writeln!(out)?;
    for point in &series.series {
        write_row(&point.label(grouping), point.mean, Some(point.mean_interval), out)?;
        if let Some(share) = point.no_value_share.filter(|&share| share >= NOTABLE_SHARE) {
            write_row("  share with no value", share, None, out)?;
        }
        for (label, &share) in &point.shares {
            write_row(&format!("  {label}"), share, point.share_intervals.get(label).copied(), out)?;
        }
    }
    Ok(())
}

fn write_row(name: &str, value: f64, interval: Option<[f64; 2]>, out: &mut impl Write) -> Result<()> {
    let interval = interval.map(|[low, high]| format!("  [{low:.3}, {high:.3}]")).unwrap_or_default();
    Ok(writeln!(out, "{name:25} {value:10.3}{interval}")?)
}
