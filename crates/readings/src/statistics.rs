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
    let below = samples[index as usize];
    let above = samples[(index as usize + 1).min(last)];
    below + index.fract() * (above - below)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn match_worked_examples() {
        assert_eq!(quantiles(vec![4.0, 1.0, 2.0], [0.0, 0.75, 1.0]), [1.0, 3.0, 4.0]);
    }
}
