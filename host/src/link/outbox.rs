//! Where rounds leave their reports for the session to send.

use std::{
    sync::{Condvar, Mutex},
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

/// The spool, shared between the rounds and the session.
pub struct Outbox {
    pub(super) spool: Mutex<Spool>,
    /// Wakes the session after a round.
    pub(super) stirred: Notify,
    pub(super) news: Mutex<News>,
    shrunk: Condvar,
    limit: usize,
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
            shrunk: Condvar::new(),
            limit,
        }
    }

    pub(crate) fn news(&self) -> News {
        self.news.locked().clone()
    }

    pub(super) fn is_full(&self) -> bool {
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
