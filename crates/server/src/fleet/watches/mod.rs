//! What the operator asks the edge to keep true of a group, and how that is going.

pub(crate) mod controller;
mod request;
mod watch;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use alpine_analysis::verification::{Noise, Reference, Trial};
use alpine_protocol::{Digest, Name, Preference, internal::Task};
use alpine_training::engine;
use anyhow::Result;

use self::controller::{Controller, Decision};
pub use self::{
    request::{NewWatch, Request, Thresholds},
    watch::{Measured, Point, Watch},
};
use super::{change::Change, replica::Replica};
use crate::internal::{
    records::{Act, Group},
    refusal::{OrInvalid, OrMissing, require},
};

/// What follows from not knowing how far apart the reference data's rows are.
pub const UNTIMED: &str = "the reference data has no times, so each row counts as one report. Terminals that report \
    more often give more away; set `row_interval`";

pub struct Watches(pub(super) Arc<Replica>);

impl Watches {
    /// Up to `limit` of a group's measurements after the time `after`, oldest first.
    pub fn measurements(&self, group: &Name, after: u64, limit: u32) -> Result<Vec<Measured>> {
        let following: Vec<Measured> =
            self.0.read(|session| session.list(Some(&Measured::key(group, after)), limit))?;
        Ok(following.into_iter().take_while(|measured| &measured.group == group).collect())
    }

    /// Starts or replaces the feedback loop of a group.
    pub fn watch(&self, act: &Act, group: &Name, request: NewWatch) -> Result<Watch> {
        let onnx = request.onnx()?;
        let Request { reference, row_interval, thresholds, interval, rollout, .. } = request;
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
        let view = self.0.view();
        let task = view.groups.get(group).and_then(|wanted| wanted.task.as_ref());
        if let Some(Task { fields, split, .. }) = task.filter(|task| !task.fields.is_empty()) {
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

        self.0.change(act, |change| {
            end(change, group)?;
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
                reference: change.put_blob(&serde_json::to_vec(&reference)?)?,
                model: onnx.map(|onnx| change.put_blob(&onnx)).transpose()?,
                generation: change.generation()?,
                epoch: [0; 3],
                counted: BTreeMap::new(),
            };
            let known = change.group(group)?;
            change.save_group(&known)?;
            change.log(Some(group), "watch", message)?;
            change.put(group, &watch).map(|()| watch)
        })
    }

    /// Stops a group's feedback loop, and deletes its reference data. Its α and β stay as they are.
    pub fn unwatch(&self, act: &Act, group: &Name) -> Result<()> {
        self.0.change(act, |change| {
            end(change, group)?.then_some(()).or_missing(format_args!("watch on the group `{group}`"))?;
            change.log(Some(group), "watch", "the watch has ended")
        })
    }

    /// Sets a group's α and β by hand.
    pub fn prefer(&self, act: &Act, group: &Name, Preference { alpha, beta }: Preference) -> Result<Group> {
        let preference = Preference::new(alpha, beta).or_invalid()?;
        self.0.change(act, |change| prefer(change, group, preference, "set by the operator"))
    }

    /// A watch's reference data, and the operator's model.
    pub(crate) fn reference(&self, watch: &Watch) -> Result<(Reference, Option<Vec<u8>>)> {
        self.0.read(|session| {
            let reference = serde_json::from_slice(&session.blob(watch.reference)?)?;
            Ok((reference, watch.model.map(|digest| session.blob(digest)).transpose()?))
        })
    }

    /// Stores the watch and logs its decisions. Returns `false` if the operator has replaced it meanwhile.
    pub(crate) fn save(&self, act: &Act, watch: &Watch, decisions: &[Decision]) -> Result<bool> {
        let group = &watch.group;
        self.0.change(act, |change| {
            if change.get::<Watch>(group)?.is_none_or(|stored| stored.generation != watch.generation) {
                return Ok(false);
            }
            for decision in decisions {
                match decision {
                    Decision::Prefer(preference, cause) => {
                        prefer(change, group, *preference, cause).map(drop)
                    }
                    Decision::Retrain(_, cause) => change.log(Some(group), "retraining", cause),
                    Decision::Missed(cause) => change.log(Some(group), "privacy-miss", cause),
                    Decision::Recovered(cause) => change.log(Some(group), "recovered", cause),
                    Decision::Conflict(cause) => change.log(
                        Some(group),
                        "conflict",
                        format!("the thresholds cannot both be met: {cause}"),
                    ),
                }?;
            }
            if let Some(&point) = watch.history.last() {
                let measured = Measured { group: group.clone(), point, thresholds: watch.thresholds };
                change.put(Measured::key(group, point.time), &measured)?;
            }
            change.put(group, watch).map(|()| true)
        })
    }

    /// Notes why a measurement failed.
    pub(crate) fn fail(&self, act: &Act, watch: &Watch, cause: String) -> Result<()> {
        self.0.change(act, |change| match change.get::<Watch>(&watch.group)? {
            Some(stored)
                if stored.generation == watch.generation && stored.error.as_ref() != Some(&cause) =>
            {
                change.log(Some(&watch.group), "error", format_args!("feedback failed: {cause}"))?;
                change.put(&watch.group, &Watch { error: Some(cause), ..stored })
            }
            _ => Ok(()),
        })
    }
}

/// Sends the group new feedback.
fn prefer(change: &mut Change<'_>, name: &Name, preference: Preference, cause: &str) -> Result<Group> {
    let (old, Preference { alpha, beta }) = (change.group(name)?, preference);
    change.log(Some(name), "feedback", format_args!("α {alpha:.2}, β {beta:.2}: {cause}"))?;
    let group = Group { feedback: old.feedback + 1, preference: Some(preference), ..old };
    change.save_group(&group).map(|()| group)
}

/// Removes a group's watch, with the data that no other watch shares. Returns whether it had one.
fn end(change: &mut Change<'_>, group: &Name) -> Result<bool> {
    let Some(ended) = change.get::<Watch>(group)? else { return Ok(false) };
    change.remove::<Watch>(group)?;
    let blobs = |watch: &Watch| watch.model.into_iter().chain([watch.reference]);
    let shared: Vec<Digest> = change.all()?.iter().flat_map(blobs).collect();
    blobs(&ended)
        .filter(|digest| !shared.contains(digest))
        .try_for_each(|digest| change.remove_blob(digest))?;
    Ok(true)
}
