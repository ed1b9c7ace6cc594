//! Risk, and the privacy budget that follows from it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Result, require};

/// A risk from 0 (safe) to 1.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize)]
pub struct Risk(f64);

impl Risk {
    /// The risk that every fault counts as.
    pub const MAX: Self = Self(1.0);

    /// Refuses anything outside [0, 1], NaN included.
    pub fn new(risk: f64) -> Result<Self> {
        require!((0.0..=1.0).contains(&risk), "{risk} is not a risk from 0 to 1");
        Ok(Self(risk))
    }

    /// The risk as a number.
    pub fn get(self) -> f64 {
        self.0
    }
}

/// A report's privacy budget: a step of the ladder 0.05, 0.10, …, 10.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epsilon(u8);

impl Epsilon {
    /// The lowest step.
    pub const MIN: Self = Self(1);
    /// The highest step.
    pub const MAX: Self = Self(200);
    /// Steps per unit of ε.
    pub const STEPS_PER_UNIT: u32 = 20;

    /// The highest step that does not exceed `epsilon`, if there is one.
    pub fn floor(epsilon: f64) -> Option<Self> {
        let nearest = Self((epsilon * f64::from(Self::STEPS_PER_UNIT) + 0.5).min(Self::MAX.0.into()) as u8);
        let step = if nearest.get() <= epsilon { nearest.0 } else { nearest.0.saturating_sub(1) };
        Self::from_step(step).filter(|_| !epsilon.is_nan())
    }

    /// The step with this number, counted from 1.
    pub fn from_step(step: u8) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0).contains(&step).then_some(Self(step))
    }

    /// Every step, from the lowest up to this one.
    pub fn ladder(self) -> impl DoubleEndedIterator<Item = Self> {
        (Self::MIN.0..=self.0).map(Self)
    }

    /// The step's number.
    pub fn step(self) -> u8 {
        self.0
    }

    /// ε as a number.
    pub fn get(self) -> f64 {
        f64::from(self.0) / f64::from(Self::STEPS_PER_UNIT)
    }

    /// The part `weight / total` of this budget, rounded down. Parts whose weights sum to `total`
    /// never sum to more than the whole (Theorem 1).
    ///
    /// # Panics
    ///
    /// If `weight` exceeds `total`, or `total` is 0.
    pub fn share(self, weight: u32, total: u32) -> Share {
        assert!(weight <= total);
        let whole = u64::from(self.0) * u64::from(Share::PER_UNIT / Self::STEPS_PER_UNIT);
        Share((whole * u64::from(weight) / u64::from(total)) as u32)
    }
}

impl fmt::Display for Epsilon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

/// One field's part of a report's budget, in millionths of ε.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Share(u32);

impl Share {
    /// Millionths per unit of ε.
    pub const PER_UNIT: u32 = 1_000_000;

    /// The share of this many millionths, if it lies within the ladder's range.
    pub fn from_millionths(millionths: u32) -> Option<Self> {
        (1..=Self::from(Epsilon::MAX).0).contains(&millionths).then_some(Self(millionths))
    }

    /// The share nearest to `epsilon`, if it lies within the ladder's range.
    pub fn nearest(epsilon: f64) -> Option<Self> {
        Self::from_millionths((epsilon * f64::from(Self::PER_UNIT)).round() as u32)
    }

    /// The share in millionths of ε.
    pub fn millionths(self) -> u32 {
        self.0
    }

    /// ε as a number.
    pub fn get(self) -> f64 {
        f64::from(self.0) / f64::from(Self::PER_UNIT)
    }
}

impl From<Epsilon> for Share {
    fn from(epsilon: Epsilon) -> Self {
        epsilon.share(1, 1)
    }
}

/// The reward's weights: α for privacy, β for utility (equation 5).
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Preference {
    /// The weight of privacy gain.
    pub alpha: f64,
    /// The weight of utility loss.
    pub beta: f64,
}

impl Preference {
    /// The paper's weights, and the default policy's.
    pub const DEFAULT: Self = Self { alpha: 5.0, beta: 20.0 };

    /// Refuses weights that are not positive numbers of a sane size.
    pub fn new(alpha: f64, beta: f64) -> Result<Self> {
        let sane = |weight| (1e-6..=1e6).contains(&weight);
        require!(
            sane(alpha) && sane(beta),
            "α and β must be from 0.000001 to 1000000, not {alpha} and {beta}"
        );
        Ok(Self { alpha, beta })
    }

    /// log(α/β), which alone decides the best ε.
    pub fn log_ratio(self) -> f64 {
        (self.alpha / self.beta).ln()
    }

    /// How far apart two preferences are in log(α/β).
    pub fn distance(self, other: Self) -> f64 {
        (self.log_ratio() - other.log_ratio()).abs()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floor_keeps_each_step_and_never_rounds_up() {
        for epsilon in Epsilon::MAX.ladder() {
            assert_eq!(Epsilon::floor(epsilon.get()), Some(epsilon));
            assert_eq!(Epsilon::floor(epsilon.get().next_down()), Epsilon::from_step(epsilon.step() - 1));
        }
        assert_eq!(Epsilon::floor(1000.0), Some(Epsilon::MAX));
        assert_eq!([f64::NAN, -1.0, 0.0].map(Epsilon::floor), [None; 3]);
    }

    #[test]
    fn shares_never_exceed_the_whole() {
        for epsilon in Epsilon::MAX.ladder() {
            let parts: u32 = [1, 2, 4].iter().map(|&weight| epsilon.share(weight, 7).millionths()).sum();
            let whole = Share::from(epsilon).millionths();
            assert!(parts <= whole && whole - parts < 3);
        }
    }
}
