//! What a terminal says about itself.

mod message;

use serde::{Deserialize, Serialize};

pub use self::message::{Received, Sender, Signer, StatusMessage};
use crate::{Budget, Length, Preference, Span, Summary, heartbeat::Heartbeat};

/// A terminal's state, from which the edge works out what to send it. Nothing here depends on the
/// value of a reading.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Status {
    /// The version of its delegation.
    pub trust: u32,
    /// The release that runs; 0 for the built-in components.
    pub release: u32,
    /// The highest release that it has installed or given up on.
    pub seen: u32,
    /// Whether the running release has made enough rounds without a fault to count as good.
    pub proven: bool,
    /// Its task's number.
    pub task: u32,
    /// Its feedback's counter.
    pub feedback: u32,
    /// What the running policy was made for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Preference>,
    /// The ε that its ledger has charged in all.
    pub spent: f64,
    /// Reports withheld since it started.
    pub withheld: u64,
    /// Component faults since it started.
    pub faults: u64,
    /// The time at which it sent this, by its own clock, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock: Option<u64>,
    /// The longest time until its next status. A host before release 0.3 does not say, and keeps the shortest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub heartbeat: Option<Heartbeat>,
    /// Reports that await a receipt.
    pub spooled: u64,
    /// The last release that it gave up on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// The last message that it refused, or part of a task that it cannot serve.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notice: Option<String>,
    /// How it spaces its reports, if it reports in slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pacing: Option<Pacing>,
    /// Whether its owner's quota lets it report on some days only.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_quota: bool,
    /// Whether its policy chooses when to report, and so may let whole windows pass.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub plans: bool,
    /// Whether its owner has paused it. It does not say for how long.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    /// Whether its reports have slots or recorded times that its task does not let it tell.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withholds_timing: bool,
    /// Whether its task does not let it tell that a slot has no value.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withholds_no_value: bool,
    /// Those of its group's tasks of which it serves no field, by the numbers that it knows them by.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unserved: Vec<u32>,
    /// Whether its host knows secure sums, whatever its owner allows. One before release 0.3 does not, and knows no
    /// places, summaries for each field, or tasks beside another.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub knows_secure_sums: bool,
    /// What may keep it from reporting. A terminal of release 0.1 does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub condition: Option<Condition>,
}

/// A release that a terminal gave up on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Failure {
    /// Its number.
    pub release: u32,
    /// Why.
    pub reason: String,
}

/// The facts from which the edge tells a terminal's health.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Condition {
    /// The task that it reports under. Unlike the status's number, a new release key does not reset it.
    pub serving: u32,
    /// How many of that task's fields its owner offers.
    pub fields: u32,
    /// The least time between two readings that its owner allows.
    #[serde(skip_serializing_if = "is_default")]
    pub period_ms: u64,
    /// The task's fields whose sensors do not answer at all.
    #[serde(skip_serializing_if = "is_default")]
    pub dead_sensors: Vec<String>,
    /// Whether it takes no readings, because too many reports await a receipt.
    #[serde(skip_serializing_if = "is_default")]
    pub spool_full: bool,
    /// Whether the broker refuses some of what it publishes.
    #[serde(skip_serializing_if = "is_default")]
    pub broker_refuses: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// How a terminal spaces its reports: its owner's settings and its task's, put together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Pacing {
    /// Its budget. Without one, it reports every slot.
    pub budget: Option<Budget>,
    /// The time that one report stands for.
    pub slot: Length,
    /// How a slot's readings become one.
    pub summary: Summary,
}

impl Status {
    /// The most bytes that a status can take.
    pub const MAX_BYTES: usize = 8 << 10;
}

impl Pacing {
    /// The time within which slots are picked: the budget's window, or else each slot by itself.
    pub fn window(self) -> Length {
        self.budget.map_or(self.slot, Budget::window)
    }

    /// The window that holds `time`.
    #[doc(hidden)]
    pub fn window_at(self, time: i64) -> Span {
        self.budget.map_or(self.slot.around(time), |budget| budget.window_at(time))
    }

    /// The slot that holds `time`.
    #[doc(hidden)]
    pub fn slot_at(self, time: i64) -> Span {
        self.budget.map_or(self.slot.around(time), |budget| budget.span_at(self.slot, time))
    }
}
