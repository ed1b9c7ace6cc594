//! The weighted average of reports' scores, and its margins of error.
//!
//! With "no value", the mean is the ratio of two averages: of the value where there is one, and of whether there is one.
//! Where that divisor may be nothing, the interval is the whole range.
//!
//! The interval for terminals like these is Student's over the terminals. Loads are skewed, and a small fleet does not
//! show how much, so it is widened by the Edgeworth term for a skewness of 2.5: by 1 + 6.8/n for n terminals.

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::{
    debias::{MIDDLE, RUNGS, Scorer},
    sample::{Cell, Mass, Weighted},
};

/// The 97.5th percentile of the normal distribution.
pub(super) const NORMAL: f64 = 1.959_964;
/// Student's interval is too short for a few skewed values, and a small sample does not show its skew. So this
/// much is assumed of terminals: that of a log-normal law whose 95% lie within a factor of 12.
const SKEWNESS: f64 = 2.5;
/// Where next to no report had a value, the mean is divided by this share instead. Its margins are then infinite.
const LEAST_PRESENCE: f64 = 0.01;

/// An average from 0 to 1, with half the width of two 95% intervals.
pub(super) struct Average {
    pub value: f64,
    /// For these very terminals: it takes the reports to be independent.
    pub noise_margin: f64,
    /// What that is at the least, by the tables alone.
    pub least_margin: f64,
    /// The part of each margin that allows for the scores' bias.
    pub bias_margin: f64,
    /// For terminals like these: it takes each terminal's reports together. It is 0 for one terminal.
    pub cluster_margin: f64,
    /// Each terminal's part of the standard error: their squares add up to its square. There are none where that
    /// margin is 0 or has no bound.
    pub parts: Vec<f64>,
    /// How many terminals of equal weight would be as precise.
    pub clusters: f64,
    /// What it was divided by: the share of the weight that had a value, but never nothing.
    pub presence: f64,
    /// The share that had none, and its margin for these very terminals.
    pub absence: f64,
    pub absence_margin: f64,
}

impl Average {
    /// The average over the reports of the tables that are `chosen`, which has one at least.
    pub(super) fn of(sample: &Weighted<'_>, scorers: &[Scorer], chosen: &[usize]) -> Self {
        let mass: Mass = chosen.iter().map(|&table| sample.by_table[table]).sum();
        let parts: Vec<_> = chosen.iter().map(|&table| (&scorers[table], sample.by_table[table])).collect();
        let rung = best_rung(&parts);
        let mut scores = vec![None; scorers.len()];
        for &table in chosen {
            scores[table] = Some((&scorers[table].statistic.rung(rung).of_output, &scorers[table].presence));
        }
        // Each chosen cell's terminal, the weight of one of its reports, their number, and their two scores.
        let scored = || {
            sample.iter().filter_map(|(&Cell { table, output, reports, .. }, terminal, weight)| {
                let (statistic, presence) = scores[usize::from(table)]?;
                let scores = [statistic[usize::from(output)] - MIDDLE, presence[usize::from(output)]];
                Some((terminal, weight / mass.weight, reports as f64, scores))
            })
        };
        let [total, presence] = scored().fold([0.0; 2], |sums, (_, weight, reports, scores)| {
            [0, 1].map(|index| sums[index] + weight * reports * scores[index])
        });
        let divisor = presence.max(LEAST_PRESENCE);
        let ratio = total / divisor;

        let (mut independent, mut of_presence) = (0.0, 0.0);
        let mut terminals = vec![(0.0, 0.0); sample.weights.len()];
        for (terminal, weight, reports, [statistic, is_present]) in scored() {
            let deviation: f64 = weight * (statistic - ratio * is_present);
            independent += reports * deviation * deviation;
            of_presence += reports * (weight * (is_present - presence)).powi(2);
            terminals[terminal].0 += reports * weight;
            terminals[terminal].1 += reports * deviation;
        }
        // A few reports may happen to agree, though their tables are known to be noisy.
        let least =
            |(scorer, mass): &(&Scorer, Mass)| mass.squares * scorer.statistic.rung(rung).least_variance;
        let floor = presence.min(1.0) * parts.iter().map(least).sum::<f64>() / mass.weight.powi(2);
        let independent = independent.max(floor);
        let clustered: f64 = terminals.iter().map(|(_, deviation)| deviation * deviation).sum();
        let clusters = terminals.iter().map(|(weight, _)| weight * weight).sum::<f64>().recip().max(2.0);

        // A ratio whose divisor may be nothing may be anything (Fieller).
        let least: f64 = parts.iter().map(|(scorer, mass)| mass.squares * scorer.presence_variance).sum();
        let presence_margin = margin(f64::max(of_presence, least / mass.weight.powi(2)), mass.effective());
        let is_known = presence > presence_margin.max(LEAST_PRESENCE);
        let scale = if is_known {
            (presence.powi(2) - presence_margin.powi(2)).sqrt().recip()
        } else {
            f64::INFINITY
        };
        // An interval of 1.96 root mean square errors holds its level whatever part of them is bias.
        let bias = NORMAL * bias(&parts, rung) / mass.weight;
        let of_ratio = |margin: f64| scale * margin.hypot(bias).max(f64::MIN_POSITIVE);
        let has_parts = terminals.len() > 1 && is_known;
        Self {
            bias_margin: of_ratio(0.0),
            parts: terminals
                .iter()
                .filter(|_| has_parts)
                .map(|(_, deviation)| scale * unbiasing(clusters) * deviation)
                .collect(),
            clusters,
            value: MIDDLE + ratio,
            noise_margin: of_ratio(margin(independent, mass.effective())),
            least_margin: of_ratio(margin(floor, mass.effective())),
            cluster_margin: if terminals.len() > 1 {
                of_ratio(reach(clusters) * unbiasing(clusters) * clustered.sqrt())
            } else {
                0.0
            },
            presence: divisor,
            absence: 1.0 - presence,
            absence_margin: presence_margin,
        }
    }

    /// The share of the noise margin that is not owed to the readings' own spread, which is no error where every
    /// terminal has reported the whole time. `squares` score the squared distance from the middle, from 0 to 1.
    pub(super) fn share_of_noise(
        &self,
        sample: &Weighted<'_>,
        scorers: &[Scorer],
        squares: &[Scorer],
    ) -> f64 {
        let ratio = self.value - MIDDLE;
        let (mut spread, mut bias) = (0.0, 0.0);
        for (&Cell { table, output, reports, .. }, _, weight) in sample.iter() {
            let (table, output) = (usize::from(table), usize::from(output));
            let [value, square] = [scorers, squares].map(|scorers| scorers[table].statistic.rung(0));
            let presence = scorers[table].presence[output];
            let deviation = (square.of_output[output] - MIDDLE + MIDDLE * presence) / 4.0
                - 2.0 * ratio * (value.of_output[output] - MIDDLE)
                + ratio * ratio * presence;
            let mass = weight * weight * reports as f64;
            spread += mass * deviation;
            bias += mass * (square.largest_bias / 4.0 + 2.0 * ratio.abs() * value.largest_bias);
        }
        // A mechanism that cannot tell the spread has a bias as large, so nothing is taken off.
        let of_spread = f64::max(spread - bias, 0.0) * (NORMAL / self.presence).powi(2);
        let margin = (self.noise_margin.powi(2) - of_spread).max(self.least_margin.powi(2)).sqrt();
        if margin < self.noise_margin { margin / self.noise_margin } else { 1.0 }
    }

    /// The wider of the two margins.
    pub(super) fn margin(&self) -> f64 {
        self.noise_margin.max(self.cluster_margin)
    }
}

/// The rung with the least mean square error in the worst case.
pub(super) fn best_rung(parts: &[(&Scorer, Mass)]) -> usize {
    let error = |rung: usize| {
        let variance =
            |(scorer, mass): &(&Scorer, Mass)| mass.squares * scorer.statistic.rung(rung).mean_variance;
        parts.iter().map(variance).sum::<f64>() + bias(parts, rung).powi(2)
    };
    (0..RUNGS).min_by(|&a, &b| error(a).total_cmp(&error(b))).unwrap_or(0)
}

fn bias(parts: &[(&Scorer, Mass)], rung: usize) -> f64 {
    parts.iter().map(|(scorer, mass)| mass.weight * scorer.statistic.rung(rung).largest_bias).sum()
}

/// Half of the interval of an average over so many terminals, in standard errors.
pub(super) fn reach(terminals: f64) -> f64 {
    for_skew(terminals) * student(terminals)
}

/// What turns the root of the summed squared deviations of so many parts into a standard error.
pub(super) fn unbiasing(count: f64) -> f64 {
    (count / (count - 1.0)).sqrt()
}

/// What the Edgeworth expansion of Student's statistic adds to a two-sided margin for skewed values.
fn for_skew(count: f64) -> f64 {
    1.0 + SKEWNESS.powi(2) * (NORMAL.powi(4) + 2.0 * NORMAL.powi(2) - 3.0) / (18.0 * count)
}

/// Student's margin, from the summed squared deviations of `count` independent parts.
fn margin(squares: f64, count: f64) -> f64 {
    if count < 1.5 { f64::INFINITY } else { student(count) * unbiasing(count) * squares.sqrt() }
}

fn student(count: f64) -> f64 {
    match StudentsT::new(0.0, 1.0, (count - 1.0).max(0.5)) {
        Ok(distribution) if count < 1001.0 => distribution.inverse_cdf(0.975),
        _ => NORMAL,
    }
}
