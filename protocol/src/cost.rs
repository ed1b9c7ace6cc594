//! An ε that need not be a step of the ladder.

use std::{fmt, iter::Sum};

use serde::{Deserialize, Serialize};

use crate::{Budget, Epsilon, Share};

/// An exact ε, in grains. A step of the ladder has so many that it divides evenly over any number of slots,
/// and into millionths of ε.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost(pub(crate) u64);

impl Cost {
    const PER_STEP: u64 = 75_600_000;
    pub(crate) const PER_UNIT: u64 = Self::PER_STEP * Epsilon::STEPS_PER_UNIT as u64;

    /// ε as a number.
    pub fn get(self) -> f64 {
        self.0 as f64 / Self::PER_UNIT as f64
    }

    /// Whether it is 0.
    pub fn is_nothing(&self) -> bool {
        self.0 == 0
    }

    /// The fewest steps of the ladder that cover it.
    pub fn steps(self) -> u64 {
        self.0.div_ceil(Self::PER_STEP)
    }

    /// The lowest step of the ladder that covers it, or else the highest.
    pub fn rounded_up(self) -> Epsilon {
        u8::try_from(self.steps().max(1)).ok().and_then(Epsilon::from_step).unwrap_or(Epsilon::MAX)
    }

    /// This cost times `numerator / denominator`, rounded down.
    #[must_use]
    pub fn times(self, numerator: u32, denominator: u32) -> Self {
        let grains = u128::from(self.0) * u128::from(numerator) / u128::from(denominator);
        Self(grains.try_into().unwrap_or(u64::MAX))
    }

    /// What is left after `other`, unless that is more.
    pub fn less(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }

    /// Pays it from `change`, and the rest in whole steps, whose own change is kept. Returns those steps.
    pub fn pay_from(self, change: &mut Self) -> u64 {
        let steps = self.less(*change).map_or(0, Self::steps);
        change.0 = change.0 + steps * Self::PER_STEP - self.0;
        steps
    }
}

impl From<Share> for Cost {
    fn from(share: Share) -> Self {
        Self(u64::from(share.millionths()) * (Self::PER_UNIT / u64::from(Share::PER_UNIT)))
    }
}

impl From<Epsilon> for Cost {
    fn from(epsilon: Epsilon) -> Self {
        Share::from(epsilon).into()
    }
}

impl From<Budget> for Cost {
    fn from(budget: Budget) -> Self {
        Self(u64::from(budget.steps()) * Self::PER_STEP)
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        Self(costs.fold(0, |sum, cost| sum.saturating_add(cost.0)))
    }
}

/// To four places, rounded up.
impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.div_ceil(Self::PER_UNIT / 10_000) as f64 / 1e4).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_that_is_paid_in_parts_takes_exactly_its_steps_and_never_lags() {
        let budget = Cost::from("3.8/day".parse::<Budget>().unwrap());
        for slots in [1, 7, 24, 96, 86_400] {
            let (mut steps, mut change) = (0, Cost::default());
            for paid in 1..=slots {
                steps += budget.times(1, slots).pay_from(&mut change);
                assert_eq!(steps, budget.times(paid, slots).steps());
            }
            assert_eq!((steps, change), (76, Cost::default()));
        }
    }
}
