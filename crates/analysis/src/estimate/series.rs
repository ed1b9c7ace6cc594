//! Estimates over time: for each hour, day, week or month, or for each hour of a typical day.

use std::collections::{BTreeMap, BTreeSet};

use alpine_protocol::Length;
use alpine_readings::Zone;
use anyhow::{Result, ensure};
use jiff::{Timestamp, ToSpan, tz::TimeZone};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Weigh,
    answer::{CutOff, Total, as_text, is_zero, title},
    study::Findings,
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
    /// A week, from Monday
    Week,
    /// A month of the calendar
    Month,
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
    /// If they were asked for: the starts, or the hours, of the points that have no report.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub empty: Vec<i64>,
}

/// A field's series, by itself.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct FieldSeries {
    /// The field's name.
    pub field: String,
    /// Its unit, if the task gives one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// In a breakdown by a tag, the terminals that it is of, as KEY=VALUE.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cohort: Option<String>,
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

/// The estimate of one time.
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
    /// What a number adds up to, where the slots that it is of are known.
    #[serde(flatten)]
    pub total: Option<Total>,
    /// How much of a number its range has cut off. Of local noise, a series' points do not have it.
    #[serde(flatten)]
    pub cut_off: Option<CutOff>,
    /// What a study has asked for besides.
    #[serde(flatten)]
    pub findings: Findings,
    /// For a secure task, whether the slots with no value are still to be counted.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub provisional: bool,
    /// For up to 32 categories, each one's share. They add up to 1.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub shares: BTreeMap<String, f64>,
    /// Their 95% intervals.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub share_intervals: BTreeMap<String, [f64; 2]>,
}

/// A point, or one category's share of it, with nothing nested.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
#[schema(as = SeriesRow)]
pub struct Row {
    /// The field's name, FIELD:CATEGORY, or the like of FIELD:difference.
    pub field: String,
    /// When it begins, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<i64>,
    /// Or which hour of the day it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hour: Option<i64>,
    /// The same as RFC 3339, or as HH:00.
    pub time: String,
    /// The mean, or the category's share; none for a point with no report.
    pub mean: Option<f64>,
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
    /// What a number adds up to, where the slots that it is of are known.
    #[serde(flatten)]
    pub total: Option<Total>,
    /// How much of a number its range has cut off. Of local noise, a series' points do not have it.
    #[serde(flatten)]
    pub cut_off: Option<CutOff>,
}

/// Every zone's offset is a multiple of this.
pub(super) const QUARTER_HOUR: i64 = 900;
pub(super) const MAX_POINTS: usize = 100_000;

impl Grouping {
    /// Days and hours are those of `zone`, or else of UTC.
    pub fn new(by: By, zone: Option<Zone>) -> Self {
        Self { by, zone: zone.map_or(TimeZone::UTC, |zone| zone.0), last: None }
    }

    /// The longest time that always lies within one point, if it is aligned to UTC.
    pub fn resolution(&self, now: i64) -> Length {
        let is_whole_hours = |time| self.offset(time) % 3600 == 0;
        match self.by {
            By::Day | By::Week | By::Month if self.zone == TimeZone::UTC => Length::DAY,
            _ if is_whole_hours(now) && is_whole_hours(now - 182 * 86_400) => Length::HOUR,
            _ => Length::from_seconds(QUARTER_HOUR as u32).expect("it divides a week"),
        }
    }

    /// The longest slot that counts in a point.
    pub(super) fn length(&self) -> Length {
        match self.by {
            By::Hour | By::HourOfDay => Length::HOUR,
            By::Day => Length::DAY,
            By::Week | By::Month => Length::WEEK,
        }
    }

    /// The start of the point that holds `time`, or its hour of the day.
    pub(super) fn point(&mut self, time: i64) -> Result<i64> {
        let quarter = time.div_euclid(QUARTER_HOUR);
        if let Some((_, point)) = self.last.filter(|&(known, _)| known == quarter) {
            return Ok(point);
        }
        let local = time + self.offset(time);
        let point = match self.by {
            By::Day | By::Week | By::Month => {
                let date = self.zone.to_datetime(Timestamp::from_second(time)?).date();
                let first = match self.by {
                    By::Week => date.checked_sub(date.weekday().to_monday_zero_offset().days())?,
                    By::Month => date.first_of_month(),
                    _ => date,
                };
                first.to_zoned(self.zone.clone())?.timestamp().as_second()
            }
            By::Hour => time - local.rem_euclid(3600),
            By::HourOfDay => local.rem_euclid(86_400) / 3600,
        };
        self.last = Some((quarter, point));
        Ok(point)
    }

    /// What [`Self::point`] gave, as people read it: a local date and time with its offset, or an hour.
    fn label(&self, key: i64) -> String {
        match Timestamp::from_second(key).ok().filter(|_| self.by != By::HourOfDay) {
            Some(start) => start.display_with_offset(self.zone.to_offset(start)).to_string(),
            None => format!("{key:02}:00"),
        }
    }

    fn offset(&self, time: i64) -> i64 {
        self.zone.to_offset(Timestamp::from_second(time).unwrap_or_default()).seconds().into()
    }
}

impl Series {
    /// Lists the points with no report, from one time up to another. Without those, it goes by its first and last.
    pub fn list_empty(&mut self, grouping: &Grouping, from: Option<i64>, to: Option<i64>) -> Result<()> {
        let present: BTreeSet<i64> = self.series.iter().map(Point::key).collect();
        let mut all: BTreeSet<i64> = BTreeSet::new();
        if grouping.by == By::HourOfDay {
            all.extend(0..24);
        } else if let Some((from, last)) =
            from.or(present.first().copied()).zip(to.map(|to| to - 1).or(present.last().copied()))
        {
            let (mut grouping, step) = (grouping.clone(), grouping.length().min(Length::DAY).seconds() / 2);
            for time in (from..last).step_by(step as usize).chain((from <= last).then_some(last)) {
                all.insert(grouping.point(time)?);
                ensure!(
                    all.len() <= MAX_POINTS,
                    "the series has over {MAX_POINTS} points; ask for a shorter time"
                );
            }
        }
        self.empty = all.difference(&present).copied().collect();
        Ok(())
    }
}

impl Point {
    fn key(&self) -> i64 {
        self.start.or(self.hour).unwrap_or(0)
    }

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
        grouping.label(self.key())
    }
}

impl FieldSeries {
    /// A field's series, of which nothing was left out.
    pub fn of(field: &str, weigh: Weigh, series: Series) -> Self {
        Self {
            field: field.into(),
            unit: None,
            cohort: None,
            weigh,
            excluded: 0,
            late: 0,
            warnings: Vec::new(),
            series,
        }
    }

    /// Series as a flat table, a point to a row. A category's share has a row of its own, and so has each
    /// of a study's findings.
    pub fn rows(fields: &[Self], grouping: &Grouping) -> Vec<Row> {
        let mut rows = Vec::new();
        for FieldSeries { field, cohort, series, .. } in fields {
            let field = title(field, cohort.as_deref());
            let first = rows.len();
            rows.extend(series.empty.iter().map(|&key| Row {
                field: field.clone(),
                start: (series.by != By::HourOfDay).then_some(key),
                hour: (series.by == By::HourOfDay).then_some(key),
                time: grouping.label(key),
                ..Row::default()
            }));
            for point in &series.series {
                let &Point { start, hour, mean, mean_interval: [low, high], terminals, reports, .. } = point;
                let row = |field, mean, low, high| Row {
                    field,
                    start,
                    hour,
                    time: point.label(grouping),
                    mean: Some(mean),
                    low,
                    high,
                    terminals,
                    reports,
                    no_value_share: point.no_value_share,
                    total: point.total,
                    cut_off: point.cut_off,
                };
                // The mean of categories is one of their indexes, which says nothing.
                rows.extend(point.shares.is_empty().then(|| row(field.clone(), mean, Some(low), Some(high))));
                let shares = point
                    .shares
                    .iter()
                    .map(|(label, &share)| (label.clone(), share, point.share_intervals.get(label).copied()));
                let findings = point
                    .findings
                    .figures()
                    .into_iter()
                    .map(|(name, value, interval)| (name, value, Some(interval)));
                for (name, value, interval) in shares.chain(findings) {
                    let (low, high) = interval.map(|[low, high]| (low, high)).unzip();
                    rows.push(row(format!("{field}:{name}"), value, low, high));
                }
            }
            rows[first..].sort_by_key(|row| row.start.or(row.hour));
        }
        rows
    }

    /// Writes [`Self::rows`] as CSV. Where any has a total, three more columns follow those of release 0.2.
    pub fn write_csv(fields: &[Self], grouping: &Grouping, out: impl std::io::Write) -> Result<()> {
        let mut csv = csv::WriterBuilder::new().has_headers(false).from_writer(out);
        let key = if grouping.by == By::HourOfDay { "hour" } else { "start" };
        let rows = Self::rows(fields, grouping);
        let more = if rows.iter().any(|row| row.total.is_some()) { 3 } else { 0 };
        let names = ["field", key, "time", "mean", "low", "high", "terminals", "reports"];
        csv.write_record(names.iter().chain(&["total", "no_value_share", "cut_off_share"][..more]))?;
        for Row {
            field,
            start,
            hour,
            time,
            mean,
            low,
            high,
            terminals,
            reports,
            no_value_share,
            total,
            cut_off,
        } in rows
        {
            let (total, cut_off) = (total.map(|sum| sum.total), cut_off.map(|ends| ends.cut_off_share));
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
        // Monday the 22nd and the 1st, in summer time; in India the next week has begun.
        assert_eq!(
            [point(By::Week, "Europe/Zurich"), point(By::Month, "Europe/Zurich"), point(By::Week, "+05:30")],
            [1_540_159_200, 1_538_344_800, 1_540_751_400]
        );
    }

    #[test]
    fn a_day_of_25_hours_has_25_empty_points() {
        let mut series = Series { by: By::Hour, series: Vec::new(), left_out: 0, empty: Vec::new() };
        series
            .list_empty(
                &Grouping::new(By::Hour, "Europe/Zurich".parse().ok()),
                Some(1_540_677_600),
                Some(1_540_767_600),
            )
            .unwrap();
        assert_eq!(series.empty.len(), 25);
    }
}
