//! The log of decisions and incidents, and who caused each.

use std::{
    cell::Cell,
    time::{Duration, UNIX_EPOCH},
};

use alpine_protocol::Name;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// When something is done, and for whom. Every change is given one, and its events carry both.
pub struct Act {
    /// Seconds since 1970.
    pub now: u64,
    /// The name of the API token that asks; none for the edge's own doing.
    pub by: Option<Name>,
    pub(crate) has_logged: Cell<bool>,
}

impl Act {
    pub fn new(now: u64, by: Option<Name>) -> Self {
        Self { now, by, has_logged: Cell::new(false) }
    }

    /// The edge's own doing, at the present time.
    pub fn now() -> Self {
        Self::new(crate::internal::clock::now(), None)
    }
}

/// A decision or an incident, with its cause.
#[derive(Debug, Serialize, ToSchema)]
pub struct Event {
    /// Rises with each event.
    pub id: i64,
    /// Seconds since 1970.
    pub time: u64,
    /// The group that it concerns; empty for the whole edge.
    pub group: String,
    /// A word for scripts, such as `feedback` or `halted`.
    pub kind: String,
    /// What happened, and why.
    pub message: String,
    /// The name of the API token that asked for it; none for the edge's own doing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
}

/// Which events to list.
#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct EventFilter {
    /// Only those of this group.
    pub group: String,
    /// Only these kinds, with commas between them.
    pub kind: String,
    /// Only those whose message, or whose token's name, contains this. Between backticks it is a terminal's exact name.
    pub search: String,
}

/// Seconds since 1970 as an RFC 3339 time.
pub fn date(time: u64) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.min(u32::MAX.into())))
}
