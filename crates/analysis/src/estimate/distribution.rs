//! The distribution of the readings: a histogram, quantiles, and the shares of categories.
//!
//! One likelihood over all reports would let the precise ones speak for the noisy ones. So reports are
//! sorted into bands of similar ε, each band is fitted alone, and the fits are mixed by their weights.
//!
//! A band is a factor of 1.2 wide. A fit is over the field's 64 levels, with a prior of 0.05 reports at each. Its
//! intervals are those of the profile likelihood, widened for repeated reports.

use std::{collections::BTreeMap, sync::Arc};

use alpine_privacy::CheckedTable;
use alpine_protocol::Field;
use rayon::prelude::*;

use super::{
    Category, Quantile,
    likelihood::{Fit, Likelihood},
    newton::dot,
    sample::{Mass, Weighted},
};

/// The ε of one band's tables differ by less than this factor.
const BAND: f64 = 1.2;
/// A lighter band is not searched for its extremes, and may be anywhere.
const NEGLIGIBLE_WEIGHT: f64 = 0.002;
/// Categories past this many get no interval each, which would take minutes.
pub(super) const MAX_CATEGORY_INTERVALS: usize = 32;

pub(super) struct Distribution {
    /// The share of the readings at each level.
    pub histogram: Vec<f64>,
    /// The share of the weight that had a value.
    presence: f64,
    /// Each band's weight and fit. A fit may have "no value" as one more level.
    bands: Vec<(f64, Fit)>,
}

/// The likelihood of some tables' reports, as if they were as many of equal weight as they are worth.
pub(super) fn likelihood(
    sample: &Weighted<'_>,
    tables: &[Arc<CheckedTable>],
    outputs: &[Vec<f64>],
    chosen: &[usize],
) -> Likelihood {
    let mass: Mass = chosen.iter().map(|&table| sample.by_table[table]).sum();
    let scale = mass.effective() / mass.weight;
    let counts =
        |&table: &usize| (&*tables[table], outputs[table].iter().map(|weight| weight * scale).collect());
    Likelihood::new(chosen.iter().map(counts), tables[chosen[0]].levels())
}

impl Distribution {
    /// `inflation` widens the intervals as far as the repeated reports of terminals call for.
    pub(super) fn fit(
        sample: &Weighted<'_>,
        tables: &[Arc<CheckedTable>],
        outputs: &[Vec<f64>],
        inflation: f64,
    ) -> Self {
        let mut bands = BTreeMap::<_, Vec<usize>>::new();
        for table in sample.tables() {
            let band = tables[table].share().get().log(BAND).floor() as i32;
            bands.entry((band, tables[table].levels())).or_default().push(table);
        }
        let fit = |(_, chosen): (_, Vec<usize>)| {
            let weight: f64 = chosen.iter().map(|&table| sample.by_table[table].weight).sum();
            (weight, likelihood(sample, tables, outputs, &chosen).fit(inflation))
        };
        let bands: Vec<_> = bands.into_par_iter().map(fit).collect();
        let share = |level: usize| bands.iter().map(|(weight, fit)| weight * fit.distribution[level]).sum();
        let shares: Vec<f64> = (0..tables[0].value_levels()).map(share).collect();
        let presence = shares.iter().sum();
        Self { histogram: shares.iter().map(|share| share / presence).collect(), presence, bands }
    }

    pub(super) fn category(&self, index: usize, label: &str) -> Category {
        let share = self.histogram[index];
        let is_it = self.indicator(|level| level == index);
        let interval = (self.histogram.len() <= MAX_CATEGORY_INTERVALS).then(|| {
            [self.extreme(&is_it, share, -1.0).min(share), self.extreme(&is_it, share, 1.0).max(share)]
        });
        Category { label: label.into(), share, interval }
    }

    /// Each level stands for the half step on either side of it.
    pub(super) fn quantile(&self, field: &Field, q: f64) -> Quantile {
        let levels: Vec<usize> = (0..self.histogram.len()).collect();
        let top = levels.len() - 1;
        let value = |position: f64| field.from_unit((position / top as f64).clamp(0.0, 1.0));
        let up_to = |last: usize| self.indicator(|level| level <= last);
        let share_up_to = |last| dot(&up_to(last), &self.histogram);

        let level = levels.partition_point(|&last| share_up_to(last) < q).min(top);
        let lowest = levels[..level].partition_point(|&last| self.extreme(&up_to(last), q, 1.0) < q);
        let highest =
            level + levels[level..top].partition_point(|&last| self.extreme(&up_to(last), q, -1.0) < q);
        let within = 0.5 - (share_up_to(level) - q) / self.histogram[level];
        Quantile {
            q,
            value: value(level as f64 + within),
            interval: [value(lowest as f64 - 0.5), value(highest as f64 + 0.5)],
        }
    }

    /// The largest plausible share of some levels, or with a `direction` of -1 the smallest. "No value" counts as
    /// `guess` of one of them, which moves the result by no more than the guess is off.
    fn extreme(&self, levels: &[f64], guess: f64, direction: f64) -> f64 {
        let weights = [levels, &[guess]].concat();
        let of_band = |(weight, fit): &(f64, Fit)| {
            let weights = &weights[..fit.distribution.len()];
            weight
                * if *weight < NEGLIGIBLE_WEIGHT {
                    direction.max(0.0)
                } else {
                    fit.extreme(weights, direction)
                }
        };
        let with_guesses: f64 = self.bands.iter().map(of_band).sum();
        (guess + (with_guesses - guess) / self.presence).clamp(0.0, 1.0)
    }

    fn indicator(&self, holds: impl Fn(usize) -> bool) -> Vec<f64> {
        (0..self.histogram.len()).map(|level| holds(level).into()).collect()
    }
}
