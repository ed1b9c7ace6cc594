//! A trace of normal operation, scaled for the network.

use alpine_readings::{
    channel_signal,
    statistics::{mean, mean_and_deviation, quantiles},
};
use anyhow::{Result, bail, ensure};
use candle_core::Tensor;
use detector::Feature;
use rand::{Rng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::learn::matrix;

const MIN_ROWS: usize = 200;
const MAX_FEATURES: usize = 32;
/// A feature that is never negative and at least this skewed is a delay or a size: its log is taken.
const HEAVY_TAIL: f64 = 3.0;
/// The deviation of the noise that the autoencoder learns to remove, in each feature's deviations.
/// Removing it pulls a sample toward the normal ones, so the error measures its distance from them.
const CORRUPTION: f32 = 0.25;
/// A trace of normal operation still holds the odd incident, and an incident is a burst. So the trace
/// is cut into stretches, and an extreme is normal only if more than a few of them reach it.
const STRETCHES: usize = 50;
const INCIDENTS: f64 = 3.0;

/// Which features to take the logarithm of.
#[derive(Debug, Clone)]
pub enum Logarithms {
    /// Those with a heavy tail.
    Automatic,
    /// Exactly these.
    Of(Vec<String>),
}

/// The complete rows of a trace, in the network's units.
pub struct Trace {
    pub(super) features: Vec<Feature>,
    pub(super) rows: Vec<Vec<f32>>,
}

impl Trace {
    /// The most rows that a trace may have.
    pub const MAX_ROWS: usize = 2_000_000;

    /// Scales the columns called `names`. Rows with an empty cell are left out.
    pub fn new(names: &[String], rows: &[Vec<Option<f64>>], logarithms: &Logarithms) -> Result<Self> {
        ensure!((1..=MAX_FEATURES).contains(&names.len()), "give 1 to {MAX_FEATURES} features");
        for (index, name) in names.iter().enumerate() {
            ensure!(
                names[..index].iter().all(|other| channel_signal(other) != channel_signal(name)),
                "the feature `{name}` is given twice"
            );
            ensure!(
                rows.is_empty() || rows.iter().any(|row| row[index].is_some()),
                "the column `{name}` is empty in every row"
            );
        }
        if let Logarithms::Of(chosen) = logarithms
            && let Some(name) = chosen.iter().find(|name| !names.contains(name))
        {
            bail!("--log names `{name}`, which is not one of the features");
        }
        let usable = |cell: &Option<f64>| cell.filter(|x| x.abs() < 1e30);
        let complete: Vec<Vec<f64>> =
            rows.iter().filter_map(|row| row.iter().map(usable).collect()).collect();
        ensure!(
            complete.len() >= MIN_ROWS,
            "the trace has {} complete rows; a detector needs at least {MIN_ROWS}",
            complete.len()
        );
        if complete.len() < rows.len() {
            tracing::warn!("{} rows with an empty cell are left out", rows.len() - complete.len());
        }
        ensure!(
            complete.iter().any(|row| row != &complete[0]),
            "every feature is constant, so there is nothing to learn"
        );

        let column = |index: usize| complete.iter().map(|row| row[index]).collect::<Vec<_>>();
        let features: Vec<Feature> = names
            .iter()
            .enumerate()
            .map(|(index, name)| fit(name, &column(index), logarithms))
            .collect::<Result<_>>()?;
        let scale = |row: &Vec<f64>| features.iter().zip(row).map(|(feature, &x)| feature.scale(x)).collect();
        Ok(Self { rows: complete.iter().map(scale).collect(), features })
    }

    /// What the network is shown of `rows`.
    pub(super) fn shown<'a>(&self, rows: impl Iterator<Item = &'a Vec<f32>>) -> Result<Tensor> {
        matrix(
            rows.flat_map(|row| self.features.iter().zip(row).map(|(feature, &x)| feature.confine(x)))
                .collect(),
            self.features.len(),
        )
    }

    /// Random rows: with noise added, and as they are.
    pub(super) fn batch(&self, size: usize, rng: &mut StdRng) -> Result<(Tensor, Tensor)> {
        let clean: Vec<&Vec<f32>> =
            (0..size).map(|_| &self.rows[rng.random_range(0..self.rows.len())]).collect();
        let mut corrupt = |row: &&Vec<f32>| {
            row.iter().map(|x| x + CORRUPTION * rng.sample::<f32, _>(StandardNormal)).collect()
        };
        let noisy: Vec<Vec<f32>> = clean.iter().map(&mut corrupt).collect();
        Ok((self.shown(noisy.iter())?, self.shown(clean.into_iter())?))
    }
}

fn fit(name: &str, values: &[f64], logarithms: &Logarithms) -> Result<Feature> {
    let never_negative = values.iter().all(|&x| x >= 0.0);
    let log = match logarithms {
        Logarithms::Automatic => never_negative && skewness(values) >= HEAVY_TAIL,
        Logarithms::Of(names) => names.iter().any(|chosen| chosen == name),
    };
    ensure!(!log || never_negative, "`{name}` has negative values, so it has no logarithm");
    let transformed = values.iter().map(|&x| if log { x.ln_1p() } else { x });
    let (mean, mut deviation) = mean_and_deviation(transformed);
    if values.iter().all(|&x| x == values[0]) {
        deviation = (0.05 * mean.abs()).max(0.05);
        tracing::warn!("`{name}` is constant; a change of about a tenth in it will count as an anomaly");
    }
    let mut feature =
        Feature { signal: channel_signal(name), log, mean, deviation, range: (f32::MIN, f32::MAX) };
    let scaled: Vec<f64> = values.iter().map(|&x| feature.scale(x).into()).collect();
    let stretches = || scaled.chunks(scaled.len().div_ceil(STRETCHES)).map(|stretch| stretch.iter().copied());
    let rare = INCIDENTS / (STRETCHES - 1) as f64;
    let [low] = quantiles(stretches().filter_map(|stretch| stretch.reduce(f64::min)).collect(), [rare]);
    let [high] =
        quantiles(stretches().filter_map(|stretch| stretch.reduce(f64::max)).collect(), [1.0 - rare]);
    feature.range = (low as f32 - CORRUPTION, high as f32 + CORRUPTION);
    Ok(feature)
}

fn skewness(values: &[f64]) -> f64 {
    let (centre, deviation) = mean_and_deviation(values.iter().copied());
    mean(values.iter().map(|x| ((x - centre) / deviation).powi(3)))
}
