//! Launching and stopping tasks.

use std::{sync::Arc, time::Duration};

use alpine_protocol::{Document as _, Field, Length, Name, Split, Summary, internal::Task};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{change::Change, numbering, replica::Replica, sums::offers::NewSecure};
use crate::internal::{
    lineage::Alias,
    records::{Act, Exclusions, Group},
    refusal::{OrInvalid, OrMissing, check_text, require},
};

const MAX_EXCLUDED: usize = 10_000;

pub struct Tasks(pub(super) Arc<Replica>);

/// The flags, or the JSON, that ask for a task.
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
    /// The time that one report stands for, such as 1h [default: each terminal's own]
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<Length>,
    /// How a slot's readings become one: mean, min, max or last [default: each terminal's own]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    /// Leave out of the estimates each value that was drawn with a smaller ε than this
    #[arg(long, value_name = "E")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_epsilon: Option<f64>,
    /// For secure sums, the helper and the design.
    #[command(flatten)]
    #[serde(default, skip_serializing_if = "NewSecure::is_none")]
    pub secure: NewSecure,
}

fn default_period() -> Duration {
    Duration::from_secs(2)
}

impl NewTask {
    /// A task for every reading of these fields, in the default group.
    pub fn of(fields: Vec<Field>) -> Self {
        let (period, group) = (Duration::ZERO, Name::default_group());
        let (split, name) = (Split::Even, String::new());
        Self {
            fields,
            period,
            group,
            split,
            name,
            slot: None,
            summary: None,
            min_epsilon: None,
            secure: NewSecure::default(),
        }
    }

    fn of_nothing(group: Name, name: String) -> Self {
        Self { group, name, ..Self::of(Vec::new()) }
    }

    /// The task, with no number and no offers yet.
    fn drafted(self, created: u64) -> Task {
        let Self { fields, period, group, split, name, slot, summary, min_epsilon, secure: _ } = self;
        let period_ms = period.as_millis().try_into().unwrap_or(u64::MAX);
        Task { name, group, period_ms, split, created, slot, summary, min_epsilon, ..Task::of(0, fields) }
    }
}

impl Tasks {
    /// Launches a task, in place of its group's current one.
    pub fn launch(&self, act: &Act, request: NewTask) -> Result<Task> {
        check_text("the task's name", &request.name)?;
        Field::check_list(&request.fields).or_invalid()?;
        let secure = Some(request.secure.clone()).filter(|secure| !secure.is_none());
        let mut task = request.drafted(act.now);
        task.validate().or_invalid()?;
        let secrets = secure.map(|secure| secure.obtain(&mut task)).transpose().or_invalid()?;
        require!(
            serde_json::to_string(&(&task.fields, &task.secure))?.len() <= 48 << 10,
            "the fields' categories are over 48 KiB together"
        );
        self.0.change(act, |change| {
            let task = launch(change, task)?;
            secrets.iter().try_for_each(|secrets| secrets.save(change, &task)).map(|()| task)
        })
    }

    /// Stops a task, by launching one with no fields. Its reports and estimates stay.
    pub fn stop(&self, act: &Act, id: u32) -> Result<Task> {
        self.0.change(act, |change| {
            let task: Task = change.get(id)?.or_missing(format_args!("task {id}"))?;
            let is_running = change.group(&task.group)?.task == id && !task.fields.is_empty();
            require!(is_running, "task {id} is not running");
            launch(change, NewTask::of_nothing(task.group, format!("stops task {id}")).drafted(act.now))
        })
    }

    /// Leaves a terminal out of a task's estimates, or lets it count again. It may be retired. No secure
    /// sum changes what is in it already.
    pub fn exclude(&self, act: &Act, id: u32, name: &Name, is_excluded: bool) -> Result<Exclusions> {
        self.0.change(act, |change| {
            let task: Task = change.get(id)?.or_missing(format_args!("task {id}"))?;
            let terminal = change.terminal_ever(name)?.or_missing(format_args!("terminal `{name}`"))?;
            let mut exclusions: Exclusions = change.get(id)?.unwrap_or_default();
            exclusions.terminals.remove(name);
            exclusions.terminals.extend(is_excluded.then(|| (name.clone(), terminal.id.0)));
            require!(
                exclusions.terminals.len() <= MAX_EXCLUDED,
                "a task can leave out {MAX_EXCLUDED} terminals"
            );
            let verb = if is_excluded { "leaves out" } else { "counts" };
            let when = if task.secure.is_some() { " in the reports that are still to come" } else { "" };
            change.log(Some(&task.group), "task", format_args!("task {id} {verb} `{name}`{when}"))?;
            change.put(id, &exclusions).map(|()| exclusions)
        })
    }
}

/// Makes sure that a group's task has a number above `floor`. Its reports still count under its own.
pub(super) fn lift_above(change: &mut Change<'_>, group: &Name, floor: u32) -> Result<()> {
    if floor == 0 {
        return Ok(());
    }
    let mut task = change.group(group)?.task;
    if task == 0 {
        let name = "stops what terminals have from elsewhere".into();
        task = launch(change, NewTask::of_nothing(group.clone(), name).drafted(change.act.now))?.id;
    }
    if numbering::of_task(change, task)?.last() <= Some(&floor) {
        let number = numbering::jump().above(floor, numbering::next_task(change)?);
        change.put(number, &Alias { number, task })?;
    }
    Ok(())
}

fn launch(change: &mut Change<'_>, draft: Task) -> Result<Task> {
    let id = numbering::next_task(change)?;
    let task = Task { id, ..draft };
    let group = Group { task: id, ..change.group(&task.group)? };
    change.save_group(&group)?;
    let names: Vec<_> = task.fields.iter().map(Field::name).collect();
    let what = if names.is_empty() { "nothing".into() } else { names.join(", ") };
    let how = task
        .secure
        .as_ref()
        .map_or(String::new(), |secure| format!(", in secure sums with {}", secure.helper));
    change.log(Some(&task.group), "task", format_args!("task {id} collects {what}{how}"))?;
    change.put(id, &task).map(|()| task)
}
