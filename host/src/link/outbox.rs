//! Where rounds leave their reports for the session to send.

use std::{
    sync::{Condvar, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_protocol::{Report, Timing};
use anyhow::{Result, ensure};
use tokio::sync::Notify;

use super::Spool;
use crate::swap::SharedTerminal;

/// How long a host whose input has ended waits for the next receipt.
const DRAIN_PATIENCE: Duration = Duration::from_secs(60);

/// The spool, shared between the rounds and the session.
pub struct Outbox {
    pub(super) spool: Mutex<Spool>,
    /// Wakes the session after a round.
    pub(super) stirred: Notify,
    shrunk: Condvar,
    limit: usize,
}

impl Outbox {
    pub(crate) fn new(spool: Spool, limit: usize) -> Self {
        Self { spool: Mutex::new(spool), stirred: Notify::new(), shrunk: Condvar::new(), limit }
    }

    /// How many reports await a receipt.
    pub fn spooled(&self) -> usize {
        self.spool.locked().reports().len()
    }

    /// Ends a round, which may have changed the terminal's status even if it gave no report.
    pub(crate) fn push(&self, report: Option<(&Report, Timing)>) -> Result<()> {
        report.map_or(Ok(()), |(report, timing)| self.spool.locked().push_timed(report, timing))?;
        self.stirred.notify_one();
        Ok(())
    }

    /// Holds the rounds while the spool is full: what was drawn is kept, and no budget is spent on
    /// reports that could not be. `false` means stop.
    pub(crate) fn wait_for_room(&self, shared: &SharedTerminal, warnings: &mut Throttle) -> bool {
        if self.spooled() >= self.limit && warnings.admit() {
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
        while left > 0 && !shared.is_stopping() {
            let confirmed = self.wait_below(left, shared, Some(Instant::now() + DRAIN_PATIENCE));
            ensure!(
                confirmed || shared.is_stopping(),
                "the edge has not confirmed {left} reports; they stay spooled for the next run"
            );
            left = self.spooled();
        }
        Ok(())
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.spool.locked().sync()
    }

    pub(crate) fn confirm(&self, ranges: &[(u64, u64)]) -> Result<()> {
        let mut spool = self.spool.locked();
        ranges.iter().try_for_each(|&(first, last)| spool.confirm(first, last))?;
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
