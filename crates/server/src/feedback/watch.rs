//! What the operator asks the edge to keep true of a group, and how that is going.

use std::{collections::BTreeMap, time::Duration};

use alpine_analysis::verification::{Findings, Measurement, Noise, Trial};
use alpine_protocol::{Digest, Name, Preference};
use alpine_training::engine;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{NewWatch, Request, Thresholds, controller::Controller};
use crate::{
    fleet::{Fleet, Group, Rollout, TaskRecord},
    refusal::{OrInvalid, OrMissing, require},
    store::{Document, Session},
};

/// What follows from not knowing how far apart the reference data's rows are.
pub const UNTIMED: &str = "the reference data has no times, so each row counts as one report. Terminals that report \
    more often give more away; set `row_interval`";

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
    /// What the latest measurement shows, or before the first, the one with no noise.
    #[serde(default)]
    pub findings: Option<Findings>,
    /// What makes its thresholds or its measurements mean less than they seem to.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The last hundred, in brief.
    pub history: Vec<Point>,
    /// The controller's state.
    pub controller: Controller,
    /// Why the last measurement failed.
    pub error: Option<String>,
    /// The trial with no noise. A watch from release 0.1 gets it at its next measurement.
    #[serde(default)]
    pub(super) control: Option<Trial>,
    #[serde(default, with = "humantime_serde")]
    #[schema(value_type = Option<String>)]
    pub(super) row_interval: Option<Duration>,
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
    /// Adds the newest measurement to the group's lasting history.
    pub(super) fn keep_newest_point(&self, session: &mut Session<'_>) -> Result<()> {
        let Some(&point) = self.history.last() else { return Ok(()) };
        let measured = Measured { group: self.group.clone(), point, thresholds: self.thresholds };
        session.put(Measured::key(&self.group, point.time), &measured)
    }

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

/// A measurement in a group's lasting history.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Measured {
    /// The group.
    pub group: Name,
    /// What was measured.
    #[serde(flatten)]
    pub point: Point,
    /// The levels that were to be kept.
    pub thresholds: Thresholds,
}

impl Document for Measured {
    const KIND: &'static str = "measurement";
}

impl Measured {
    fn key(group: &Name, time: u64) -> String {
        format!("{group} {time:012}")
    }
}

impl Fleet {
    /// Up to `limit` of a group's measurements after the time `after`, oldest first.
    pub fn measurements(&self, group: &Name, after: u64, limit: u32) -> Result<Vec<Measured>> {
        let following: Vec<Measured> =
            self.store.view(|session| session.list(Some(&Measured::key(group, after)), limit))?;
        Ok(following.into_iter().take_while(|measured| &measured.group == group).collect())
    }

    /// Starts or replaces the feedback loop of a group.
    pub fn watch(&self, group: &Name, request: NewWatch) -> Result<Watch> {
        self.watch_timed(group, request, None)
    }

    /// Like [`Self::watch`], with the time between the reference data's rows.
    pub fn watch_timed(
        &self,
        group: &Name,
        request: NewWatch,
        row_interval: Option<Duration>,
    ) -> Result<Watch> {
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
        require!(row_interval != Some(Duration::ZERO), "`row_interval` must be more than nothing");
        let view = self.view();
        let task = view.groups.get(group).and_then(|wanted| wanted.task.as_ref());
        if let Some(TaskRecord { fields, split, .. }) = task.filter(|task| !task.fields.is_empty()) {
            Noise { fields, split }.check(&reference.fields).or_invalid()?;
        }
        let control = Trial::run(&reference, &reference.rows, onnx.as_deref(), 0).or_invalid()?;
        let findings = control.judge(&control, &reference, None);
        require!(
            privacy == 0.0 || findings.privacy.is_some(),
            "a threshold of privacy cannot be kept with this reference data; {}",
            findings.notes.join("; ")
        );
        let mut warnings = findings.notes.clone();
        warnings.extend(findings.warn_of_threshold(utility));
        warnings.extend(row_interval.is_none().then(|| UNTIMED.into()));
        let message = format!(
            "keeping privacy at {privacy} and utility at {utility}; utility is {:.3} without noise, and {:.3} by guessing",
            findings.utility,
            findings.guess.headline()
        );

        self.change(|session| {
            Watch::end(session, group)?;
            let watch = Watch {
                group: group.clone(),
                thresholds,
                interval_ms: interval.as_millis() as u64,
                rollout,
                unprotected: control.measurement.clone(),
                latest: None,
                findings: Some(findings),
                warnings,
                history: Vec::new(),
                controller: Controller::default(),
                error: None,
                control: Some(control),
                row_interval,
                reference: session.put_blob(&serde_json::to_vec(&reference)?)?,
                model: onnx.map(|onnx| session.put_blob(&onnx)).transpose()?,
                generation: session.generation()?,
                epoch: [0; 3],
                counted: BTreeMap::new(),
            };
            Group::load(session, group)?.save(session)?;
            session.log(Some(group), "watch", message)?;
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
