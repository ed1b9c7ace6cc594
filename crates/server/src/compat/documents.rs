//! Tasks, releases, and the requests for them.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{path::Path, time::Duration};

use alpine_analysis::verification::Reference;
use alpine_protocol::{
    ComponentSettings, Digest, Field, Length, Manifest, Name, Pace, Split, Summary, Task, internal,
};
use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::internal::{
    fleet::{
        releases, tasks,
        watches::{self, Thresholds},
    },
    records::{self, ComponentRecord, Rollout, Stage},
    refusal::OrInvalid,
    store::Document,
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

/// A component set for a group.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Release {
    /// Its counter, which rises across all groups.
    pub id: u32,
    /// Its group.
    pub group: Name,
    /// Where it stands.
    pub stage: Stage,
    /// Why it was made.
    pub note: String,
    /// Its components.
    pub components: Vec<ComponentRecord>,
    /// Their settings.
    #[schema(value_type = Object)]
    pub settings: ComponentSettings,
    /// The terminals that try it first.
    pub canaries: Vec<Name>,
    /// When it entered its stage, in seconds since 1970.
    pub since: u64,
    /// The release that a revert goes back to.
    pub previous: u32,
    /// The first of the releases before it with the same mechanism; 0 for the built-in one.
    pub mechanism: u32,
    /// How it is rolled out.
    pub rollout: Rollout,
}

impl Document for Release {
    const KIND: &'static str = "release";
}

/// A request for a release.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewRelease {
    /// The group.
    pub group: Name,
    /// Components that the edge holds. Each replaces those of its role in the live release.
    pub components: Vec<Digest>,
    /// Settings, which replace the live release's for the components that they name.
    #[schema(value_type = Object)]
    pub settings: ComponentSettings,
    /// Whether to keep nothing of the live release.
    pub fresh: bool,
    /// Whether to skip the edge's own trial run, and leave the verdict to the canaries.
    pub unchecked: bool,
    /// Why it is made.
    pub note: String,
    /// How it is rolled out.
    pub rollout: Rollout,
}

/// A request for a release, with the share of its group whose giving up halts it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "serde_json::Map<String, serde_json::Value>")]
pub struct GuardedRelease {
    /// What to release.
    #[serde(flatten)]
    pub release: NewRelease,
    /// The share, above 0 and up to 1. By default it is 0.2, and at least two terminals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub halt_at: Option<f64>,
}

/// By hand, since a flattened `NewRelease` would no longer name an unknown key.
impl TryFrom<serde_json::Map<String, serde_json::Value>> for GuardedRelease {
    type Error = serde_json::Error;

    fn try_from(mut keys: serde_json::Map<String, serde_json::Value>) -> serde_json::Result<Self> {
        let halt_at = serde_json::from_value(keys.remove("halt_at").unwrap_or_default())?;
        Ok(Self { release: serde_json::from_value(keys.into())?, halt_at })
    }
}

impl Default for NewRelease {
    fn default() -> Self {
        let (components, settings, note, rollout) = Default::default();
        Self {
            group: Name::default_group(),
            components,
            settings,
            fresh: false,
            unchecked: false,
            note,
            rollout,
        }
    }
}

impl Release {
    /// The manifest to sign.
    pub fn manifest(&self, canary: Option<Name>, expires: u64) -> Manifest {
        let components = self.components.iter().map(|component| component.artifact).collect();
        Manifest {
            counter: self.id,
            group: self.group.clone(),
            canary,
            expires,
            components,
            settings: self.settings.clone(),
        }
    }
}

/// A request to enrol terminals, which names their group in any case.
#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewTerminals {
    /// Their names: up to 24 letters, digits, `-` and `_`
    #[arg(required = true)]
    pub names: Vec<Name>,
    /// Their group
    #[arg(long, default_value = "default")]
    #[serde(default = "Name::default_group")]
    pub group: Name,
    /// A description for people
    #[arg(long, default_value = "")]
    #[serde(default)]
    pub label: String,
}

/// A request to watch a group. As a TOML file, `R` is a [`Source`] and `M` a path.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Request<R, M> {
    /// The reference data.
    pub reference: R,
    /// An ONNX model for the downstream task; in JSON, as base64.
    pub model: Option<M>,
    /// The levels to keep.
    #[serde(default)]
    pub thresholds: Thresholds,
    /// The time between measurements.
    #[serde(default = "default_interval", with = "humantime_serde")]
    #[schema(value_type = String, example = "5m")]
    pub interval: Duration,
    /// How retrained policies are rolled out.
    #[serde(default)]
    pub rollout: Rollout,
}

/// A request as the API takes it.
pub type NewWatch = Request<Reference, String>;

fn default_interval() -> Duration {
    Duration::from_secs(300)
}

impl NewWatch {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(watches::NewWatch::read(path)?.split().0)
    }

    /// The operator's model.
    pub fn onnx(&self) -> Result<Option<Vec<u8>>> {
        Ok(self
            .model
            .as_ref()
            .map(|text| BASE64_STANDARD.decode(text).map_err(|_| "the model is not base64"))
            .transpose()
            .or_invalid()?)
    }

    pub(super) fn timed(self, row_interval: Option<Duration>) -> watches::NewWatch {
        let Self { reference, model, thresholds, interval, rollout } = self;
        watches::Request { reference, row_interval, model, thresholds, interval, rollout }
    }
}

impl watches::NewWatch {
    /// The request, and the time between its rows.
    #[doc(hidden)]
    pub fn split(self) -> (NewWatch, Option<Duration>) {
        let Self { reference, row_interval, model, thresholds, interval, rollout } = self;
        (Request { reference, model, thresholds, interval, rollout }, row_interval)
    }
}

impl From<NewPacedTask> for tasks::NewTask {
    fn from(NewPacedTask { task, slot, summary }: NewPacedTask) -> Self {
        let NewTask { fields, period, group, split, name } = task;
        Self { period, group, split, name, slot, summary, ..Self::of(fields) }
    }
}

impl From<internal::Task> for PacedTaskRecord {
    fn from(task: internal::Task) -> Self {
        let internal::Task { id, name, group, fields, period_ms, split, created, slot, summary, .. } = task;
        Self {
            record: TaskRecord { id, name, group, fields, period_ms, split, created },
            pace: Pace { slot, summary },
        }
    }
}

impl From<GuardedRelease> for releases::NewRelease {
    fn from(GuardedRelease { release, halt_at }: GuardedRelease) -> Self {
        let NewRelease { group, components, settings, fresh, unchecked, note, rollout } = release;
        Self { group, components, settings, fresh, unchecked, note, rollout, halt_at }
    }
}

impl From<records::Release> for Release {
    fn from(release: records::Release) -> Self {
        let records::Release {
            id,
            group,
            stage,
            note,
            components,
            settings,
            canaries,
            since,
            previous,
            mechanism,
            rollout,
            ..
        } = release;
        Self { id, group, stage, note, components, settings, canaries, since, previous, mechanism, rollout }
    }
}
