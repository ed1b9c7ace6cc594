//! The ledger's arithmetic, with no I/O and no clock. Amounts are steps of the ε ladder, and times
//! are milliseconds on the [running clock](crate::clock).

use std::{collections::VecDeque, time::Duration};

use alpine_protocol::Epsilon;
use serde::{Deserialize, Serialize};

/// Spending is dated at the end of a slice of the window, so it expires late, never early.
const SLICES: u64 = 60;
/// Spending that has left the window is kept, in case the owner sets a longer one. It is merged into
/// stretches of up to this share of their age, each dated at its end.
const COARSENESS: u64 = 16;
/// The window that spending is dated by when none is set.
const DEFAULT_MEMORY: Duration = Duration::from_secs(24 * 3600);

/// The owner's limits. Nothing from the network changes them.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The most for one report.
    pub per_report: Epsilon,
    /// The most for any stretch of time.
    pub window: Option<Window>,
}

/// A limit on the ε spent within any period of `length`.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    /// The limit.
    pub epsilon: f64,
    /// The period.
    pub length: Duration,
}

impl Window {
    fn steps(self) -> u64 {
        (self.epsilon * f64::from(Epsilon::STEPS_PER_UNIT)) as u64
    }
}

impl Limits {
    /// How much to reserve with one write, after the `last` reservation `lasted` so many milliseconds.
    /// A crash forfeits it, so it grows only for fast streams, and is an eighth of a window at most.
    pub(crate) fn reservation(&self, last: u64, lasted: u64) -> u64 {
        let report = u64::from(self.per_report.step());
        let wanted = if lasted < 10_000 { last * 8 } else { last / 2 }.clamp(64 * report, (1 << 18) * report);
        self.window.map_or(wanted, |window| wanted.min(window.steps() / 8))
    }

    fn memory_ms(&self) -> u64 {
        self.window.map_or(DEFAULT_MEMORY, |window| window.length).as_micros().div_ceil(1000) as u64
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Account {
    pub total: u64,
    pub next_seq: u64,
    /// When the last report was charged.
    #[serde(default)]
    pub last_charge: Option<u64>,
    /// What was spent, as (date, amount), oldest first.
    recent: VecDeque<(u64, u64)>,
}

impl Account {
    /// The most that one report may cost at `now`.
    pub(crate) fn allowance(&self, limits: &Limits, now: u64) -> Option<Epsilon> {
        Epsilon::from_step(self.left(limits, now).min(limits.per_report.step().into()) as u8)
    }

    /// What is left of the window at `now`.
    pub(crate) fn left(&self, limits: &Limits, now: u64) -> u64 {
        let Some(window) = limits.window else { return u64::MAX };
        let memory = limits.memory_ms();
        let counted = self.recent.iter().rev().take_while(|(date, _)| now <= date.saturating_add(memory));
        window.steps().saturating_sub(counted.map(|(_, amount)| amount).sum())
    }

    pub(crate) fn spend(&mut self, amount: u64, limits: &Limits, now: u64) {
        self.total += amount;
        self.last_charge = Some(now);
        match self.recent.back_mut() {
            Some((date, spent)) if now <= *date => *spent += amount,
            _ => {
                let memory = limits.memory_ms();
                self.coarsen(now.saturating_sub(memory), now);
                self.recent.push_back((now + memory / SLICES, amount));
            }
        }
    }

    /// Merges neighbours from `before` the window. An entry's spending is later than the date of the one
    /// before it, which bounds how late the merged entry dates it.
    fn coarsen(&mut self, before: u64, now: u64) {
        let mut kept: VecDeque<(u64, u64)> = VecDeque::with_capacity(self.recent.len());
        for (date, amount) in self.recent.drain(..) {
            let earliest = kept.len().checked_sub(2).map_or(0, |index| kept[index].0);
            match kept.back_mut() {
                Some(last) if date < before && date - earliest <= (now - date) / COARSENESS => {
                    *last = (date, last.1 + amount)
                }
                _ => kept.push_back((date, amount)),
            }
        }
        self.recent = kept;
    }

    /// Treats a reservation that was open at a crash as spent, and spent just now. Each report costs
    /// at least one step, so it also covered at most this many sequence numbers.
    pub(crate) fn forfeit(&mut self, reserved: u64, limits: &Limits, now: u64) {
        if reserved > 0 {
            self.spend(reserved, limits, now);
            self.next_seq += reserved;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn limits() -> Limits {
        let window = Window { epsilon: 20.0, length: Duration::from_secs(60) };
        Limits { per_report: Epsilon::floor(5.0).unwrap(), window: Some(window) }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_window_ever_holds_more_than_the_limit(requests in vec((0..20_000_u64, 1..=200_u8), 1..200)) {
            let mut account = Account::default();
            let mut now = 0;
            let mut granted = Vec::new();
            for (wait, step) in requests {
                now += wait;
                if let Some(allowed) = account.allowance(&limits(), now) {
                    let amount = u64::from(allowed.step().min(step));
                    account.spend(amount, &limits(), now);
                    granted.push((now, amount));
                    prop_assert!(amount <= 100);
                    prop_assert!(granted.iter().filter(|(at, _)| at + 60_000 >= now).map(|(_, a)| a).sum::<u64>() <= 400);
                }
            }
        }
    }

    #[test]
    fn a_longer_window_counts_all_that_falls_in_it_and_the_history_stays_short() {
        let mut account = Account::default();
        let hours = 30 * 24;
        (0..hours * 60).for_each(|minute| account.spend(1, &limits(), minute * 60_000));
        for length in [1, 24, 7 * 24] {
            let window = Window { epsilon: 1000.0, length: Duration::from_secs(length * 3600) };
            let counted =
                20_000 - account.left(&Limits { window: Some(window), ..limits() }, hours * 3_600_000);
            assert!((length * 60..=length * 65).contains(&counted), "{counted} in {length} hours");
        }
        assert!(account.recent.len() < 300, "{}", account.recent.len());
    }

    #[test]
    fn the_budget_returns_one_slice_after_the_window() {
        let mut account = Account::default();
        account.spend(400, &limits(), 0);
        assert_eq!(account.allowance(&limits(), 61_000), None);
        assert_eq!(account.allowance(&limits(), 61_001), Some(limits().per_report));
    }
}
