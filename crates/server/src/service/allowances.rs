//! How many more messages each terminal may send. Only those that have sent some lately take any memory.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;

use crate::internal::records::TerminalId;

pub(super) struct Allowances {
    whole: Throttle,
    used: HashMap<TerminalId, Throttle>,
    tidying: Throttle,
}

impl Allowances {
    /// Each terminal may send `burst` messages at once, and `per_second` in the long run.
    pub(super) fn new(burst: f64, per_second: f64) -> Self {
        let tidying = Throttle::once_every(Duration::from_secs(5));
        Self { whole: Throttle::new(burst, per_second), used: HashMap::new(), tidying }
    }

    pub(super) fn admit(&mut self, terminal: TerminalId, now: Instant) -> bool {
        if self.tidying.admit_at(now) {
            self.used.retain(|_, allowance| !allowance.has_recovered(now));
        }
        self.used.entry(terminal).or_insert_with(|| self.whole.clone()).admit_at(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quiet_are_forgotten_and_a_flood_is_not() {
        let (mut allowances, start) = (Allowances::new(10.0, 0.5), Instant::now());
        let mut flood = |terminal, messages, second| {
            let now = start + Duration::from_secs(second);
            (0..messages).filter(|_| allowances.admit(TerminalId(terminal), now)).count()
        };
        assert_eq!([flood(1, 1, 0), flood(2, 100, 0), flood(2, 100, 6)], [1, 10, 3]);
        assert_eq!(allowances.used.len(), 1);
    }
}
