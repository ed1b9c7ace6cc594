//! Sensing tasks, and the estimates that their reports give.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::Duration,
};

use alpine_analysis::{
    estimate,
    estimate::{Counts, Estimate},
};
use alpine_privacy::unix_time;
use alpine_protocol::{Document as _, Field, Name, Split, Task};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Fleet, Group};
use crate::{
    refusal::{OrInvalid, OrMissing, check_text, require},
    store::{Document, Session, Tally},
};

/// A request for a task.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewTask {
    /// A field to collect, with its range; or NAME:A|B|C for categories
    #[arg(long = "field", value_name = "NAME:LOW:HIGH", required = true)]
    pub fields: Vec<Field>,
    /// The time between readings; 0s for every one
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    #[serde(default = "default_period", with = "humantime_serde")]
    #[schema(value_type = String, example = "2s")]
    pub period: Duration,
    /// The group, whose current task this replaces
    #[arg(long, default_value = "default")]
    #[serde(default = "Name::default_group")]
    pub group: Name,
    /// How to divide ε over the fields: even, one-at-random, or weights such as 3,1
    #[arg(long, default_value = "even")]
    #[serde(default)]
    pub split: Split,
    /// A description for people
    #[arg(long, default_value = "")]
    #[serde(default)]
    pub name: String,
}

fn default_period() -> Duration {
    Duration::from_secs(2)
}

impl NewTask {
    /// A task for every reading of these fields, in the default group.
    pub fn of(fields: Vec<Field>) -> Self {
        Self {
            fields,
            period: Duration::ZERO,
            group: Name::default_group(),
            split: Split::Even,
            name: String::new(),
        }
    }
}

/// A task that was launched. One with no fields stops its group's reporting.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TaskRecord {
    /// Its number, which rises across all groups.
    pub id: u32,
    /// A description for people.
    pub name: String,
    /// Its group.
    pub group: Name,
    /// What it collects.
    pub fields: Vec<Field>,
    /// The time between readings.
    pub period_ms: u64,
    /// How ε is divided over the fields.
    pub split: Split,
    /// When it was launched, in seconds since 1970.
    pub created: u64,
}

impl Document for TaskRecord {
    const KIND: &'static str = "task";
}

impl TaskRecord {
    /// The task to sign.
    pub fn task(&self, expires: u64) -> Task {
        Task {
            id: self.id,
            group: self.group.clone(),
            expires,
            fields: self.fields.clone(),
            period_ms: self.period_ms,
            split: self.split.clone(),
        }
    }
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
        let (from, to) = (parse(&self.from, 0).or_invalid()?, parse(&self.to, u64::MAX).or_invalid()?);
        require!(from < to, "the window ends before it begins");
        Ok((from, to))
    }
}

impl Fleet {
    /// Launches a task, in place of its group's current one.
    pub fn launch(&self, request: NewTask) -> Result<TaskRecord> {
        check_text("the task's name", &request.name)?;
        Field::check_list(&request.fields).or_invalid()?;
        self.change(|session| launch(session, request))
    }

    /// Stops a task. Its reports and estimates stay.
    pub fn stop_task(&self, id: u32) -> Result<TaskRecord> {
        self.change(|session| {
            let task: TaskRecord = session.get(id)?.or_missing(format_args!("task {id}"))?;
            require!(
                Group::load(session, &task.group)?.task == id && !task.fields.is_empty(),
                "task {id} is not running"
            );
            launch(
                session,
                NewTask { group: task.group, name: format!("stops task {id}"), ..NewTask::of(Vec::new()) },
            )
        })
    }

    /// An estimate of each field of a task that has reports in the window.
    pub fn estimates(&self, id: u32, window: &Window) -> Result<Vec<Estimate>> {
        let task: TaskRecord =
            self.store.view(|session| session.get(id))?.or_missing(format_args!("task {id}"))?;
        let is_wanted = |field: &Field| window.field.as_ref().is_none_or(|name| name == field.name());
        let names: Vec<_> = task.fields.iter().map(Field::name).collect();
        require!(
            task.fields.iter().any(is_wanted),
            "task {id} has no such field; its fields are: {}",
            names.join(", ")
        );
        let (span, quantiles) = (window.span()?, window.quantiles()?);
        self.store.count()?;

        let (mut mechanisms, mut estimates) = (BTreeMap::new(), Vec::new());
        for (index, field) in task.fields.iter().enumerate().filter(|(_, field)| is_wanted(field)) {
            let mut counts = BTreeMap::<_, Counts>::new();
            for Tally { mechanism: release, share, output, reports } in
                self.store.tallies(id, index as u32, span)?
            {
                let mechanism = match mechanisms.entry(release) {
                    Entry::Occupied(running) => running.into_mut(),
                    Entry::Vacant(new) => new.insert(self.mechanism(release)?),
                };
                // A report that no checked table can have given is a dishonest terminal's, and left out.
                if let Ok(table) = mechanism.table(share, field.domain())
                    && let Some(count) = counts
                        .entry((release, share))
                        .or_insert_with(|| Counts::new(table))
                        .outputs
                        .get_mut(usize::from(output))
                {
                    *count += reports;
                }
            }
            let counts: Vec<_> =
                counts.into_values().filter(|counts| counts.outputs.iter().any(|&count| count > 0)).collect();
            if !counts.is_empty() {
                estimates.push(estimate::estimate(field, &counts, &quantiles).or_invalid()?);
            }
        }
        Ok(estimates)
    }
}

fn launch(
    session: &mut Session<'_>,
    NewTask { fields, period, group, split, name }: NewTask,
) -> Result<TaskRecord> {
    let id = session.list_back::<TaskRecord>(None, 1)?.pop().map_or(1, |last| last.id + 1);
    let task = TaskRecord {
        id,
        name,
        group,
        fields,
        period_ms: period.as_millis().try_into().unwrap_or(u64::MAX),
        split,
        created: unix_time(),
    };
    task.task(0).validate().or_invalid()?;
    require!(
        serde_json::to_string(&task.fields)?.len() <= 48 << 10,
        "the fields' categories are over 48 KiB together"
    );
    Group { task: id, ..Group::load(session, &task.group)? }.save(session)?;
    let what = if task.fields.is_empty() {
        "nothing".into()
    } else {
        task.fields.iter().map(Field::name).collect::<Vec<_>>().join(", ")
    };
    session.log(Some(&task.group), "task", format_args!("task {id} collects {what}"))?;
    session.put(id, &task).map(|()| task)
}
