//! Launching and stopping tasks.

use std::{collections::BTreeMap, collections::BTreeSet, str::FromStr, sync::Arc, time::Duration};

use alpine_protocol::{Document as _, Field, Length, Name, Split, Summary, internal::Task};
use alpine_readings::Zone;
use anyhow::Result;
use anyhow::ensure;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{change::Change, numbering, replica::Replica, sums::offers::NewSecure};
use crate::internal::{
    lineage::Alias,
    records::{Act, Beside, Exclusions, Group},
    refusal::{OrInvalid, OrMissing, Stale, check_text, require},
};

const MAX_EXCLUDED: usize = 10_000;
/// The most that the fields and offers of a group's tasks take in the one message that holds them.
const MAX_BYTES: usize = 48 << 10;

pub struct Tasks(pub(super) Arc<Replica>);

/// The flags, or the JSON, that ask for a task.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewTask {
    /// A field to collect, with its range; NAME:A|B|C for categories; or NAME:h3:LAT,LON:RESOLUTION:RINGS for a place
    #[arg(long = "field", value_name = "NAME:LOW:HIGH", required = true)]
    pub fields: Vec<Field>,
    /// The time between readings; 0s for every one
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    #[serde(default = "default_period", with = "humantime_serde")]
    #[schema(value_type = String, example = "2s")]
    pub period: Duration,
    /// The group, whose current tasks this replaces
    #[arg(long, default_value = "default")]
    #[serde(default = "Name::default_group")]
    pub group: Name,
    /// Run beside the group's other tasks. Each owner's budget is then divided between them
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub beside: bool,
    /// The group's running tasks, as they were seen. If they are others by now, the launch is refused.
    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running: Option<Vec<u32>>,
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
    /// The summary of one field, such as power=max
    #[arg(long = "summary-of", value_name = "FIELD=SUMMARY")]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub summaries: Vec<String>,
    /// Leave out of the estimates each value that was drawn with a smaller ε than this
    #[arg(long, value_name = "E")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_epsilon: Option<f64>,
    /// The zone whose days and hours its answers have, such as Europe/Zurich [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// A field's unit, which its answers then name
    #[arg(long = "unit", value_name = "FIELD=UNIT")]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub units: Vec<String>,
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
            beside: false,
            running: None,
            summary: None,
            summaries: Vec::new(),
            min_epsilon: None,
            time_zone: None,
            units: Vec::new(),
            secure: NewSecure::default(),
        }
    }

    fn of_nothing(group: Name, name: String) -> Self {
        Self { group, name, ..Self::of(Vec::new()) }
    }

    /// Parses values that are given as FIELD=VALUE.
    fn by_field<T: FromStr>(&self, what: &str, given: &[String]) -> Result<BTreeMap<String, T>> {
        let mut values = BTreeMap::new();
        for text in given {
            check_text("a field's setting", text)?;
            let pair = text.rsplit_once('=').filter(|(name, value)| {
                !value.is_empty() && self.fields.iter().any(|field| field.name() == *name)
            });
            let pair = pair.and_then(|(name, value)| Some((name, value.parse().ok()?)));
            let is_new = pair.is_some_and(|(name, value)| values.insert(name.into(), value).is_none());
            require!(is_new, "{text:?} is not FIELD={what} for one of the task's fields, each at most once");
        }
        Ok(values)
    }

    /// The task, with no number, no units, no summaries and no offers yet.
    fn drafted(self, created: u64) -> Task {
        let Self { fields, period, group, split, name, slot, summary, min_epsilon, time_zone, .. } = self;
        let period_ms = period.as_millis().try_into().unwrap_or(u64::MAX);
        Task {
            name,
            group,
            period_ms,
            split,
            created,
            slot,
            summary,
            min_epsilon,
            time_zone,
            ..Task::of(0, fields)
        }
    }
}

impl Tasks {
    /// Launches a task, beside its group's others or in their place.
    pub fn launch(&self, act: &Act, request: NewTask) -> Result<Task> {
        check_text("the task's name", &request.name)?;
        Field::check_list(&request.fields).or_invalid()?;
        let secure = Some(request.secure.clone()).filter(|secure| !secure.is_none());
        request.time_zone.iter().try_for_each(|zone| zone.parse::<Zone>().map(drop)).or_invalid()?;
        let (units, summaries) = (
            request.by_field("UNIT", &request.units)?,
            request.by_field("mean|min|max|last", &request.summaries)?,
        );
        let (is_beside, seen) = (request.beside, request.running.clone());
        let mut task = Task { units, summaries, ..request.drafted(act.now) };
        task.validate().or_invalid()?;
        let secrets = secure.map(|secure| secure.obtain(&mut task)).transpose().or_invalid()?;
        self.0.change(act, |change| {
            let present = BTreeSet::from_iter(running(change, &task.group)?.iter().map(|task| task.id));
            let is_as_seen = seen.is_none_or(|seen| BTreeSet::from_iter(seen) == present);
            ensure!(
                is_as_seen,
                Stale(format!(
                    "the tasks of the group `{}` have changed meanwhile, so nothing is launched",
                    task.group
                ))
            );
            let task = launch(change, task, is_beside)?;
            if let Some(secure) = &task.secure {
                check_tagged(change, &secure.cohorts)?;
            }
            secrets.iter().try_for_each(|secrets| secrets.save(change, &task)).map(|()| task)
        })
    }

    /// Stops a task. If it is its group's only one, that launches one with no fields, which is returned. Its reports
    /// and estimates stay.
    pub fn stop(&self, act: &Act, id: u32) -> Result<Task> {
        self.0.change(act, |change| {
            let task: Task = change.get(id)?.or_missing(format_args!("task {id}"))?;
            let (stopped, others): (Vec<_>, Vec<_>) =
                running(change, &task.group)?.into_iter().partition(|other| other.id == id);
            require!(!stopped.is_empty(), "task {id} is not running");
            if others.is_empty() {
                return launch(
                    change,
                    NewTask::of_nothing(task.group, format!("stops task {id}")).drafted(act.now),
                    false,
                );
            }
            change.log(
                Some(&task.group),
                "task",
                format_args!("task {id} is stopped, and the group's others go on"),
            )?;
            run_together(change, &others).map(|()| task)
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
    let task = change.group(group)?.task;
    if numbering::of_task(change, task)?.last() <= Some(&floor) {
        let number = numbering::jump().above(floor, numbering::next_task(change)?);
        change.put(number, &Alias { number, task })?;
    }
    Ok(())
}

fn launch(change: &mut Change<'_>, draft: Task, is_beside: bool) -> Result<Task> {
    let id = numbering::next_task(change)?;
    let earlier = running(change, &draft.group)?;
    let (mut tasks, replaced) = if is_beside { (earlier, Vec::new()) } else { (Vec::new(), earlier) };
    let task = Task { id, replaces: replaced.iter().map(|task| task.id).collect(), ..draft };

    let numbers = |tasks: &[Task]| {
        tasks.iter().map(|task| format!("task {}", task.id)).collect::<Vec<_>>().join(" and ")
    };
    let names: Vec<_> = task.fields.iter().map(Field::name).collect();
    let what = if names.is_empty() { "nothing".into() } else { names.join(", ") };
    let how = task
        .secure
        .as_ref()
        .map_or(String::new(), |secure| format!(", in secure sums with {}", secure.helper));
    let others = match (&tasks[..], &replaced[..]) {
        ([], ended) if ended.is_empty() || names.is_empty() => String::new(),
        ([], ended) => format!(", and ends {}", numbers(ended)),
        (beside, _) => format!(", beside {}", numbers(beside)),
    };
    change.log(Some(&task.group), "task", format_args!("task {id} collects {what}{how}{others}"))?;
    change.put(id, &task)?;

    tasks.push(task.clone());
    require!(tasks.len() <= Task::MAX_AT_ONCE, "a group has at most {} tasks at once", Task::MAX_AT_ONCE);
    let asked: Vec<_> = tasks.iter().map(|task| (&task.fields, &task.secure)).collect();
    require!(
        serde_json::to_string(&asked)?.len() <= MAX_BYTES,
        "the fields' categories are over 48 KiB together"
    );
    run_together(change, &tasks).map(|()| task)
}

/// A group's running tasks, in the order of their launch.
fn running(change: &mut Change<'_>, group: &Name) -> Result<Vec<Task>> {
    let (first, beside) = (change.group(group)?.task, change.get::<Beside>(group)?.unwrap_or_default());
    let tasks = [first].into_iter().chain(beside.tasks).filter_map(|id| change.get::<Task>(id).transpose());
    Ok(tasks.collect::<Result<Vec<_>>>()?.into_iter().filter(|task| !task.fields.is_empty()).collect())
}

/// Makes these the tasks of their group. Terminals get them all under one number, which is the first's, and must
/// rise; so unless that one is new, it gets an alias.
fn run_together(change: &mut Change<'_>, tasks: &[Task]) -> Result<()> {
    let (first, others) = (&tasks[0], &tasks[1..]);
    let group = change.group(&first.group)?;
    let mut since = numbering::next_task(change)?;
    if others.is_empty() && first.id + 1 == since && group.task != first.id {
        since = first.id;
    } else {
        change.put(since, &Alias { number: since, task: first.id })?;
    }
    change.put(&first.group, &Beside { tasks: others.iter().map(|task| task.id).collect(), since })?;
    change.save_group(&Group { task: first.id, ..group })
}

/// A cohort that is misspelt would stay empty, and no later question could mend that.
fn check_tagged(change: &mut Change<'_>, cohorts: &[String]) -> Result<()> {
    for (key, value) in cohorts.iter().filter_map(|cohort| cohort.split_once('=')) {
        let is_had =
            change.tagged(key)?.values().flat_map(|history| &history.0).any(|tag| tag.value == value);
        require!(is_had, "no terminal has the tag {key}={value}; tag one before the launch");
    }
    Ok(())
}
