//! Summaries of samples.

/// The mean; NaN for no values.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

/// The mean and the standard deviation.
pub fn mean_and_deviation(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let centre = mean(values.clone());
    (centre, mean(values.map(|value| (value - centre).powi(2))).sqrt())
}

/// For each share, the value below which that share of `values` lies, interpolated.
pub fn quantiles<const N: usize>(mut values: Vec<f64>, shares: [f64; N]) -> [f64; N] {
    values.sort_unstable_by(f64::total_cmp);
    shares.map(|share| interpolate(&values, share))
}

/// The value at `position`, from 0 to 1, of a curve that is sampled evenly; NaN for no samples.
pub fn interpolate(samples: &[f64], position: f64) -> f64 {
    let Some(last) = samples.len().checked_sub(1) else { return f64::NAN };
    let index = position.clamp(0.0, 1.0) * last as f64;
    let (below, above) = (samples[index as usize], samples[(index as usize + 1).min(last)]);
    below + index.fract() * (above - below)
}

/// The chance that a positive scores above a negative, among (score, is positive) pairs. Ties count half.
pub fn auc(mut scored: Vec<(f64, bool)>) -> f64 {
    scored.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut wins, mut positives, mut negatives) = (0.0, 0.0, 0.0);
    for tied in scored.chunk_by(|a, b| a.0 == b.0) {
        let yes = tied.iter().filter(|(_, positive)| *positive).count() as f64;
        let no = tied.len() as f64 - yes;
        wins += yes * (negatives + no / 2.0);
        (positives, negatives) = (positives + yes, negatives + no);
    }
    wins / (positives * negatives)
}

/// The F1 score of (predicted, actual) pairs.
pub fn f1(pairs: impl IntoIterator<Item = (bool, bool)>) -> f64 {
    let count = |(hits, errors): (f64, f64), (predicted, actual): (bool, bool)| {
        (hits + f64::from(predicted && actual), errors + f64::from(predicted != actual))
    };
    let (hits, errors) = pairs.into_iter().fold((0.0, 0.0), count);
    2.0 * hits / (2.0 * hits + errors).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn match_worked_examples() {
        assert_eq!(auc(vec![(0.1, false), (0.4, false), (0.4, true), (0.8, true)]), 0.875);
        assert_eq!(f1([(true, true), (true, false), (false, true), (true, true), (false, false)]), 2.0 / 3.0);
        assert_eq!(quantiles(vec![4.0, 1.0, 2.0], [0.0, 0.75, 1.0]), [1.0, 3.0, 4.0]);
    }
}
