//! All that is known of a terminal.

use alpine_protocol::{Epsilon, Name, internal::Status};

use crate::internal::lineage::{Identity, Position, Progress};

/// A terminal's key in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TerminalId(pub u32);

impl TerminalId {
    /// Keys begin at 1.
    pub const BEFORE_ALL: Self = Self(0);
}

/// As much of a terminal on the roster as each replica holds in memory.
#[derive(Debug, Clone)]
pub struct Member {
    pub id: TerminalId,
    pub group: Name,
}

/// A terminal, and its latest news. It holds its keys, so it has no `Debug`.
pub struct Terminal {
    pub id: TerminalId,
    pub name: Name,
    pub group: Name,
    /// The operator's description of it.
    pub label: String,
    /// What it last said of itself, and when that arrived.
    pub status: Status,
    pub last_status: Option<u64>,
    pub identity: Identity,
    pub progress: Progress,
}

impl Terminal {
    pub fn last_report(&self) -> Option<u64> {
        Some(self.progress.last_time).filter(|&time| time > 0)
    }

    /// When its last report or status arrived.
    pub fn last_seen(&self) -> Option<u64> {
        self.last_status.max(self.last_report())
    }

    pub fn epsilon(&self) -> Option<f64> {
        Epsilon::from_step(self.progress.last_step).map(Epsilon::get)
    }

    /// The ε of all its stored reports.
    pub fn spent(&self) -> f64 {
        self.progress.steps as f64 / f64::from(Epsilon::STEPS_PER_UNIT)
    }

    /// Where it stands among the edge's instructions.
    pub fn position(&self) -> Position {
        self.identity.position(&self.status)
    }

    /// Whether it has said how it reports, and nothing limits what a whole day gives away.
    pub fn lacks_budget(&self) -> bool {
        self.last_status.is_some() && self.status.pacing.is_none_or(|pacing| pacing.budget.is_none())
    }
}
