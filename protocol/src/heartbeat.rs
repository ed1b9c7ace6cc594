//! How much a terminal holds back, so that a large fleet asks no more of its edge than one of 100,000 does.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Digest, Length, Name};

const SHORTEST: u32 = 300;
const LONGEST: u32 = 3600;
/// So many terminals get the shortest, and each further such number adds as much again.
const TERMINALS: usize = 100_000;

/// The seconds between two statuses that say nothing new: from five minutes to an hour.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Heartbeat(u32);

impl Default for Heartbeat {
    fn default() -> Self {
        Self(SHORTEST)
    }
}

impl Heartbeat {
    /// The one for a fleet of this size.
    pub fn for_fleet(terminals: usize) -> Self {
        let steps = terminals.div_ceil(TERMINALS).clamp(1, (LONGEST / SHORTEST) as usize);
        Self(steps as u32 * SHORTEST)
    }

    /// It is within the limits, whatever was sent.
    pub fn period(self) -> Duration {
        Duration::from_secs(self.0.clamp(SHORTEST, LONGEST).into())
    }

    /// How long a terminal waits before it sends a slot's report, since all slots end together. At the shortest
    /// heartbeat that is no time. It is at most half of what a secure sum waits by default.
    pub fn delay(self, terminal: &Name, slot: Length) -> Duration {
        let beyond = self.period() - Self::default().period();
        let longest = beyond.min(Duration::from_secs(slot.seconds().into())) / 8;
        let Digest([low, high, ..]) = Digest::of(terminal.as_str().as_bytes());
        longest * u16::from_le_bytes([low, high]).into() / (1 << 16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_with_the_fleet_within_its_limits() {
        let seconds = |terminals| Heartbeat::for_fleet(terminals).period().as_secs();
        assert_eq!([0, 100_000, 100_001, 1_000_000, usize::MAX].map(seconds), [300, 300, 600, 3000, 3600]);
        assert_eq!([0, u32::MAX].map(|sent| Heartbeat(sent).period().as_secs()), [300, 3600]);
    }

    #[test]
    fn a_large_fleets_reports_are_spread_evenly_and_a_small_ones_not_at_all() {
        let names = || (0..4000).map(|index| format!("t{index}").parse::<Name>().unwrap());
        assert!(names().all(|name| Heartbeat::default().delay(&name, Length::DAY).is_zero()));
        let mut quarters = [0; 4];
        let minute = Length::from_seconds(60).unwrap();
        for name in names() {
            quarters[Heartbeat(1100).delay(&name, Length::DAY).as_secs() as usize / 25] += 1;
            assert!(Heartbeat(u32::MAX).delay(&name, minute) < Duration::from_millis(7500));
        }
        // Five standard deviations of a binomial count.
        assert!(quarters.iter().all(|count| (863..=1137).contains(count)), "{quarters:?}");
    }
}
