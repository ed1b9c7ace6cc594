//! Reconstruction: denoising a terminal's series of reports. Local privacy bounds what one report
//! tells, but a quantity that changes slowly is told again by each.

use alpine_readings::statistics::{mean, mean_and_deviation, quantiles};
use alpine_training::learn::{Activation, Adam, Mlp, matrix};
use anyhow::Result;
use candle_nn::loss::mse;
use rand::{Rng, rngs::StdRng};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reference;

/// The half-widths that each filter tries.
pub(super) const REACHES: [usize; 5] = [0, 2, 7, 15, 40];
const WINDOW: usize = 20;
const AUTOENCODER_STEPS: usize = 400;

/// Each denoiser's mean absolute error, as a share of that of always guessing the median.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[allow(missing_docs, reason = "the names are the methods")]
pub struct Denoisers {
    pub moving_average: f64,
    pub savitzky_golay: f64,
    pub wiener: f64,
    pub autoencoder: f64,
}

impl Denoisers {
    /// The least of the errors.
    pub fn best(self) -> f64 {
        self.moving_average.min(self.savitzky_golay).min(self.wiener).min(self.autoencoder)
    }
}

/// The attacker tunes each denoiser on the training runs, whose raw values stand for public data.
pub(super) fn attack(reference: &Reference, released: &[Vec<f64>], rng: &mut StdRng) -> Result<Denoisers> {
    let mut least = [1.0_f64; 4];
    for (index, field) in reference.fields.iter().enumerate() {
        let column = |rows: &[Vec<f64>]| rows.iter().map(|row| row[index]).collect::<Vec<_>>();
        let series = Series { reference, raw: column(&reference.rows), noisy: column(released) };
        let [median] = quantiles(reference.training(&series.raw), [0.5]);
        let guess = mean(reference.testing(&series.raw).iter().map(|x| (x - median).abs()));
        if guess > 0.0 && !field.domain().categorical {
            let filters = [moving_average, savitzky_golay, wiener].map(|filter| series.best_of(filter));
            let errors = filters.into_iter().chain([series.errors(&series.autoencoder(rng)?).1]);
            least.iter_mut().zip(errors).for_each(|(least, error)| *least = least.min(error / guess));
        }
    }
    let [moving_average, savitzky_golay, wiener, autoencoder] = least;
    Ok(Denoisers { moving_average, savitzky_golay, wiener, autoencoder })
}

struct Series<'a> {
    reference: &'a Reference,
    raw: Vec<f64>,
    noisy: Vec<f64>,
}

impl Series<'_> {
    /// The testing error at the reach with the least training error.
    fn best_of(&self, filter: fn(&[f64], usize) -> Vec<f64>) -> f64 {
        let smooth = |reach| {
            self.noisy
                .chunks(self.reference.run_length())
                .flat_map(|run| filter(run, reach))
                .collect::<Vec<_>>()
        };
        REACHES
            .map(|reach| self.errors(&smooth(reach)))
            .into_iter()
            .fold((f64::MAX, f64::MAX), |best, next| if next.0 < best.0 { next } else { best })
            .1
    }

    /// The training and the testing error, after a straight line undoes the mechanism's pull toward the middle.
    fn errors(&self, estimate: &[f64]) -> (f64, f64) {
        let pairs: Vec<(f64, f64)> = estimate.iter().copied().zip(self.raw.iter().copied()).collect();
        let known = self.reference.training(&pairs);
        let ((x, spread), y) =
            (mean_and_deviation(known.iter().map(|pair| pair.0)), mean(known.iter().map(|pair| pair.1)));
        let slope =
            mean(known.iter().map(|(a, b)| (a - x) * (b - y))) / spread.powi(2).max(f64::MIN_POSITIVE);
        let error = |pairs: &[(f64, f64)]| mean(pairs.iter().map(|(a, b)| (y + slope * (a - x) - b).abs()));
        (error(&known), error(&self.reference.testing(&pairs)))
    }

    fn autoencoder(&self, rng: &mut StdRng) -> Result<Vec<f64>> {
        let standardise = |values: &[f64]| {
            let (centre, spread) = mean_and_deviation(self.reference.training(values).into_iter());
            values.iter().map(|x| ((x - centre) / spread.max(1e-12)) as f32).collect::<Vec<_>>()
        };
        let noisy = standardise(&self.noisy);
        let raw = standardise(&self.raw);
        let inputs = self.reference.training(&noisy);
        let targets = self.reference.training(&raw);
        let network = Mlp::new(&[WINDOW, 32, 12, 32, WINDOW], Activation::Relu, rng)?;
        let mut optimiser = Adam::new(network.variables(), 5e-3)?;
        for step in 0..AUTOENCODER_STEPS {
            let starts: Vec<usize> = (0..64).map(|_| rng.random_range(0..=inputs.len() - WINDOW)).collect();
            let windows = |series: &[f32]| {
                matrix(
                    starts.iter().flat_map(|&start| &series[start..start + WINDOW]).copied().collect(),
                    WINDOW,
                )
            };
            optimiser.descend(
                &mse(&network.forward(&windows(&inputs)?)?, &windows(&targets)?)?,
                step as f64 / AUTOENCODER_STEPS as f64,
            )?;
        }
        let mut padded = noisy;
        padded.resize(padded.len().next_multiple_of(WINDOW), 0.0);
        let denoised: Vec<f32> = network.frozen(&matrix(padded, WINDOW)?)?.flatten_all()?.to_vec1()?;
        Ok(denoised.into_iter().take(self.raw.len()).map(f64::from).collect())
    }
}

/// The weighted sum around each point, with the ends repeated.
fn convolve(series: &[f64], reach: usize, weight: impl Fn(f64) -> f64) -> Vec<f64> {
    let term = |centre: usize, tap: usize| {
        weight(tap as f64 - reach as f64) * series[(centre + tap).saturating_sub(reach).min(series.len() - 1)]
    };
    (0..series.len()).map(|centre| (0..=2 * reach).map(|tap| term(centre, tap)).sum()).collect()
}

fn moving_average(series: &[f64], reach: usize) -> Vec<f64> {
    convolve(series, reach, |_| 1.0 / (2 * reach + 1) as f64)
}

/// The value of a local least-squares parabola.
fn savitzky_golay(series: &[f64], reach: usize) -> Vec<f64> {
    let m = reach as f64;
    convolve(series, reach, |j| {
        3.0 * (3.0 * m * m + 3.0 * m - 1.0 - 5.0 * j * j)
            / ((2.0 * m + 3.0) * (2.0 * m + 1.0) * (2.0 * m - 1.0))
    })
}

/// The adaptive Wiener filter: it smooths least where the local variance most exceeds the noise's.
fn wiener(series: &[f64], reach: usize) -> Vec<f64> {
    let means = moving_average(series, reach);
    let squares = moving_average(&series.iter().map(|x| x * x).collect::<Vec<_>>(), reach);
    let variances: Vec<f64> = squares.iter().zip(&means).map(|(square, mean)| square - mean * mean).collect();
    let noise = mean(variances.iter().copied()).max(f64::MIN_POSITIVE);
    series
        .iter()
        .zip(means)
        .zip(variances)
        .map(|((x, mean), variance)| mean + (1.0 - noise / variance.max(noise)) * (x - mean))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn savitzky_golay_leaves_a_parabola_alone() {
        let parabola: Vec<f64> = (0..20).map(|x| f64::from(x * x)).collect();
        assert!((savitzky_golay(&parabola, 7)[10] - 100.0).abs() < 1e-9);
        assert!(moving_average(&parabola, 7)[10] > 110.0);
    }
}
