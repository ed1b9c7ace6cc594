//! What an estimate is asked for, as flags or as a query.

use std::ops::Range;

use alpine_analysis::estimate::{
    self,
    internal::{Estimate, Study, Times, parse_time},
};
use alpine_protocol::{Field, internal::Task};
use alpine_readings::Zone;
use anyhow::Result;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::IntoParams;

use crate::internal::refusal::{OrInvalid, require};

/// Which reports an estimate rests on, and what it includes.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Selection {
    /// Only this field
    #[arg(long, value_name = "NAME")]
    pub field: Option<String>,
    /// From this time: a date, RFC 3339, seconds or milliseconds since 1970, or an age such as 7d
    #[arg(long, value_name = "TIME")]
    pub from: Option<String>,
    /// Up to this time, in the same forms; a date means its start
    #[arg(long, value_name = "TIME")]
    pub to: Option<String>,
    /// The zone of dates, days and hours, such as Europe/Zurich [default: the task's, or else UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,
    /// Only these hours of the day, such as 22-06
    #[arg(long, value_name = "FROM-TO")]
    pub hours: Option<String>,
    /// Only these days of the week, such as mon-fri
    #[arg(long, value_name = "DAYS")]
    pub weekdays: Option<String>,
    /// Only terminals with these tags, between commas; of several values for one key, any will do
    #[arg(long = "where", value_name = "KEY=VALUE", value_delimiter = ',')]
    #[serde(rename = "where", default, deserialize_with = "between_commas")]
    #[param(value_type = Option<String>)]
    pub conditions: Vec<String>,
    /// Also the reports of these tasks, such as other groups'; the tag `group` tells them apart
    #[arg(long, value_name = "ID,ID…", value_delimiter = ',')]
    #[serde(default, deserialize_with = "between_commas")]
    #[param(value_type = Option<String>)]
    pub with: Vec<u32>,
    /// An answer for each value of this tag
    #[arg(long, value_name = "KEY")]
    pub per: Option<String>,
    /// Also give the difference: the terminals with this tag, less the rest
    #[arg(long, value_name = "KEY=VALUE")]
    pub compare: Option<String>,
    /// The same for times, such as weekdays=mon-fri, hours=17-20 or after=2018-12-01. With both, the difference of the two differences
    #[arg(long, value_name = "TIMES")]
    pub compare_times: Option<String>,
    /// Also give the share of the values above this
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    pub above: Option<f64>,
    /// Also give the share of the values below this
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    pub below: Option<f64>,
    /// In a series, also list the points that have no report
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub empty: bool,
    /// The quantiles to estimate, but for a series [default: 0.25,0.5,0.75]
    #[arg(long, value_name = "Q,Q,…")]
    pub quantiles: Option<String>,
}

fn between_commas<'de, D: Deserializer<'de>, T: std::str::FromStr<Err: std::fmt::Display>>(
    query: D,
) -> Result<Vec<T>, D::Error> {
    let list = String::deserialize(query)?;
    list.split(',')
        .filter(|item| !item.is_empty())
        .map(|item| item.trim().parse().map_err(serde::de::Error::custom))
        .collect()
}

impl Selection {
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

    pub(super) fn zone(&self, task: &Task) -> Result<Zone> {
        Ok(self
            .time_zone
            .as_ref()
            .or(task.time_zone.as_ref())
            .map_or("UTC", String::as_str)
            .parse()
            .or_invalid()?)
    }

    pub(super) fn span(&self, task: &Task, now: u64) -> Result<Range<u64>> {
        let zone = &self.zone(task)?;
        let parse = |text: &Option<String>, open| {
            text.as_ref().map_or(Ok(open), |text| parse_time(text, zone, now)).or_invalid()
        };
        let span = parse(&self.from, 0)?..parse(&self.to, u64::MAX)?;
        require!(!span.is_empty(), "the window ends before it begins");
        Ok(span)
    }

    /// Its hours and weekdays.
    pub(super) fn times(&self, task: &Task) -> Result<Times> {
        let hours = self.hours.as_deref().map(str::parse).transpose().or_invalid()?;
        let weekdays = self.weekdays.as_deref().map(str::parse).transpose().or_invalid()?;
        Ok(Times::new(hours, weekdays, &self.zone(task)?))
    }

    /// The times that it compares with the others.
    pub(super) fn compared_times(&self, task: &Task, now: u64) -> Result<Option<Times>> {
        let zone = self.zone(task)?;
        Ok(self
            .compare_times
            .as_deref()
            .map(|text| Times::parse(text, &zone, now))
            .transpose()
            .or_invalid()?)
    }

    pub(super) fn study(&self) -> Study {
        Study {
            above: self.above,
            below: self.below,
            ..Study::comparing(self.compare.as_deref(), self.compare_times.as_deref())
        }
    }

    /// The same with no breakdown: for each of `cohorts`, with its name; or if there is none, just itself. Conditions
    /// on the breakdown's own tag choose among the cohorts.
    pub(super) fn broken_down(
        &self,
        cohorts: impl FnOnce(&str) -> Result<Vec<String>>,
    ) -> Result<Vec<(Option<String>, Self)>> {
        let Some(key) = &self.per else { return Ok(vec![(None, self.clone())]) };
        let is_of_it = |condition: &String| condition.split_once('=').is_some_and(|(other, _)| other == key);
        let (own, others): (Vec<_>, Vec<_>) = self.conditions.iter().cloned().partition(is_of_it);
        let of_cohort = |cohort: String| {
            let conditions = others.iter().cloned().chain([cohort.clone()]).collect();
            (Some(cohort), Self { conditions, per: None, ..self.clone() })
        };
        Ok(if own.is_empty() { cohorts(key)? } else { own }.into_iter().map(of_cohort).collect())
    }
}

/// What to say of reports whose slots lie only partly in the times that are asked for.
pub(super) fn straddling(reports: u64) -> Option<String> {
    (reports > 0).then(|| format!("{reports} reports are left out, because their slots are only partly of the hours or days that are asked for; that needs a shorter --slot"))
}

/// What to say of a comparison that has a side with no report.
pub(super) fn lacking_side(study: &Study, estimate: &Estimate) -> Option<String> {
    let (name, _) =
        study.sides.iter().find(|(name, _)| estimate.findings.sides.iter().all(|side| &side.name != name))?;
    Some(format!("there is no difference, because no report of `{}` is of {name}", estimate.field))
}
