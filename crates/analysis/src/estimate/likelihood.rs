//! The likelihood of the counts, as a function of the readings' distribution.

use std::collections::BTreeMap;

use alpine_privacy::CheckedTable;

use super::newton::{self, Local, dot};

/// The prior's weight at each of 64 levels, in reports. It steadies the mean where the counts say
/// little; more would pull it toward the middle of the range.
const PRIOR: f64 = 0.05;
/// Half of the 95th percentile of chi-square with one degree of freedom.
const PLAUSIBLE_DROP: f64 = 1.9208;

/// How closely the end of an interval is found, as a share of the statistic's range.
const PRECISION: f64 = 2e-5;

pub(super) struct Likelihood {
    /// For each pair that occurred: its count, and its probability at each level.
    pairs: Vec<(f64, Vec<f64>)>,
    levels: usize,
}

pub(super) struct Fit {
    /// The estimate.
    pub distribution: Vec<f64>,
    likelihood: Likelihood,
    /// The log likelihood below which a distribution is implausible, and a distribution well above that.
    floor: f64,
    inside: Vec<f64>,
}

impl Likelihood {
    /// The likelihood of each table's weighted counts, if all come from one distribution of readings.
    pub(super) fn new<'a>(
        counts: impl IntoIterator<Item = (&'a CheckedTable, Vec<f64>)>,
        levels: usize,
    ) -> Self {
        // Reports from a mixture of tables follow the mixed table, so pooling costs only a little
        // precision, and bounds the work however many ε there are.
        let mut pools = BTreeMap::<_, Vec<(f64, Vec<f64>)>>::new();
        for (table, outputs) in counts {
            let pool =
                pools.entry(outputs.len()).or_insert_with(|| vec![(0.0, vec![0.0; levels]); outputs.len()]);
            let total: f64 = outputs.iter().sum();
            for (output, (count, column)) in pool.iter_mut().enumerate() {
                *count += outputs[output];
                column
                    .iter_mut()
                    .enumerate()
                    .for_each(|(level, p)| *p += total * table.probability(level, output));
            }
        }
        let mut pairs: Vec<_> = pools.into_values().flatten().filter(|(count, _)| *count > 0.0).collect();
        for (_, column) in &mut pairs {
            let mean = column.iter().sum::<f64>() / levels as f64;
            column.iter_mut().for_each(|p| *p /= mean);
        }
        Self { pairs, levels }
    }

    /// `inflation` is how many times the variance exceeds that of independent reports (Rao and Scott).
    pub(super) fn fit(self, inflation: f64) -> Fit {
        let prior = PRIOR * 64.0 / self.levels.max(64) as f64;
        let mut p = vec![1.0 / self.levels as f64; self.levels];
        // Following the optimum as the prior fades keeps each start close to its goal.
        let mut weight = self.pairs.iter().map(|(count, _)| count).sum::<f64>() / self.levels as f64;
        while weight > prior {
            self.maximise(&mut p, weight);
            weight /= 8.0;
        }
        let [distribution, inside, best] =
            [prior, 1.0 / self.levels as f64, 0.01 / self.levels as f64].map(|weight| {
                self.maximise(&mut p, weight.min(prior));
                p.clone()
            });
        Fit { distribution, floor: self.log(&best) - inflation * PLAUSIBLE_DROP, inside, likelihood: self }
    }

    fn maximise(&self, p: &mut [f64], prior: f64) {
        newton::maximise(p, |p| self.log(p) / prior, |p| self.local(p, 1.0 / prior));
    }

    fn log(&self, p: &[f64]) -> f64 {
        self.pairs.iter().map(|(count, column)| count * dot(column, p).ln()).sum()
    }

    /// The slope and curvature of `scale` times the log likelihood.
    fn local(&self, p: &[f64], scale: f64) -> Local {
        let mut local = Local::zero(self.levels);
        let mut posterior = vec![0.0; self.levels];
        for (count, column) in &self.pairs {
            let total = dot(column, p);
            // Less its mean, which only adds a multiple of p: large counts would otherwise drown
            // the slope in rounding.
            posterior.iter_mut().zip(column.iter().zip(p)).for_each(|(q, (a, p))| *q = (a / total - 1.0) * p);
            local.add_slope(&posterior, scale * count);
            local.add_curvature(&posterior, scale * count);
        }
        local
    }
}

impl Fit {
    /// The interval of the statistic `weights · distribution`.
    pub(super) fn interval(&self, weights: &[f64]) -> [f64; 2] {
        let estimate = dot(weights, &self.distribution);
        [self.extreme(weights, -1.0).min(estimate), self.extreme(weights, 1.0).max(estimate)]
    }

    /// The statistic's largest plausible value, or with a `direction` of -1 its smallest.
    pub(super) fn extreme(&self, weights: &[f64], direction: f64) -> f64 {
        let Self { likelihood, floor, .. } = self;
        // As heavy as all the levels' barriers together, or the path would hug the curved boundary.
        let wall = likelihood.levels as f64;
        let mut p = self.inside.clone();
        let mut pull = 10.0 * wall;
        while pull * PRECISION < 20.0 * wall {
            let value =
                |p: &[f64]| direction * pull * dot(weights, p) + wall * (likelihood.log(p) - floor).ln();
            newton::maximise(&mut p, value, |p| {
                let mut local = likelihood.local(p, wall / (likelihood.log(p) - floor));
                local.add_curvature(&local.slope.clone(), 1.0 / wall);
                let mean = dot(weights, p);
                local.add_slope(
                    &weights.iter().zip(p).map(|(w, p)| (w - mean) * p).collect::<Vec<_>>(),
                    direction * pull,
                );
                local
            });
            pull *= 10.0;
        }
        dot(weights, &p)
    }
}
