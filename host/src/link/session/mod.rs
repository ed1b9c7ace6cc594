//! The terminal's conversation with the edge, as a state machine. It does no I/O, reads no clock and
//! holds no part of the terminal: it is told of [`Event`]s, and asks for [`Action`]s.
//!
//! The terminal says what it has, and the edge sends what it lacks, so any lost message is made up
//! for by a later one.

mod download;
mod releases;
mod resend;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_privacy::{Code, Outgoing, PublicText};
use alpine_protocol::{
    Announcement, Artifact, ChunkRequest, Digest, Enrolment, Failure, Field, Manifest, Pace, PacedTask,
    Preference, Status,
};
use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::{
    download::Download,
    resend::{SendWindow, Spooled},
};
use super::{Order, Verifier};
use crate::round::{OwnerPace, Plan};

const HEARTBEAT: Duration = Duration::from_secs(300);

pub struct Session {
    owner: Owner,
    saved: Saved,
    on_disk: Option<Saved>,
    /// What the terminal last said of itself.
    running: Running,
    actions: VecDeque<Action>,
    online: bool,
    download: Option<Download>,
    installing: Option<Manifest>,
    /// Whether a new delegation came while `installing`, whose counter then no longer counts.
    delegated_meanwhile: bool,
    window: SendWindow,
    notice: Option<PublicText>,
    /// The last status sent, without its counts, and when. `None` makes the next one due.
    announced: Option<(Announcement, Instant)>,
    announcements: Throttle,
    refusals: Throttle,
}

/// What the session needs to know of the owner's settings.
pub struct Owner {
    pub offer: Vec<Field>,
    pub pace: OwnerPace,
    pub has_recorded_times: bool,
    /// The largest component to accept, in MiB.
    pub component_mb: u16,
}

/// Something that has happened.
pub enum Event<'a> {
    Connected,
    Disconnected,
    /// A message from the edge's control topic, or one that claims to be.
    Control(&'a [u8]),
    /// A message from its topic for chunks.
    Chunk(&'a [u8]),
    /// The terminal's state, after any number of rounds.
    Observed(Box<Running>),
    /// Answers [`Action::Locate`] with the first chunk that the disk lacks.
    Located {
        release: u32,
        lacking: Option<(Artifact, ChunkRequest)>,
    },
    /// Answers [`Action::Append`].
    Appended(Result<()>),
    /// Answers [`Action::Swap`] and [`Action::Restore`].
    Swapped(Manifest, Result<(), SwapError>),
}

/// Something to do. Actions are carried out in order, and before the next message is sent.
pub enum Action {
    /// Write this durably.
    Save(Box<Saved>),
    /// Have the policies follow the edge's feedback.
    Follow(Preference),
    /// Report by this plan.
    Adopt(Plan),
    /// Drop these ranges of reports from the spool.
    Confirm(Vec<(u64, u64)>),
    /// Find out how much of a release is on disk.
    Locate(Manifest),
    /// Add bytes to a component, at an offset that is its length so far.
    Append { artifact: Artifact, offset: u64, bytes: Vec<u8> },
    /// Delete every stored component but these.
    KeepOnly(Vec<Digest>),
    /// Swap in a release from before the restart, ahead of any round.
    Restore { manifest: Manifest, proven: bool },
    /// Swap in a release, while rounds and messages go on.
    Swap(Manifest),
}

/// Why a release is not running.
pub enum SwapError {
    /// A component is missing or was damaged on disk.
    Incomplete(anyhow::Error),
    /// It does not work here. The error is for the log, and the text for the edge.
    Refused(anyhow::Error, PublicText),
}

/// The time, by both clocks.
#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// Seconds since 1970.
    pub unix: u64,
}

/// What the session needs to know of the terminal.
#[derive(Clone, Default)]
pub struct Running {
    pub active: Option<Manifest>,
    pub fallback: Option<Manifest>,
    pub proven: bool,
    /// Whether its plan has nothing to report.
    pub idle: bool,
    pub policy: Option<Preference>,
    /// A release that it has given up since it was last observed.
    pub failure: Option<Failure>,
    pub spent: f64,
    pub withheld: u64,
    pub faults: u64,
}

/// What survives a restart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    #[serde(rename = "gate")]
    verifier: Verifier,
    task: Option<PacedTask>,
    preference: Option<Preference>,
    active: Option<Manifest>,
    proven: bool,
    fallback: Option<Manifest>,
    failure: Option<Failure>,
    /// The release being installed, and how often that was begun.
    attempts: (u32, u32),
}

impl Session {
    /// A session whose first actions restore what was `on_disk`.
    pub fn new(enrolment: &Enrolment, on_disk: Option<Saved>, owner: Owner) -> Self {
        let saved = on_disk.clone().unwrap_or_else(|| Saved {
            verifier: Verifier::new(enrolment),
            task: None,
            preference: None,
            active: None,
            proven: true,
            fallback: None,
            failure: None,
            attempts: (0, 0),
        });
        let mut session = Self {
            owner,
            saved: saved.clone(),
            on_disk,
            running: Running::default(),
            actions: saved.preference.map(Action::Follow).into_iter().collect(),
            online: false,
            download: None,
            installing: None,
            delegated_meanwhile: false,
            window: SendWindow::default(),
            notice: None,
            announced: None,
            announcements: Throttle::new(50.0, 50.0),
            refusals: Throttle::new(50.0, 1.0),
        };
        // Expiry is not checked here: it refuses a new release, and never stops the running one.
        for (manifest, proven) in [(saved.fallback, true), (saved.active, saved.proven)] {
            session.actions.extend(manifest.map(|manifest| Action::Restore { manifest, proven }));
        }
        match saved.task {
            Some(task) => session.adopt(task),
            None => tracing::info!("waiting for a task from the edge"),
        }
        session
    }

    pub fn handle(&mut self, event: Event<'_>, now: Now) {
        match event {
            Event::Connected => {
                self.online = true;
                self.announced = None;
                self.window = SendWindow::default();
                self.download.iter_mut().for_each(Download::hurry);
            }
            Event::Disconnected => self.online = false,
            Event::Control(message) => match self.saved.verifier.admit_paced(message, now.unix) {
                Ok((order, task)) => self.obey(order, task),
                Err(error) => self.refuse(&error, None, now),
            },
            Event::Chunk(message) => {
                if let Err(error) = self.receive_chunk(message) {
                    self.refuse(&error.context("refused a chunk"), None, now);
                }
            }
            Event::Observed(running) => self.observe(*running),
            Event::Located { release, lacking } => self.located(release, lacking),
            Event::Appended(Ok(())) => self.download.iter_mut().for_each(Download::hurry),
            Event::Appended(Err(error)) => {
                self.refuse(&error.context("refused a chunk"), Some(Code::NotStored), now)
            }
            Event::Swapped(manifest, outcome) => self.conclude(manifest, outcome),
        }
    }

    /// The next thing to do. What a restart must remember is saved before anything is done about it.
    pub fn next_action(&mut self) -> Option<Action> {
        self.begin_swap();
        if self.on_disk.as_ref() != Some(&self.saved) {
            self.on_disk = Some(self.saved.clone());
            self.tidy();
            return Some(Action::Save(Box::new(self.saved.clone())));
        }
        self.actions.pop_front()
    }

    /// The next message that is due, which then counts as sent.
    pub fn next_message(&mut self, spooled: &Spooled, now: Instant) -> Option<Outgoing> {
        if !self.online {
            return None;
        }
        if let Some(request) = self.download.as_mut().and_then(|download| download.request(now)) {
            return Some(Outgoing::Request(request));
        }
        if let Some(status) = self.announce(spooled.len(), now) {
            return Some(Outgoing::Status(status.into()));
        }
        self.window.next(spooled, now).map(|report| Outgoing::Report(report.into()))
    }

    /// Whether a status is due, and waits only because many were sent just now.
    pub fn holds_back_status(&self) -> bool {
        self.online && self.announced.as_ref().is_none_or(|(last, _)| last != &self.state())
    }

    fn obey(&mut self, order: Order, task: Option<PacedTask>) {
        self.window.edge_is_alive();
        match order {
            Order::Receipt(receipt) => self.actions.push_back(Action::Confirm(receipt.stored)),
            Order::Repeat => {
                self.announced = None;
                // An edge that was upgraded sends the same task again, to say that it reads timings now.
                if let Some(task) = task.filter(|task| task.reads_timing && self.state().withholds_timing) {
                    self.adopt(task);
                }
            }
            Order::Trust => {
                // Whatever is being fetched may be a revoked key's. If not, the edge offers it again.
                self.download = None;
                self.delegated_meanwhile = self.installing.is_some();
                self.notice = None;
                tracing::info!("delegation {} is in force", self.saved.verifier.trust.version);
            }
            Order::Task(_) => task.into_iter().for_each(|task| self.adopt(task)),
            Order::Feedback(feedback) => {
                self.saved.preference = Some(feedback.preference);
                self.actions.push_back(Action::Follow(feedback.preference));
            }
            Order::Release(manifest) => self.consider(manifest),
        }
    }

    fn adopt(&mut self, paced: PacedTask) {
        let id = paced.task.id;
        let plan = Plan::for_paced_task(&self.owner.offer, self.owner.pace, &paced);
        self.notice = None;
        if let Some((asked, pacing)) =
            paced.pace.slot.zip(plan.pacing()).filter(|(asked, own)| *asked != own.slot)
        {
            self.note(&format!("task {id} asks for slots of {asked}, but the owner's are {}", pacing.slot));
        }
        let refused: Vec<String> = plan.not_offered().map(ToString::to_string).collect();
        if !refused.is_empty() {
            self.note(&format!("task {id} asks for {}, which the owner does not offer", refused.join(", ")));
        }
        tracing::info!("task {id} is in force");
        self.actions.push_back(Action::Adopt(plan));
        self.saved.task = Some(paced);
    }

    /// Tells the owner and the edge of a refusal. An error that rests on more than the message has a `code`.
    fn refuse(&mut self, error: &anyhow::Error, code: Option<Code>, now: Now) {
        if self.refusals.admit_at(now.instant) {
            self.note(&format!("{error:#}"));
            self.notice = code.map(Into::into).or(self.notice.take());
        }
    }

    /// Tells the owner and the edge of something about the edge's own message.
    fn note(&mut self, notice: &str) {
        tracing::warn!("{notice}");
        self.notice = Some(PublicText::about_the_edges_own(notice));
    }

    /// The status, if it has changed or a heartbeat is due.
    fn announce(&mut self, spooled: usize, now: Instant) -> Option<Announcement> {
        let state = self.state();
        let is_known =
            self.announced.as_ref().is_some_and(|(last, at)| last == &state && now - *at < HEARTBEAT);
        if is_known || !self.announcements.admit_at(now) {
            return None;
        }
        self.announced = Some((state.clone(), now));
        let Running { spent, withheld, faults, .. } = self.running;
        let status = Status { spent, withheld, faults, spooled: spooled as u64, ..state.status };
        Some(Announcement { status, ..state })
    }

    /// The part of the status whose every change the edge hears of at once.
    fn state(&self) -> Announcement {
        let verifier = &self.saved.verifier;
        let status = Status {
            trust: verifier.trust.version,
            release: self.running.active.as_ref().map_or(0, |manifest| manifest.counter),
            seen: verifier.release,
            proven: self.running.proven || self.running.idle,
            task: verifier.task,
            feedback: verifier.feedback,
            policy: self.running.policy,
            failure: self.saved.failure.clone(),
            notice: self.notice.clone().map(Into::into),
            ..Status::default()
        };
        let task = self.saved.task.as_ref();
        let pacing = self.owner.pace.with(task.map_or(Pace::default(), |task| task.pace));
        let has_timing = pacing.is_some() || self.owner.has_recorded_times;
        Announcement {
            status,
            pacing,
            withholds_timing: has_timing && task.is_some_and(|task| !task.reads_timing),
        }
    }
}
