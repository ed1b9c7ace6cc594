//! The chance with which a slot was picked.

use serde::{Deserialize, Serialize};

/// A step of a ladder that falls from 1 by a hundredth at a time. A terminal draws with exactly this chance, so an
/// estimate that weighs by its inverse has no bias.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Chance(u16);

impl Chance {
    const STEPS_PER_HALVING: f64 = 64.0;
    /// That of 2⁻³².
    const LAST_STEP: u16 = 2048;

    /// The largest that is no more than `chance`, or else the smallest.
    pub fn at_most(chance: f64) -> Self {
        // The slack keeps a chance that is on the ladder on its step.
        let step = (-chance.max(0.0).log2() * Self::STEPS_PER_HALVING - 1e-6).ceil();
        Self((step as u16).min(Self::LAST_STEP))
    }

    /// The chance that is so many steps below 1.
    pub fn from_step(step: u16) -> Option<Self> {
        (step <= Self::LAST_STEP).then_some(Self(step))
    }

    /// How many steps it is below 1.
    pub fn step(self) -> u16 {
        self.0
    }

    /// It as a number.
    pub fn get(self) -> f64 {
        (-f64::from(self.0) / Self::STEPS_PER_HALVING).exp2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_goes_down_and_keeps_each_step() {
        assert!((0..=Chance::LAST_STEP).all(|step| Chance::at_most(Chance(step).get()) == Chance(step)));
        assert_eq!(
            [2.0, 0.999, 0.5, 0.0, f64::NAN].map(|chance| Chance::at_most(chance).0),
            [0, 1, 64, 2048, 2048]
        );
    }
}
