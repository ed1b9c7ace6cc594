//! The noisy means of some secure reports, and the ratios that they give.
//!
//! Slots with no value are in every sum, so each answer is a ratio of two noisy numbers, and has Fieller's interval.
//!
//! That is taken at 2.06 standard deviations, which two Laplace draws need. The share with no value is first shrunk
//! toward 0 by the non-negative garrote, so that its noise does not scale a whole day.

/// Half of a 95% interval, in standard deviations, for two Laplace draws together. Any sum of more draws needs
/// less, and so does cube noise.
pub(super) const REACH: f64 = 2.06;
/// Where next to no slot had a value, a mean is divided by this share instead.
const LEAST_PRESENCE: f64 = 0.01;

/// Means over slots. The last two are the shares with no value, and with one that was cut off.
pub(super) struct Pool {
    means: Vec<f64>,
    variances: Vec<f64>,
    /// Whether the true means are known to add up to 1.
    is_whole: bool,
}

impl Pool {
    /// Each mean has noise of its own.
    pub(super) fn of(means: Vec<f64>, variances: Vec<f64>) -> Self {
        Self { means, variances, is_whole: false }
    }

    /// Shares of one whole, with equal noise. What they add up to beyond 1 is noise, and is taken out.
    pub(super) fn of_shares(shares: &[f64], variance: f64) -> Self {
        let excess = (shares.iter().sum::<f64>() - 1.0) / shares.len() as f64;
        let means = shares.iter().map(|share| share - excess).collect();
        Self { means, variances: vec![variance; shares.len()], is_whole: true }
    }

    /// Weights for the means: `of_level` for each level, 0 for "no value", and `cut_off` for the last.
    pub(super) fn weights(&self, of_level: impl Fn(usize) -> f64, cut_off: f64) -> Vec<f64> {
        (0..self.means.len() - 2).map(of_level).chain([0.0, cut_off]).collect()
    }

    /// The weights that pick out the share with no value.
    pub(super) fn missing(&self) -> Vec<f64> {
        (0..self.means.len()).map(|index| f64::from(index == self.means.len() - 2)).collect()
    }

    /// A weighted sum of the means, and half of its interval.
    pub(super) fn sum(&self, weights: &[f64]) -> (f64, f64) {
        let sum = weights.iter().zip(&self.means).map(|(weight, mean)| weight * mean).sum();
        (sum, REACH * self.covariance(weights, weights).max(0.0).sqrt())
    }

    /// The same sum over the slots that had a value, which lies from 0 to 1, and its interval. The sum may have
    /// more `variance` than the noise gives it.
    pub(super) fn ratio(&self, weights: &[f64], variance: f64) -> (f64, [f64; 2]) {
        let missing = self.missing();
        let (sum, absence) = (self.sum(weights).0, self.sum(&missing).0);
        let of_sum = self.covariance(weights, weights) + variance;
        let (of_absence, shared) = (self.covariance(&missing, &missing), -self.covariance(weights, &missing));
        // The non-negative garrote: a share that is within its own noise of nothing corrects nothing.
        let believed =
            if absence * absence.abs() > of_absence { absence - of_absence / absence } else { 0.0 };
        let ratio = (sum / (1.0 - believed).max(LEAST_PRESENCE)).clamp(0.0, 1.0);

        // Every r with (sum − r · presence)² ≤ REACH² · variance(sum − r · presence).
        let (presence, square) = (1.0 - absence, REACH * REACH);
        let a = presence * presence - square * of_absence;
        let (b, c) = (sum * presence - square * shared, sum * sum - square * of_sum);
        let [low, high] = if a > 0.0 && presence > 0.0 {
            [-1.0, 1.0].map(|side| (b + side * (b * b - a * c).max(0.0).sqrt()) / a)
        } else {
            [sum.min(1.0) - REACH * of_sum.sqrt(), 1.0]
        };
        // An interval whose middle is beyond the range is moved to its end, so that it keeps its width.
        let shift = low.midpoint(high).clamp(0.0, 1.0) - low.midpoint(high);
        (ratio, [(low + shift).clamp(0.0, ratio), (high + shift).clamp(ratio, 1.0)])
    }

    /// The shares of the levels among the slots with a value: the nearest that are not negative, and add up to 1.
    /// What was cut off counts as the top level if `has_top`.
    pub(super) fn distribution(&self, has_top: bool) -> Vec<f64> {
        let levels = self.means.len() - 2;
        let shares = nearest_shares(&self.means[..levels + 1 + usize::from(has_top)]);
        let mut histogram = shares[..levels].to_vec();
        histogram[levels - 1] += shares.get(levels + 1).unwrap_or(&0.0);
        let presence: f64 = histogram.iter().sum();
        histogram
            .iter()
            .map(|share| if presence > 0.0 { share / presence } else { 1.0 / levels as f64 })
            .collect()
    }

    fn covariance(&self, left: &[f64], right: &[f64]) -> f64 {
        let plain: f64 =
            left.iter().zip(right).zip(&self.variances).map(|((l, r), variance)| l * r * variance).sum();
        let taken_out = left.iter().sum::<f64>() * right.iter().sum::<f64>() / self.means.len() as f64;
        if self.is_whole { plain - taken_out * self.variances[0] } else { plain }
    }
}

/// The projection onto the simplex: one amount is taken from every share, and none goes below 0.
pub(super) fn nearest_shares(shares: &[f64]) -> Vec<f64> {
    let mut sorted = shares.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    let (mut sum, mut amount) = (0.0, f64::NEG_INFINITY);
    for (share, count) in sorted.iter().zip(1..) {
        sum += share;
        amount = amount.max((sum - 1.0) / f64::from(count));
    }
    shares.iter().map(|share| (share - amount).max(0.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mean_is_of_the_slots_that_had_a_value() {
        let pool = Pool::of(vec![0.4, 0.2, 0.0], vec![1e-6, 1e-6, 1e-6]);
        let (mean, [low, high]) = pool.ratio(&pool.weights(|_| 1.0, 0.0), 0.0);
        // The delta method: √(1 + 0.5²) · 0.001 / 0.8 is the standard deviation.
        assert!((mean - 0.5).abs() < 1e-5 && ((high - low) / 2.0 / REACH - 0.001_397_5).abs() < 1e-6);
    }

    #[test]
    fn where_every_slot_may_have_had_no_value_the_interval_is_open() {
        let pool = Pool::of(vec![0.3, 0.5, 0.0], vec![0.0, 0.25, 0.25]);
        assert_eq!(pool.ratio(&pool.weights(|_| 1.0, 0.0), 0.0), (0.3, [0.3, 1.0]));
    }

    #[test]
    fn shares_are_never_negative_and_add_up_to_one() {
        let shares = Pool::of_shares(&[0.9, 0.3, -0.2, 0.0, 0.0], 0.01).distribution(false);
        assert!(shares.iter().zip([0.8, 0.2, 0.0]).all(|(found, wanted)| (found - wanted).abs() < 1e-12));
    }
}
