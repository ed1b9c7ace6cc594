//! When to confirm stored reports. It does no I/O and is told the time.
//!
//! A receipt costs a signature, so a large fleet's are held back to cover several reports each.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use alpine_protocol::{Name, Receipt};

use crate::store::Ranges;

/// How much later receipts come for each terminal in the fleet: this bounds them to 2,000 a second,
/// up to the longest delay.
const DELAY_PER_TERMINAL: Duration = Duration::from_micros(500);
/// The shortest delay also paces a terminal: one sending window in this time, at the most.
const DELAY: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(5));
/// A terminal with this many reports waiting is catching up, and gets the shortest delay.
const BACKLOG: usize = 256;

#[derive(Default)]
pub struct Receipts {
    owed: HashMap<Name, Owed>,
}

struct Owed {
    stored: Ranges,
    reports: usize,
    since: Instant,
}

impl Receipts {
    pub fn add(&mut self, terminal: Name, seq: u64, now: Instant) {
        let owed = self.owed.entry(terminal).or_insert_with(|| Owed {
            stored: Ranges::default(),
            reports: 0,
            since: now,
        });
        // Past their limit, ranges close gaps; a receipt must not claim those.
        if !owed.stored.is_full() {
            owed.reports += usize::from(owed.stored.insert(seq));
        }
    }

    /// The receipts that are due at `now`, in a fleet of `terminals`.
    pub fn due(&mut self, terminals: usize, now: Instant) -> impl Iterator<Item = Receipt> {
        let usual = (DELAY_PER_TERMINAL * terminals as u32).clamp(DELAY.0, DELAY.1);
        let is_due = move |_: &Name, owed: &mut Owed| {
            now - owed.since >= if owed.reports >= BACKLOG { DELAY.0 } else { usual }
        };
        self.owed.extract_if(is_due).map(|(terminal, owed)| Receipt { terminal, stored: owed.stored.0 })
    }

    /// All receipts, due or not.
    pub fn all(&mut self) -> impl Iterator<Item = Receipt> {
        self.due(0, Instant::now() + DELAY.1)
    }
}
