//! Where rounds leave their reports for the session to send.

use std::{
    sync::{
        Condvar, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_protocol::{Mark, Name, internal::Report};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Spool;
use crate::internal::swap::SharedTerminal;

/// How long a host whose input has ended waits for the next receipt.
const DRAIN_PATIENCE: Duration = Duration::from_secs(60);
const DRAIN_STEP: Duration = Duration::from_secs(1);
/// How long a replay waits: for a broker that has failed, for a word from the edge, and for all its instructions.
const FOR_THE_BROKER: Duration = Duration::from_secs(3);
const FOR_THE_EDGE: Duration = Duration::from_secs(10);
const FOR_INSTRUCTIONS: Duration = Duration::from_secs(60);

/// The spool, shared between the rounds and the session.
pub struct Outbox {
    pub(super) spool: Mutex<Spool>,
    /// Wakes the session after a round.
    pub(super) stirred: Notify,
    pub(super) news: Mutex<News>,
    pub(super) progress: Mutex<Progress>,
    is_held_back: AtomicBool,
    shrunk: Condvar,
    limit: usize,
}

/// How far a terminal has caught up with the edge's instructions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Progress {
    Unheard,
    Behind,
    Level,
}

/// What the owner should know of the link.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct News {
    /// The group that the edge has it in.
    pub group: Option<Name>,
    /// Why the edge does not hear this device.
    pub rejection: Option<String>,
    /// What else keeps its reports from the edge.
    pub trouble: Option<String>,
}

impl Outbox {
    pub(crate) fn new(spool: Spool, limit: usize) -> Self {
        Self {
            spool: Mutex::new(spool),
            stirred: Notify::new(),
            news: Mutex::default(),
            progress: Mutex::new(Progress::Unheard),
            is_held_back: AtomicBool::new(false),
            shrunk: Condvar::new(),
            limit,
        }
    }

    pub(crate) fn news(&self) -> News {
        self.news.locked().clone()
    }

    /// Has the link look at the terminal now.
    pub(crate) fn stir(&self) {
        self.stirred.notify_one();
    }

    /// Keeps the link quiet for as long as the spool has room, or lets it speak again.
    pub(crate) fn hold_back(&self, is_held_back: bool) {
        self.is_held_back.store(is_held_back, Ordering::Relaxed);
        self.stirred.notify_one();
    }

    pub(super) fn is_held_back(&self) -> bool {
        if self.is_full() {
            self.is_held_back.store(false, Ordering::Relaxed);
        }
        self.is_held_back.load(Ordering::Relaxed)
    }

    /// Waits, for a bounded time, until the terminal runs the edge's current task and release.
    pub(crate) fn wait_for_instructions(&self, shared: &SharedTerminal) {
        let began = Instant::now();
        while !shared.is_stopping() {
            let progress = *self.progress.locked();
            let patience = match progress {
                Progress::Level => return,
                Progress::Unheard if self.news().trouble.is_some() => FOR_THE_BROKER,
                Progress::Unheard => FOR_THE_EDGE,
                Progress::Behind => FOR_INSTRUCTIONS,
            };
            if began.elapsed() >= patience {
                tracing::warn!(
                    "the replay has not caught up with the edge in {} s, so it goes on under the task and the release that it has",
                    patience.as_secs()
                );
                return;
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.spooled() >= self.limit
    }

    pub fn spooled(&self) -> usize {
        self.spool.locked().reports().len()
    }

    /// Ends a round, which may have changed the terminal's status even if it gave no report.
    pub(crate) fn push(&self, report: Option<&Report>) -> Result<()> {
        report.map_or(Ok(()), |report| self.spool.locked().push(report))?;
        self.stirred.notify_one();
        Ok(())
    }

    /// Holds the rounds while the spool is full: what was drawn is kept, and no budget is spent on
    /// reports that could not be. `false` means stop.
    pub(crate) fn wait_for_room(&self, shared: &SharedTerminal, warnings: &mut Throttle) -> bool {
        if self.is_full() && warnings.admit() {
            tracing::warn!(
                "the spool is full at {} reports; no reading is taken until the edge confirms some",
                self.limit
            );
        }
        self.wait_below(self.limit, shared, None)
    }

    /// Waits until the edge has confirmed everything, has gone quiet, or the host stops.
    pub(crate) fn drain(&self, shared: &SharedTerminal) -> Result<()> {
        let mut left = self.spooled();
        let mut confirmed = Instant::now();
        while left > 0 && !shared.is_stopping() {
            if self.wait_below(left, shared, Some(Instant::now() + DRAIN_STEP)) {
                left = self.spooled();
                confirmed = Instant::now();
                continue;
            }
            let News { rejection, trouble, .. } = self.news();
            ensure!(
                (rejection.is_none() && confirmed.elapsed() < DRAIN_PATIENCE) || shared.is_stopping(),
                "the edge has not confirmed {left} reports; they stay spooled for the next run{}",
                rejection.or(trouble).map(|cause| format!(": {cause}")).unwrap_or_default()
            );
        }
        Ok(())
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.spool.locked().sync()
    }

    /// Forgets the reports in these ranges; with a `mark`, only those that have it.
    pub(crate) fn confirm(&self, ranges: &[(u64, u64)], mark: Option<Mark>) -> Result<()> {
        let mut spool = self.spool.locked();
        ranges.iter().try_for_each(|&(first, last)| spool.confirm(first, last, mark))?;
        self.shrunk.notify_all();
        Ok(())
    }

    fn wait_below(&self, count: usize, shared: &SharedTerminal, deadline: Option<Instant>) -> bool {
        let mut spool = self.spool.locked();
        while spool.reports().len() >= count {
            if shared.is_stopping() || deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return false;
            }
            spool = self
                .shrunk
                .wait_timeout(spool, Duration::from_millis(200))
                .expect("another thread panicked")
                .0;
        }
        true
    }
}
