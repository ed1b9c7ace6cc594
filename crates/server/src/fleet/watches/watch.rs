//! What is kept of a group under watch.

use std::{collections::BTreeMap, time::Duration};

use alpine_analysis::verification::{Findings, Measurement, Trial};
use alpine_protocol::{Digest, Name, Preference};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{controller::Controller, request::Thresholds};
use crate::internal::{records::Rollout, store::Document};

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
    pub(crate) control: Option<Trial>,
    #[serde(default, with = "humantime_serde")]
    #[schema(value_type = Option<String>)]
    pub(crate) row_interval: Option<Duration>,
    pub(crate) reference: Digest,
    pub(crate) model: Option<Digest>,
    /// Tells a watch from the one that replaced it during a measurement.
    pub(crate) generation: u64,
    /// The task, release and feedback that `counted` began under.
    pub(crate) epoch: [u32; 3],
    /// The task's reports by step of ε, when the current stretch began.
    pub(crate) counted: BTreeMap<u8, u64>,
}

impl Document for Watch {
    const KIND: &'static str = "watch";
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
    pub(super) fn key(group: &Name, time: u64) -> String {
        format!("{group} {time:012}")
    }
}
