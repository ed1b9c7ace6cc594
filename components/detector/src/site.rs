//! Whether the detector fits the site that it runs at.
//!
//! A foreign site and a long attack both look like a run of anomalies. They differ in what came
//! before: a detector that has once found the site normal keeps its word for much longer. And a site
//! that is merely foreign is steady, by the statistical scorer's measure.

/// Samples needed to call a site foreign.
const FIRST_VERDICT: u32 = 16;
/// At home, how far anomalies must get ahead of normal samples for the site to count as changed.
const PATIENCE: u32 = 10_000;

#[derive(Default)]
pub struct Site {
    /// The latest verdicts, a bit each.
    recent: u64,
    /// The statistical scorer's.
    unsteady: u64,
    seen: u32,
    at_home: bool,
    excess: u32,
}

impl Site {
    pub fn observe(&mut self, anomaly: bool) {
        self.recent = self.recent << 1 | u64::from(anomaly);
        self.seen = (self.seen + 1).min(u64::BITS);
        self.excess = if anomaly { (self.excess + 1).min(PATIENCE) } else { self.excess.saturating_sub(1) };
        if self.seen == u64::BITS && self.recent.count_ones() <= u64::BITS / 4 {
            (self.at_home, self.excess) = (true, 0);
        } else if self.excess == PATIENCE {
            self.at_home = false;
        }
    }

    pub fn observe_statistically(&mut self, anomaly: bool) {
        self.unsteady = self.unsteady << 1 | u64::from(anomaly);
    }

    pub fn is_home(&self) -> bool {
        self.at_home
    }

    pub fn is_foreign(&self) -> bool {
        let is_steady = 8 * self.unsteady.count_ones() <= self.seen;
        !self.at_home && is_steady && self.seen >= FIRST_VERDICT && 2 * self.recent.count_ones() > self.seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_attack_at_home_is_not_a_foreign_site() {
        let mut site = Site::default();
        let mut after = |count, anomaly| {
            (0..count).for_each(|_| site.observe(anomaly));
            site.is_foreign()
        };
        assert!(after(16, true));
        assert!(!after(64, false));
        assert!(!after(5000, true));
        assert!(after(5100, true));
        (0..9).for_each(|_| site.observe_statistically(true));
        assert!(!site.is_foreign(), "a site that neither finds normal is under attack");
    }
}
