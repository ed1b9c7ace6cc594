//! What the operator asks the edge to keep true of a group, and how that is going.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_analysis::{
    verification,
    verification::{Measurement, Reference, Source},
};
use alpine_protocol::{Digest, Name, Preference};
use alpine_readings::read_toml;
use alpine_training::engine;
use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::controller::Controller;
use crate::{
    fleet::{Fleet, Group, Rollout},
    refusal::{OrInvalid, OrMissing, require},
    store::{Document, Session},
};

/// The levels to keep.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Thresholds {
    /// The least privacy strength, from 0 to 1.
    pub privacy: f64,
    /// The least F1 or R².
    pub utility: f64,
    /// Measurements in a row after which a miss or a drift counts as lasting.
    pub patience: u32,
    /// How far the fleet's ε may drift, as an earth mover's distance.
    pub drift: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { privacy: 0.0, utility: 0.0, patience: 3, drift: 0.5 }
    }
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
    /// Reads a TOML file, and the files that it names.
    pub fn read(path: &Path) -> Result<Self> {
        let Request { reference, model, thresholds, interval, rollout }: Request<Source, PathBuf> =
            read_toml(path)?;
        let folder = path.parent().unwrap_or(path);
        let model = model
            .map(|model| alpine_files::read(&folder.join(model), engine::MAX_MODEL_BYTES))
            .transpose()?;
        Ok(Self {
            reference: reference.read(folder)?,
            model: model.map(|onnx| BASE64_STANDARD.encode(onnx)),
            thresholds,
            interval,
            rollout,
        })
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
}

/// A group under watch.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Watch {
    /// The group.
    pub group: Name,
    /// The levels to keep.
    pub thresholds: Thresholds,
    /// The time between measurements.
    pub interval_ms: u64,
    /// How retrained policies are rolled out.
    pub rollout: Rollout,
    /// How the reference data does with no noise: the best utility, and the proof that the attacks work.
    pub unprotected: Measurement,
    /// The latest measurement.
    pub latest: Option<Measurement>,
    /// The last hundred, in brief.
    pub history: Vec<Point>,
    /// The controller's state.
    pub controller: Controller,
    /// Why the last measurement failed.
    pub error: Option<String>,
    pub(super) reference: Digest,
    pub(super) model: Option<Digest>,
    /// Tells a watch from the one that replaced it during a measurement.
    pub(super) generation: i64,
    /// The task, release and feedback that `counted` began under.
    pub(super) epoch: [u32; 3],
    /// The task's reports by step of ε, when the current stretch began.
    pub(super) counted: BTreeMap<u8, u64>,
}

impl Document for Watch {
    const KIND: &'static str = "watch";
}

impl Watch {
    /// Removes a group's watch, with the data that no other watch shares. Returns whether it had one.
    fn end(session: &mut Session<'_>, group: &Name) -> Result<bool> {
        let Some(ended) = session.get::<Self>(group)? else { return Ok(false) };
        session.remove::<Self>(group)?;
        let blobs = |watch: &Self| watch.model.into_iter().chain([watch.reference]);
        let shared: Vec<Digest> = session.list(None, u32::MAX)?.iter().flat_map(blobs).collect();
        blobs(&ended)
            .filter(|digest| !shared.contains(digest))
            .try_for_each(|digest| session.remove_blob(digest))?;
        Ok(true)
    }
}

/// One measurement, in brief.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Point {
    /// Seconds since 1970.
    pub time: u64,
    /// The privacy strength.
    pub privacy: f64,
    /// The utility.
    pub utility: f64,
    /// The fleet's mean ε.
    pub epsilon: f64,
    /// The weights in force.
    pub preference: Preference,
}

impl Fleet {
    /// Starts or replaces the feedback loop of a group.
    pub fn watch(&self, group: &Name, request: NewWatch) -> Result<Watch> {
        let (onnx, Request { reference, thresholds, interval, rollout, .. }) = (request.onnx()?, request);
        let Thresholds { privacy, utility, patience, drift } = thresholds;
        require!(
            (0.0..=1.0).contains(&privacy) && (0.0..=1.0).contains(&utility),
            "the thresholds must be from 0 to 1"
        );
        require!(patience > 0 && drift > 0.0, "`patience` and `drift` must be positive");
        require!(
            (100..=7 * 86_400_000).contains(&interval.as_millis()),
            "the interval must be from 100ms to a week"
        );
        require!(
            onnx.as_ref().is_none_or(|onnx| onnx.len() <= engine::MAX_MODEL_BYTES),
            "the model is over {} bytes",
            engine::MAX_MODEL_BYTES
        );
        reference.validate().or_invalid()?;
        let unprotected =
            verification::measure(&reference, &reference.rows, onnx.as_deref(), 0).or_invalid()?;

        self.change(|session| {
            Watch::end(session, group)?;
            let (latest, history, controller, error, epoch, counted) = Default::default();
            let watch = Watch {
                group: group.clone(),
                interval_ms: interval.as_millis() as u64,
                reference: session.put_blob(&serde_json::to_vec(&reference)?)?,
                model: onnx.map(|onnx| session.put_blob(&onnx)).transpose()?,
                generation: session.generation()?,
                thresholds, rollout, unprotected, latest, history, controller, error, epoch, counted,
            };
            let clean = watch.unprotected.utility;
            Group::load(session, group)?.save(session)?;
            session.log(Some(group), "watch", format_args!("keeping privacy at {privacy} and utility at {utility}; without noise, utility is {clean:.3}"))?;
            session.put(group, &watch).map(|()| watch)
        })
    }

    /// Stops a group's feedback loop, and deletes its reference data. Its α and β stay as they are.
    pub fn unwatch(&self, group: &Name) -> Result<()> {
        self.change(|session| {
            Watch::end(session, group)?
                .then_some(())
                .or_missing(format_args!("watch on the group `{group}`"))?;
            session.log(Some(group), "watch", "the watch has ended")
        })
    }
}
