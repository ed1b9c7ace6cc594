//! Terminals, reports and events, as the store gave and took them.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use alpine_protocol::{
    Announcement, Condition, Epsilon, Name, Pacing, Received, Rejection, Report, Seal, Share, Status, Timing,
    internal,
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::internal::{
    lineage::{Identity, Lineage, Numbers, Position, Progress},
    records::{self, TerminalId},
};

/// A terminal on the roster.
#[derive(Debug, Clone)]
pub struct Member {
    /// Its key in the store.
    pub id: i64,
    /// Its group.
    pub group: Name,
}

/// A terminal, and its latest news.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Terminal {
    /// Its name.
    pub name: Name,
    /// Its group.
    pub group: Name,
    /// The operator's description of it.
    pub label: String,
    /// What it last said of itself.
    pub status: Status,
    /// When its last report or status arrived, in seconds since 1970.
    pub last_seen: Option<u64>,
    /// How many of its reports were stored.
    pub reports: u64,
    /// The ε of its last report.
    pub epsilon: Option<f64>,
    /// The ε of all its stored reports.
    pub spent: f64,
}

/// All that is known of a terminal.
pub struct Dossier {
    /// Its key in the store.
    pub id: i64,
    /// Its name, its status and its totals.
    pub terminal: Terminal,
    /// Its budget and its slots. A terminal that has them is silent between reports, but for its status.
    pub pacing: Option<Pacing>,
    /// What it says may keep it from reporting.
    pub condition: Option<Condition>,
    /// Its keys.
    pub identity: Identity,
    /// Where it stands among the edge's instructions.
    pub position: Position,
    /// When its last status arrived.
    pub last_status: Option<u64>,
    /// When its last report arrived.
    pub last_report: Option<u64>,
    /// The release under which it made that report.
    pub reported_release: u32,
}

impl Dossier {
    /// Whether it has said how it reports, and nothing limits what a whole day gives away.
    pub fn lacks_budget(&self) -> bool {
        self.last_status.is_some() && self.pacing.is_none_or(|pacing| pacing.budget.is_none())
    }
}

/// A bulletin that has arrived under the name of a terminal on the roster.
pub struct Hearing {
    /// The name.
    pub name: Name,
    /// The terminal.
    pub member: Member,
    /// The bulletin.
    pub received: Received,
}

/// What became of a bulletin.
#[derive(Debug, Default)]
pub struct Heard {
    /// Why it is not the terminal's.
    pub rejection: Option<Rejection>,
    /// Whether the device is to be told that it is accepted.
    pub awaits_answer: bool,
    /// Where the terminal stands, if this was its latest status.
    pub position: Option<Position>,
    /// The numbers that it holds, and that this database has lost.
    pub lost: Option<Numbers>,
}

/// A report that has arrived.
pub struct Arrival {
    /// Its terminal's key in the store.
    pub terminal: i64,
    /// The report.
    pub report: Report,
}

/// An [`Arrival`], with the rest of its message.
pub struct Delivery {
    /// The report.
    pub arrival: Arrival,
    /// What its time means.
    pub timing: Timing,
    /// Its seal, which is not yet checked.
    pub seal: Option<Seal>,
}

/// A report that was stored.
pub struct StoredReport {
    /// Rises with each stored report.
    pub id: i64,
    /// Who sent it.
    pub terminal: Name,
    /// When it was stored, in seconds since 1970.
    pub received: u64,
    /// The report, with the task that it counts under. That is 0 if its own was lost in a restore.
    pub report: Report,
}

/// How often one output came up, over all terminals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    /// The release whose mechanism gave the table; 0 for the built-in one.
    pub mechanism: u32,
    /// The field's share of ε.
    pub share: Share,
    /// The output's index.
    pub output: u8,
    /// The count.
    pub reports: u64,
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
}

/// An event, and who caused it.
#[derive(Debug, Serialize, ToSchema)]
pub struct Entry {
    /// The event.
    #[serde(flatten)]
    pub event: Event,
    /// The name of the API token that asked for it; none for the edge's own doing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
}

/// A key that is out of range is no terminal's.
pub(super) fn terminal_id(id: i64) -> TerminalId {
    TerminalId(id.try_into().unwrap_or(0))
}

impl From<records::Member> for Member {
    fn from(member: records::Member) -> Self {
        Self { id: member.id.0.into(), group: member.group }
    }
}

impl From<records::Event> for Entry {
    fn from(records::Event { id, time, group, kind, message, by, .. }: records::Event) -> Self {
        Self { event: Event { id, time, group, kind, message }, by }
    }
}

impl From<records::Terminal> for Dossier {
    fn from(terminal: records::Terminal) -> Self {
        let Announcement { status, pacing, condition, .. } = (&terminal.status).into();
        Self {
            id: terminal.id.0.into(),
            pacing,
            condition,
            position: terminal.position(),
            last_status: terminal.last_status,
            last_report: terminal.last_report(),
            reported_release: terminal.progress.last_release,
            terminal: Terminal {
                status,
                last_seen: terminal.last_seen(),
                reports: terminal.progress.reports,
                epsilon: terminal.epsilon(),
                spent: terminal.spent(),
                name: terminal.name,
                group: terminal.group,
                label: terminal.label,
            },
            identity: terminal.identity,
        }
    }
}

impl From<&Dossier> for records::Terminal {
    fn from(dossier: &Dossier) -> Self {
        let Terminal { name, group, label, status, reports, epsilon, spent, .. } = dossier.terminal.clone();
        let withholds_timing = dossier.position.has.task != status.task;
        let announcement = Announcement {
            status,
            pacing: dossier.pacing,
            withholds_timing,
            condition: dossier.condition.clone(),
        };
        let progress = Progress {
            reports,
            steps: (spent * f64::from(Epsilon::STEPS_PER_UNIT)).round() as u64,
            last_step: epsilon.and_then(Epsilon::floor).map_or(0, Epsilon::step),
            last_time: dossier.last_report.unwrap_or(0),
            last_release: dossier.reported_release,
            ..Progress::default()
        };
        let (status, identity) = ((&announcement).into(), dossier.identity.clone());
        Self {
            id: terminal_id(dossier.id),
            name,
            group,
            label,
            status,
            last_status: dossier.last_status,
            identity,
            progress,
        }
    }
}

impl Numbers {
    #[doc(hidden)]
    pub fn accepted(status: &Status) -> Self {
        Self::accepted_by(&status.into())
    }

    #[doc(hidden)]
    pub fn held(announcement: &Announcement) -> Self {
        Self::held_by(&announcement.into())
    }
}

impl Lineage {
    #[doc(hidden)]
    pub fn vouches_for(&mut self, report: &Report) -> bool {
        self.knows_numbers_of(&internal::Report::from((report.clone(), Timing::default())))
    }
}

/// What some reports of one field have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Outcome {
    /// The terminal's key in the store, or [`Outcome::UNKNOWN_TERMINAL`].
    pub terminal: u32,
    /// The field's index in the task.
    pub field: u8,
    /// The first release with the mechanism that gave the table; 0 for the built-in one.
    pub mechanism: u32,
    /// The field's share of ε, in millionths.
    pub share: u32,
    /// The length of the slot in seconds; 0 for single readings.
    pub slot: u32,
    pub output: u8,
}

impl Outcome {
    /// Stands for the senders of reports that had expired when format 1 was migrated.
    pub const UNKNOWN_TERMINAL: u32 = 0;
}
