//! A group: the terminals that share tasks, a release and feedback.

use alpine_diagnostics::spelling;
use alpine_protocol::{Name, Preference};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a group should run. In each number, 0 means none.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Group {
    /// Its name.
    pub name: Name,
    /// Its task; of several, the first.
    pub task: u32,
    /// The release for all its terminals.
    pub live: u32,
    /// The release that its canaries are trying.
    pub trial: u32,
    /// The release that awaits approval.
    pub pending: u32,
    /// The counter of its feedback.
    pub feedback: u32,
    /// The α and β of its feedback.
    pub preference: Option<Preference>,
}

/// The tasks that run beside a group's first.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Beside {
    /// In the order of their launch.
    pub tasks: Vec<u32>,
    /// Terminals that know the first task by a lower number than this have not heard of the last change.
    pub since: u32,
}

impl Group {
    pub(crate) fn empty(name: &Name) -> Self {
        Self { name: name.clone(), task: 0, live: 0, trial: 0, pending: 0, feedback: 0, preference: None }
    }

    /// Whether a release is on trial or awaits approval.
    pub(crate) fn is_rolling_out(&self) -> bool {
        self.trial > 0 || self.pending > 0
    }

    /// Says that there was no group called `name`, and suggests the nearest of the `others`.
    pub fn is_new(name: &Name, others: &[Self]) -> String {
        let hint = spelling::suggestion(name.as_str(), others.iter().map(|other| other.name.as_str()));
        format!("the group `{name}` is a new one{hint}")
    }
}
