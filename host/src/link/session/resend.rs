//! Which spooled reports to send, and when to send them again. It does no I/O and is told the time.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

/// The most reports that are out without a receipt.
const SIZE: usize = 1024;
/// No more are sent once those are so many bytes, which only reports for secure sums reach.
const BYTES: usize = 96 << 10;
/// Twice the longest that an edge holds back a receipt.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 4;

/// The reports that await a receipt, by sequence number.
pub type Spooled = BTreeMap<u64, Box<[u8]>>;

#[derive(Default)]
pub struct SendWindow {
    /// What was sent, when, and how long it was, in order.
    out: VecDeque<(u64, Instant, usize)>,
    bytes: usize,
    next: u64,
    timeouts: u32,
    /// When the oldest report was last found confirmed. On a slow link, the next was only waiting behind it.
    progressed: Option<Instant>,
    /// Whether the spool was empty when it was last looked at, and until when what came after that is held back.
    was_idle: bool,
    held_until: Option<Instant>,
}

impl SendWindow {
    /// Starts over if the oldest report has gone unconfirmed for too long. Returns whether it has.
    pub fn expire(&mut self, spooled: &Spooled, now: Instant) -> bool {
        while let Some((.., bytes)) = self.out.pop_front_if(|(seq, ..)| !spooled.contains_key(seq)) {
            self.bytes -= bytes;
            self.progressed = Some(now);
        }
        let since = self.out.front().map(|&(_, sent, _)| self.progressed.map_or(sent, |at| at.max(sent)));
        let is_late = since.is_some_and(|since| now - since >= PATIENCE * (1 << self.timeouts));
        if is_late {
            *self = Self { timeouts: (self.timeouts + 1).min(MAX_DOUBLINGS), ..Self::default() };
        }
        is_late
    }

    /// The next report that is due, which then counts as sent. The first in an empty spool is due after the `delay`.
    pub fn next<'a>(
        &mut self,
        spooled: &'a Spooled,
        now: Instant,
        delay: impl FnOnce() -> Duration,
    ) -> Option<(u64, &'a [u8])> {
        if std::mem::replace(&mut self.was_idle, spooled.is_empty()) && !spooled.is_empty() {
            self.held_until = Some(now + delay());
        }
        if self.held_until.is_some_and(|until| now < until) {
            return None;
        }
        let (&seq, report) =
            spooled.range(self.next..).next().filter(|_| self.out.len() < SIZE && self.bytes < BYTES)?;
        self.out.push_back((seq, now, report.len()));
        self.bytes += report.len();
        self.next = seq + 1;
        Some((seq, report))
    }

    /// Ends the backing off that an outage began.
    pub fn edge_is_alive(&mut self) {
        self.timeouts = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resends_only_what_is_unconfirmed_and_backs_off() {
        let mut spooled: BTreeMap<u64, Box<[u8]>> = (0..3).map(|seq| (seq, [seq as u8].into())).collect();
        let mut window = SendWindow::default();
        let start = Instant::now();
        let mut sent_at = |seconds, spooled: &BTreeMap<_, _>| {
            let now = start + Duration::from_secs(seconds);
            window.expire(spooled, now);
            std::iter::from_fn(|| window.next(spooled, now, || Duration::ZERO))
                .map(|(_, report)| report[0])
                .collect::<Vec<_>>()
        };
        assert_eq!(sent_at(0, &spooled), [0, 1, 2]);
        spooled.remove(&1);
        assert_eq!(
            [9, 10, 29, 30].map(|seconds| sent_at(seconds, &spooled)),
            [vec![], vec![0, 2], vec![], vec![0, 2]]
        );
    }

    #[test]
    fn only_a_report_in_an_empty_spool_is_held_back() {
        let (mut window, start) = (SendWindow::default(), Instant::now());
        let mut next = |seconds, reports: u64| {
            let spooled = (0..reports).map(|seq| (seq, [0].into())).collect();
            let now = start + Duration::from_secs(seconds);
            window.next(&spooled, now, || Duration::from_secs(5)).map(|(seq, _)| seq)
        };
        assert_eq!(
            [next(0, 0), next(1, 1), next(5, 1), next(6, 1), next(6, 2)],
            [None, None, None, Some(0), Some(1)]
        );
    }
}
