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
pub(super) type Spooled = BTreeMap<u64, Box<[u8]>>;

#[derive(Default)]
pub(super) struct SendWindow {
    /// What was sent, when, and how long it was, in order.
    out: VecDeque<(u64, Instant, usize)>,
    bytes: usize,
    next: u64,
    timeouts: u32,
    /// When the oldest report was last found confirmed. On a slow link, the next was only waiting behind it.
    progressed: Option<Instant>,
}

impl SendWindow {
    /// Starts over if the oldest report has gone unconfirmed for too long. Returns whether it has.
    pub(super) fn expire(&mut self, spooled: &Spooled, now: Instant) -> bool {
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

    /// The next report that is due, which then counts as sent.
    pub(super) fn next<'a>(&mut self, spooled: &'a Spooled, now: Instant) -> Option<(u64, &'a [u8])> {
        let (&seq, report) =
            spooled.range(self.next..).next().filter(|_| self.out.len() < SIZE && self.bytes < BYTES)?;
        self.out.push_back((seq, now, report.len()));
        self.bytes += report.len();
        self.next = seq + 1;
        Some((seq, report))
    }

    /// Ends the backing off that an outage began.
    pub(super) fn edge_is_alive(&mut self) {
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
            std::iter::from_fn(|| window.next(spooled, now)).map(|(_, report)| report[0]).collect::<Vec<_>>()
        };
        assert_eq!(sent_at(0, &spooled), [0, 1, 2]);
        spooled.remove(&1);
        assert_eq!(
            [9, 10, 29, 30].map(|seconds| sent_at(seconds, &spooled)),
            [vec![], vec![0, 2], vec![], vec![0, 2]]
        );
    }
}
