//! When to confirm stored reports. It does no I/O and is told the time.
//!
//! A receipt costs a signature, so a large fleet's are held back to cover several reports each. The
//! waits differ, since a fleet that began a task together would otherwise be answered in waves.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use alpine_protocol::{Mark, Name, SealedRanges, internal::Receipt};

use crate::internal::lineage::Ranges;

/// How much longer a receipt may wait for each terminal in the fleet. This keeps them to about 2,500
/// a second, up to the longest delay.
const DELAY_PER_TERMINAL: Duration = Duration::from_micros(500);
/// The shortest delay also paces a terminal: one sending window in this time, at the most.
const DELAY: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(5));
/// A terminal with this many reports waiting is catching up, and gets the shortest delay.
const BACKLOG: usize = 256;
/// Multiples of the golden ratio cover an interval evenly, however few are taken.
const STRIDE: f32 = 0.618_034;

/// Whom one receipt is for.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Recipient {
    pub terminal: Name,
    /// The fingerprint of the key that sealed the reports, and their mark.
    pub sealed: Option<(u32, Mark)>,
}

#[derive(Default)]
pub(super) struct Receipts {
    owed: HashMap<Recipient, Owed>,
    turn: f32,
}

struct Owed {
    stored: Ranges,
    reports: usize,
    since: Instant,
    /// The part of the fleet's delay that this one waits: half to all.
    share: f32,
}

impl Receipts {
    pub(super) fn add(&mut self, recipient: Recipient, seq: u64, now: Instant) {
        let owed = self.owed.entry(recipient).or_insert_with(|| {
            self.turn = (self.turn + STRIDE).fract();
            Owed { stored: Ranges::default(), reports: 0, since: now, share: 1.0 - self.turn / 2.0 }
        });
        // Past their limit, ranges close gaps; a receipt must not claim those.
        if !owed.stored.is_full() {
            owed.reports += usize::from(owed.stored.insert(seq));
        }
    }

    /// The receipts that are due at `now`, in a fleet of `terminals`.
    pub(super) fn due(&mut self, terminals: usize, now: Instant) -> impl Iterator<Item = Receipt> {
        let longest = (DELAY_PER_TERMINAL * terminals as u32).min(DELAY.1).as_secs_f32();
        let is_due = move |_: &Recipient, owed: &mut Owed| {
            let waited = now - owed.since;
            waited >= DELAY.0 && (owed.reports >= BACKLOG || waited.as_secs_f32() >= longest * owed.share)
        };
        self.owed.extract_if(is_due).map(|(recipient, owed)| recipient.receipt(owed.stored))
    }

    /// All receipts, due or not.
    pub(super) fn all(&mut self) -> impl Iterator<Item = Receipt> {
        self.due(0, Instant::now() + DELAY.1)
    }
}

impl Recipient {
    fn receipt(self, Ranges(stored): Ranges) -> Receipt {
        let (plain, sealed) = match self.sealed {
            Some((key, mark)) => (Vec::new(), Some(SealedRanges { key, mark, stored })),
            None => (stored, None),
        };
        Receipt { terminal: self.terminal, stored: plain, sealed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fleet_that_reports_at_once_is_answered_evenly_and_a_backlog_first() {
        let mut receipts = Receipts::default();
        let start = Instant::now();
        let recipient = |name: &str| Recipient { terminal: name.parse().unwrap(), sealed: None };
        (0..10_000).for_each(|index| receipts.add(recipient(&format!("t{index}")), 0, start));
        (0..BACKLOG as u64).for_each(|seq| receipts.add(recipient("behind"), seq, start));

        let answered: Vec<_> =
            (1..=20).map(|quarter| receipts.due(10_001, start + DELAY.0 * quarter).count()).collect();
        assert_eq!(answered[..9], [1, 0, 0, 0, 0, 0, 0, 0, 0]);
        assert!(answered[10..].iter().all(|count| (950..1050).contains(count)), "{answered:?}");
        assert_eq!(receipts.all().count(), 0);
    }
}
