//! Sensing tasks.

use std::time::Duration;

use alpine_privacy::unix_time;
use alpine_protocol::{Document as _, Field, Length, Name, Pace, Split, Summary, Task};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Fleet, Group, restores};
use crate::{
    refusal::{OrInvalid, OrMissing, check_text, require},
    store::{Alias, Document, Session},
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

/// A request for a task, with its slots.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(try_from = "serde_json::Map<String, serde_json::Value>")]
pub struct NewPacedTask {
    /// What to collect.
    #[command(flatten)]
    #[serde(flatten)]
    pub task: NewTask,
    /// The time that one report stands for, such as 1h [default: each terminal's own]
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<Length>,
    /// How a slot's readings become one: mean, min, max or last [default: each terminal's own]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
}

/// By hand, since a flattened `NewTask` would no longer name an unknown key.
impl TryFrom<serde_json::Map<String, serde_json::Value>> for NewPacedTask {
    type Error = serde_json::Error;

    fn try_from(mut keys: serde_json::Map<String, serde_json::Value>) -> serde_json::Result<Self> {
        let slot = serde_json::from_value(keys.remove("slot").unwrap_or_default())?;
        let summary = serde_json::from_value(keys.remove("summary").unwrap_or_default())?;
        Ok(Self { task: serde_json::from_value(keys.into())?, slot, summary })
    }
}

impl From<NewTask> for NewPacedTask {
    fn from(task: NewTask) -> Self {
        Self { task, slot: None, summary: None }
    }
}

/// A task that was launched, with its slots.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct PacedTaskRecord {
    /// The task.
    #[serde(flatten)]
    pub record: TaskRecord,
    /// The slot and the summary that it asks for.
    #[serde(flatten)]
    pub pace: Pace,
}

impl Document for PacedTaskRecord {
    const KIND: &'static str = TaskRecord::KIND;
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

impl Fleet {
    /// Launches a task, in place of its group's current one.
    pub fn launch(&self, request: NewTask) -> Result<TaskRecord> {
        Ok(self.launch_paced(request.into())?.record)
    }

    /// Like [`Self::launch`], with slots.
    pub fn launch_paced(&self, request: NewPacedTask) -> Result<PacedTaskRecord> {
        check_text("the task's name", &request.task.name)?;
        Field::check_list(&request.task.fields).or_invalid()?;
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
            let nothing =
                NewTask { group: task.group, name: format!("stops task {id}"), ..NewTask::of(Vec::new()) };
            Ok(launch(session, nothing.into())?.record)
        })
    }
}

/// The lowest number that no task or alias has had.
pub(super) fn next_number(session: &mut Session<'_>) -> Result<u32> {
    let task = session.list_back::<TaskRecord>(None, 1)?.pop().map(|last| last.id);
    let alias = session.list_back::<Alias>(None, 1)?.pop().map(|last| last.number);
    Ok(task.max(alias).unwrap_or(0).max(restores::skipped(session)?.task) + 1)
}

/// The numbers that terminals know a task by, in rising order: its own, and its aliases.
pub(super) fn numbers(session: &mut Session<'_>, task: u32) -> Result<Vec<u32>> {
    let aliases = session.list::<Alias>(Some(&task.to_string()), u32::MAX)?;
    let own = aliases.into_iter().filter(|alias| alias.task == task);
    Ok(std::iter::once(task).chain(own.map(|alias| alias.number)).collect())
}

/// Makes sure that a group's task has a number above `floor`. Its reports still count under its own.
pub(super) fn lift_above(session: &mut Session<'_>, group: &Name, floor: u32) -> Result<()> {
    if floor == 0 {
        return Ok(());
    }
    let mut task = Group::load(session, group)?.task;
    if task == 0 {
        let name = "stops what terminals have from elsewhere".into();
        task = launch(session, NewTask { group: group.clone(), name, ..NewTask::of(Vec::new()) }.into())?
            .record
            .id;
    }
    if numbers(session, task)?.last() <= Some(&floor) {
        let number = restores::number_above(floor, next_number(session)?);
        session.put(number, &Alias { number, task })?;
    }
    Ok(())
}

fn launch(session: &mut Session<'_>, request: NewPacedTask) -> Result<PacedTaskRecord> {
    let NewPacedTask { task: NewTask { fields, period, group, split, name }, slot, summary } = request;
    let id = next_number(session)?;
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
    let task = PacedTaskRecord { record: task, pace: Pace { slot, summary } };
    session.put(id, &task).map(|()| task)
}
