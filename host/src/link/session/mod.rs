//! The terminal's conversation with the edge, as a state machine. It does no I/O, reads no clock and
//! holds no part of the terminal: it is told of [`Event`]s, and asks for [`Action`]s.
//!
//! The terminal says what it has, and the edge sends what it lacks, so any lost message is made up
//! for by a later one.

mod announcing;
mod download;
mod releases;
pub(super) mod resend;
mod standing;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_privacy::{Code, PublicText, internal::Outgoing};
use alpine_protocol::{
    Artifact, Budget, ChunkRequest, Digest, Failure, Manifest, Mark, Preference,
    internal::{Coming, Heartbeat, JoinToken, Status, StatusMessage, Task},
};
use anyhow::Result;
use serde::{Deserialize, Serialize};

pub(crate) use self::standing::Identity;
use self::{
    download::Download,
    resend::{SendWindow, Spooled},
};
use super::{
    Order, Verifier,
    outbox::{News, Progress},
};
use crate::internal::round::{Plan, Running, Terms};

pub(crate) struct Session {
    owner: Owner,
    /// A terminal that joined with a token of release 0.1 has none.
    identity: Option<Identity>,
    news: News,
    saved: Saved,
    on_disk: Option<Saved>,
    /// What it reports under its task.
    plan: Plan,
    /// What the terminal last said of itself.
    running: Running,
    obstacles: Obstacles,
    actions: VecDeque<Action>,
    online: bool,
    download: Option<Download>,
    installing: Option<Manifest>,
    /// Whether a new delegation came while `installing`, whose counter then no longer counts.
    delegated_meanwhile: bool,
    /// When the edge last sent anything but a receipt, and what it has said that it will send.
    instructed: Option<Instant>,
    coming: Option<Coming>,
    window: SendWindow,
    heartbeat: Heartbeat,
    notice: Option<PublicText>,
    /// The last status sent, without its counts, and when. `None` makes the next one due.
    announced: Option<(Status, Instant)>,
    /// How long to wait before repeating it, while the edge has never answered.
    patience: Duration,
    announcements: Throttle,
    refusals: Throttle,
}

/// What the session needs to know of the owner's settings.
pub(crate) struct Owner {
    pub terms: Terms,
    pub has_recorded_times: bool,
    /// The least time between two readings.
    pub period: Duration,
    /// The largest component to accept, in MiB.
    pub component_mb: u16,
}

pub(crate) enum Event<'a> {
    Connected,
    Disconnected,
    /// A message from the edge's control topic, or one that claims to be.
    Control(&'a [u8]),
    /// A message from its topic for chunks.
    Chunk(&'a [u8]),
    /// The terminal's state, after any number of rounds.
    Observed(Box<Running>, Obstacles),
    /// The budget that is in force, which the resident can lower at any time.
    Budgeted(Option<Budget>),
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
pub(crate) enum Action {
    /// Write this durably.
    Save(Box<Saved>),
    /// Have the policies follow the edge's feedback.
    Follow(Preference),
    /// Report by this plan.
    Adopt(Plan),
    /// Drop these ranges of reports from the spool; with a mark, only those that have it.
    Confirm(Vec<(u64, u64)>, Option<Mark>),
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

pub(crate) enum SwapError {
    /// A component is missing or was damaged on disk.
    Incomplete(anyhow::Error),
    /// It does not work here. The error is for the log, and the text for the edge.
    Refused(anyhow::Error, PublicText),
}

/// The time, by both clocks.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub instant: Instant,
    /// Seconds since 1970.
    pub unix: u64,
}

/// What keeps a terminal from reporting, outside its rounds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Obstacles {
    /// Bit `i` is set when the sensor of the owner's field `i` does not answer.
    pub dead_sensors: u32,
    pub spool_full: bool,
    pub broker_refuses: bool,
    pub paused: bool,
    pub plans: bool,
}

/// What survives a restart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Saved {
    #[serde(rename = "gate")]
    verifier: Verifier,
    task: Option<Task>,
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
    pub(crate) fn new(
        token: &JoinToken,
        on_disk: Option<Saved>,
        owner: Owner,
        identity: Option<Identity>,
    ) -> Self {
        let saved = on_disk.clone().unwrap_or_else(|| Saved {
            verifier: Verifier::new(token),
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
            identity,
            news: News::default(),
            plan: Plan::default(),
            saved: saved.clone(),
            on_disk,
            running: Running::default(),
            obstacles: Obstacles::default(),
            actions: saved.preference.map(Action::Follow).into_iter().collect(),
            online: false,
            download: None,
            installing: None,
            delegated_meanwhile: false,
            instructed: None,
            coming: None,
            window: SendWindow::default(),
            heartbeat: Heartbeat::default(),
            notice: None,
            announced: None,
            patience: announcing::FIRST_PATIENCE,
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

    pub(crate) fn handle(&mut self, event: Event<'_>, now: Now) {
        match event {
            Event::Connected => {
                self.online = true;
                self.announced = None;
                self.window = SendWindow::default();
                self.download.iter_mut().for_each(Download::hurry);
            }
            Event::Disconnected => self.online = false,
            Event::Control(message) => match self.saved.verifier.admit(message, now.unix) {
                Ok(order) => {
                    if !matches!(order, Order::Receipt(_)) {
                        self.instructed = Some(now.instant);
                    }
                    self.obey(order);
                }
                Err(error) => self.refuse(&error, None, now),
            },
            Event::Chunk(message) => {
                if let Err(error) = self.receive_chunk(message) {
                    self.refuse(&error.context("refused a chunk"), None, now);
                }
            }
            Event::Observed(running, obstacles) => {
                self.obstacles = obstacles;
                self.observe(*running);
            }
            Event::Budgeted(budget) => {
                if std::mem::replace(&mut self.owner.terms.budget, budget) != budget {
                    self.saved.task.clone().into_iter().for_each(|task| self.adopt(task));
                }
            }
            Event::Located { release, lacking } => self.located(release, lacking),
            Event::Appended(Ok(())) => {
                self.download.iter_mut().for_each(|download| download.go_on(now.instant))
            }
            Event::Appended(Err(error)) => {
                self.refuse(&error.context("refused a chunk"), Some(Code::NotStored), now)
            }
            Event::Swapped(manifest, outcome) => self.conclude(manifest, outcome),
        }
    }

    /// The next thing to do. What a restart must remember is saved before anything is done about it.
    pub(crate) fn next_action(&mut self) -> Option<Action> {
        self.begin_swap();
        if self.on_disk.as_ref() != Some(&self.saved) {
            self.on_disk = Some(self.saved.clone());
            self.tidy();
            return Some(Action::Save(Box::new(self.saved.clone())));
        }
        self.actions.pop_front()
    }

    /// The next message that is due, which then counts as sent.
    pub(crate) fn next_message(
        &mut self,
        spooled: &Spooled,
        mark_of: impl Fn(u64) -> Mark,
        moment @ Now { instant: now, .. }: Now,
    ) -> Option<Outgoing> {
        if !self.online {
            return None;
        }
        if self.window.expire(spooled, now) {
            self.go_unanswered();
        }
        // First, since the edge trusts the numbers in a report only once it has had a status.
        if let Some(status) = self.announce(spooled.len(), moment) {
            return Some(Outgoing::Status(StatusMessage::Status(status.into())));
        }
        if let Some(request) = self.download.as_mut().and_then(|download| download.request(now)) {
            return Some(Outgoing::Request(request));
        }
        if self.obstacles.paused {
            return None;
        }
        let delay = || {
            let pacing = self.plan.pacing().filter(|_| !self.owner.has_recorded_times);
            pacing.map_or(Duration::ZERO, |pacing| {
                self.heartbeat.delay(&self.saved.verifier.terminal, pacing.slot)
            })
        };
        self.window
            .next(spooled, now, delay)
            .map(|(seq, report)| Outgoing::Report(report.into(), mark_of(seq)))
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Receipt(receipt) => self.take_receipt(receipt),
            Order::Standing(standing) => self.take_standing(standing),
            Order::Task { task, is_new: true } => self.adopt(task),
            Order::Task { task, is_new: false } => {
                self.repeat();
                // An edge that was upgraded sends the same task again, to say that it reads more now.
                let Status { withholds_timing, withholds_no_value, .. } = self.state();
                if (task.reads_timing && withholds_timing) || (task.reads_no_value && withholds_no_value) {
                    self.adopt(task);
                }
            }
            Order::Trust => {
                // Whatever is being fetched may be a revoked key's. If not, the edge offers it again.
                self.download = None;
                self.delegated_meanwhile = self.installing.is_some();
                self.notice = None;
                self.window.edge_is_alive();
                tracing::info!("delegation {} is in force", self.saved.verifier.trust.version);
            }
            Order::Feedback(feedback) => {
                self.saved.preference = Some(feedback.preference);
                self.actions.push_back(Action::Follow(feedback.preference));
            }
            Order::Release(manifest) => self.consider(manifest),
            Order::Repeat => self.repeat(),
        }
    }

    /// The edge has sent what the terminal has already, so it has missed the status.
    fn repeat(&mut self) {
        self.announced = None;
        self.window.edge_is_alive();
    }

    fn adopt(&mut self, task: Task) {
        let id = task.id;
        let plan = self.owner.terms.plan(&task);
        self.notice = None;
        if let Some((asked, pacing)) = task.slot.zip(plan.pacing()).filter(|(asked, own)| *asked != own.slot)
        {
            self.note(&format!("task {id} asks for slots of {asked}, but the owner's are {}", pacing.slot));
        }
        plan.refusal().inspect(|refusal| self.note(refusal));
        if plan.pacing().is_some() && !task.reads_no_value {
            tracing::warn!("{}", announcing::TOO_OLD);
        }
        self.plan = plan.clone();
        self.actions.push_back(Action::Adopt(plan));
        self.saved.task = Some(task);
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
}
