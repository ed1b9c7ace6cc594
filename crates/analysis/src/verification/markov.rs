//! A hidden Markov model, which follows a secret through a stream of noisy values.
//!
//! Its state is the secret together with the raw value's bin, so that an appliance is told from the
//! load beneath it. It learns from labelled rows by counting, and infers by the forward-backward method.

use alpine_readings::statistics::interpolate;

/// Bins are cut at this many quantiles, and as many equal steps, so that rare peaks get their own.
const RAW_CUTS: usize = 8;
const SEEN_CUTS: usize = 16;
/// The weight, in rows, with which each state's counts lean toward the overall shares.
const PRIOR: f64 = 1.0;

/// A model that has been learned.
pub struct Markov {
    seen_bins: Bins,
    /// Whether the secret holds in each state.
    secrets: Vec<bool>,
    start: Vec<f64>,
    transitions: Vec<Vec<f64>>,
    emissions: Vec<Vec<f64>>,
}

/// The edges between bins. NaN, for no value, has a bin of its own.
struct Bins(Vec<f64>);

impl Markov {
    /// Learns from rows in the order of time: the secret, the raw value, and what was seen, or NaN.
    pub fn learn(secrets: &[bool], raw: &[f64], seen: &[f64]) -> Self {
        let raw_bins = Bins::new(raw, RAW_CUTS);
        let seen_bins = Bins::new(seen, SEEN_CUTS);
        let pairs: Vec<(bool, usize)> =
            secrets.iter().zip(raw).map(|(&secret, &raw)| (secret, raw_bins.of(raw))).collect();
        let mut known = pairs.clone();
        known.sort_unstable();
        known.dedup();
        let states: Vec<usize> =
            pairs.iter().map(|pair| known.partition_point(|other| other < pair)).collect();

        let start = shares(states.iter().copied(), known.len());
        let steps = states.iter().copied().zip(states.iter().copied().skip(1));
        let outputs = || seen.iter().map(|&value| seen_bins.of(value));
        let transitions = conditional(steps, known.len(), &start);
        let emissions = conditional(
            states.iter().copied().zip(outputs()),
            known.len(),
            &shares(outputs(), seen_bins.count()),
        );
        Self {
            secrets: known.iter().map(|&(secret, _)| secret).collect(),
            seen_bins,
            start,
            transitions,
            emissions,
        }
    }

    /// The chance that the secret holds in each row, given all that was seen.
    pub fn infer(&self, seen: &[f64]) -> Vec<f64> {
        let states = 0..self.start.len();
        let explain = |belief: &mut Vec<f64>, value: f64| {
            let bin = self.seen_bins.of(value);
            belief.iter_mut().zip(&self.emissions).for_each(|(chance, emission)| *chance *= emission[bin]);
            let total: f64 = belief.iter().sum();
            belief.iter_mut().for_each(|chance| *chance /= total);
        };

        let mut forward = Vec::with_capacity(seen.len());
        let mut belief = self.start.clone();
        for &value in seen {
            explain(&mut belief, value);
            let step = |to: usize| {
                belief.iter().zip(&self.transitions).map(|(chance, from)| chance * from[to]).sum()
            };
            let next = states.clone().map(step).collect();
            forward.push(std::mem::replace(&mut belief, next));
        }

        let mut chances = vec![0.0; seen.len()];
        let mut future = vec![1.0; self.start.len()];
        for (row, past) in forward.iter().enumerate().rev() {
            let joint = |state: usize| past[state] * future[state];
            let secret: f64 = states.clone().filter(|&state| self.secrets[state]).map(joint).sum();
            chances[row] = secret / states.clone().map(joint).sum::<f64>();
            explain(&mut future, seen[row]);
            future = self
                .transitions
                .iter()
                .map(|from| from.iter().zip(&future).map(|(p, f)| p * f).sum())
                .collect();
        }
        chances
    }
}

impl Bins {
    fn new(values: &[f64], cuts: usize) -> Self {
        let mut sorted: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let ends = [interpolate(&sorted, 0.0), interpolate(&sorted, 1.0)];
        let shares = (1..cuts).map(|cut| cut as f64 / cuts as f64);
        let mut edges: Vec<f64> =
            shares.flat_map(|share| [interpolate(&sorted, share), interpolate(&ends, share)]).collect();
        edges.sort_unstable_by(f64::total_cmp);
        edges.dedup();
        Self(edges)
    }

    fn of(&self, value: f64) -> usize {
        if value.is_nan() { self.0.len() + 1 } else { self.0.partition_point(|&edge| edge < value) }
    }

    fn count(&self) -> usize {
        self.0.len() + 2
    }
}

/// The share of each of `count` values. None is 0.
fn shares(values: impl Iterator<Item = usize>, count: usize) -> Vec<f64> {
    conditional(values.map(|value| (0, value)), 1, &vec![1.0 / count as f64; count]).remove(0)
}

/// For each of `states`, the shares of the values that come with it.
fn conditional(pairs: impl Iterator<Item = (usize, usize)>, states: usize, overall: &[f64]) -> Vec<Vec<f64>> {
    let mut rows = vec![overall.iter().map(|share| PRIOR * share).collect::<Vec<_>>(); states];
    pairs.for_each(|(state, value)| rows[state][value] += 1.0);
    for row in &mut rows {
        let total: f64 = row.iter().sum();
        row.iter_mut().for_each(|count| *count /= total);
    }
    rows
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::scores::auc;

    #[test]
    fn it_follows_a_lasting_secret_that_one_row_barely_shows() {
        let mut rng = StdRng::seed_from_u64(1);
        let secrets: Vec<bool> = (0..8000).map(|row| row / 200 % 2 == 1).collect();
        let raw: Vec<f64> = secrets.iter().map(|&secret| secret.into()).collect();
        let seen: Vec<f64> = raw.iter().map(|raw| raw + rng.random_range(-3.0..3.0)).collect();
        let model = Markov::learn(&secrets[..4000], &raw[..4000], &seen[..4000]);
        let score =
            |guesses: Vec<f64>| auc(guesses.into_iter().zip(secrets[4000..].iter().copied()).collect());
        assert!(score(seen[4000..].into()) < 0.7 && score(model.infer(&seen[4000..])) > 0.97);
        assert!((score(model.infer(&[f64::NAN; 4000])) - 0.5).abs() < 0.1);
    }
}
