//! Estimates over time: for each day or hour, or for each hour of a typical day.

use std::collections::BTreeMap;

use alpine_protocol::Length;
use alpine_readings::Zone;
use anyhow::Result;
use jiff::{Timestamp, tz::TimeZone};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Weigh,
    answer::{Totals, as_text, is_zero},
};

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
    zone: TimeZone,
    /// The last quarter of an hour that was looked up, and its point.
    last: Option<(i64, i64)>,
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
    /// The share of the slots that had no value, and that the rest is not of. Terminals before release 0.3 do not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_value_share: Option<f64>,
    /// For a number of a secure task, its total and what was cut off.
    #[serde(flatten)]
    pub totals: Option<Totals>,
    /// For a secure task, whether the slots with no value are still to be counted.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub provisional: bool,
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
    /// The share of the slots that had no value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_value_share: Option<f64>,
    /// For a number of a secure task, its total and what was cut off.
    #[serde(flatten)]
    pub totals: Option<Totals>,
}

/// Every zone's offset is a multiple of this.
const QUARTER_HOUR: i64 = 900;

impl Grouping {
    /// Days and hours are those of `zone`, or else of UTC.
    pub fn new(by: By, zone: Option<Zone>) -> Self {
        Self { by, zone: zone.map_or(TimeZone::UTC, |zone| zone.0), last: None }
    }

    /// The longest time that always lies within one point, if it is aligned to UTC.
    pub fn resolution(&self, now: i64) -> Length {
        let is_whole_hours = |time| self.offset(time) % 3600 == 0;
        match self.by {
            By::Day if self.zone == TimeZone::UTC => Length::DAY,
            _ if is_whole_hours(now) && is_whole_hours(now - 182 * 86_400) => Length::HOUR,
            _ => Length::from_seconds(QUARTER_HOUR as u32).expect("it divides a week"),
        }
    }

    /// The time that a point stands for on one day.
    pub(super) fn length(&self) -> Length {
        if self.by == By::Day { Length::DAY } else { Length::HOUR }
    }

    /// The start of the point that holds `time`, or its hour of the day.
    pub(super) fn point(&mut self, time: i64) -> Result<i64> {
        let quarter = time.div_euclid(QUARTER_HOUR);
        if let Some((_, point)) = self.last.filter(|&(known, _)| known == quarter) {
            return Ok(point);
        }
        let local = time + self.offset(time);
        let point = match self.by {
            By::Day => Timestamp::from_second(time)?
                .to_zoned(self.zone.clone())
                .start_of_day()?
                .timestamp()
                .as_second(),
            By::Hour => time - local.rem_euclid(3600),
            By::HourOfDay => local.rem_euclid(86_400) / 3600,
        };
        self.last = Some((quarter, point));
        Ok(point)
    }

    fn offset(&self, time: i64) -> i64 {
        self.zone.to_offset(Timestamp::from_second(time).unwrap_or_default()).seconds().into()
    }
}

impl Point {
    /// The same point, at what [`Grouping::point`] gave.
    pub(super) fn at(self, by: By, key: i64) -> Self {
        Self {
            start: (by != By::HourOfDay).then_some(key),
            hour: (by == By::HourOfDay).then_some(key),
            ..self
        }
    }

    /// Its time as people read it: a local date and time with its offset, or an hour.
    pub fn label(&self, grouping: &Grouping) -> String {
        match self.start.and_then(|start| Timestamp::from_second(start).ok()) {
            Some(start) => start.display_with_offset(grouping.zone.to_offset(start)).to_string(),
            None => format!("{:02}:00", self.hour.unwrap_or(0)),
        }
    }
}

impl FieldSeries {
    /// A field's series, of which nothing was left out.
    pub fn of(field: &str, weigh: Weigh, series: Series) -> Self {
        Self { field: field.into(), weigh, excluded: 0, late: 0, warnings: Vec::new(), series }
    }

    /// Series as a flat table, a point to a row. A category's share has a row of its own.
    pub fn rows(fields: &[Self], grouping: &Grouping) -> Vec<Row> {
        let mut rows = Vec::new();
        for FieldSeries { field, series, .. } in fields {
            for point in &series.series {
                let &Point { start, hour, mean, mean_interval: [low, high], terminals, reports, .. } = point;
                let row = |field, mean, low, high| Row {
                    field,
                    start,
                    hour,
                    time: point.label(grouping),
                    mean,
                    low,
                    high,
                    terminals,
                    reports,
                    no_value_share: point.no_value_share,
                    totals: point.totals,
                };
                rows.push(row(field.clone(), mean, Some(low), Some(high)));
                let shares = point.shares.iter();
                rows.extend(shares.map(|(label, &share)| row(format!("{field}:{label}"), share, None, None)));
            }
        }
        rows
    }

    /// Writes [`Self::rows`] as CSV. Where any has a total, three more columns follow those of release 0.2.
    pub fn write_csv(fields: &[Self], grouping: &Grouping, out: impl std::io::Write) -> Result<()> {
        let mut csv = csv::WriterBuilder::new().has_headers(false).from_writer(out);
        let key = if grouping.by == By::HourOfDay { "hour" } else { "start" };
        let rows = Self::rows(fields, grouping);
        let more = if rows.iter().any(|row| row.totals.is_some()) { 3 } else { 0 };
        let names = ["field", key, "time", "mean", "low", "high", "terminals", "reports"];
        csv.write_record(names.iter().chain(&["total", "no_value_share", "cut_off_share"][..more]))?;
        for Row { field, start, hour, time, mean, low, high, terminals, reports, no_value_share, totals } in
            rows
        {
            let (total, cut_off) = totals.map(|totals| (totals.total, totals.cut_off_share)).unzip();
            let rest = &[total, no_value_share, cut_off][..more];
            csv.serialize((
                as_text(&field),
                start.or(hour),
                time,
                mean,
                low,
                high,
                terminals,
                reports,
                rest,
            ))?;
        }
        Ok(csv.flush()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_follow_the_zone_through_a_change_of_its_clocks() {
        // 2018-10-28 22:30 UTC is 23:30 in Zurich, on a day of 25 hours, and 04:00 the next day in India.
        let point = |by, zone: &str| Grouping::new(by, zone.parse().ok()).point(1_540_765_800).unwrap();
        assert_eq!(
            ["UTC", "Europe/Zurich", "+05:30"].map(|zone| point(By::Day, zone)),
            [1_540_684_800, 1_540_677_600, 1_540_751_400]
        );
        assert_eq!(["UTC", "Europe/Zurich", "+05:30"].map(|zone| point(By::HourOfDay, zone)), [22, 23, 4]);
        assert_eq!(point(By::Hour, "Asia/Kolkata"), 1_540_765_800);
    }
}
