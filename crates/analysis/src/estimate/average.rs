//! The weighted average of reports' scores, and its margins of error.

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::{
    debias::{Ladder, RUNGS},
    sample::{Mass, Weighted},
};

/// The 97.5th percentile of the normal distribution.
pub(super) const NORMAL: f64 = 1.959_964;

/// An average from 0 to 1, with half the width of two 95% intervals.
pub(super) struct Average {
    pub value: f64,
    /// For these very terminals: it takes the reports to be independent.
    pub noise_margin: f64,
    /// For terminals like these: it takes each terminal's reports together. It is 0 for one terminal.
    pub cluster_margin: f64,
}

impl Average {
    /// The average over the reports of the tables that are `chosen`, which has one at least.
    pub(super) fn of(sample: &Weighted<'_>, ladders: &[Ladder], chosen: &[usize]) -> Self {
        let mass: Mass = chosen.iter().map(|&table| sample.by_table[table]).sum();
        let parts: Vec<_> = chosen.iter().map(|&table| (&ladders[table], sample.by_table[table])).collect();
        let rung = best_rung(&parts);
        let mut scores = vec![None; ladders.len()];
        chosen.iter().for_each(|&table| scores[table] = Some(&ladders[table].rung(rung).of_output));
        // Each chosen cell's terminal, the weight of one of its reports, their number, and their score.
        let scored = || {
            sample.iter().filter_map(|(cell, terminal, weight)| {
                let score = scores[usize::from(cell.table)]?[usize::from(cell.output)];
                Some((terminal, weight / mass.weight, cell.reports as f64, score))
            })
        };
        let value = scored().map(|(_, weight, reports, score)| weight * reports * score).sum();

        let mut independent = 0.0;
        let mut terminals = vec![(0.0, 0.0); sample.weights.len()];
        for (terminal, weight, reports, score) in scored() {
            let deviation: f64 = weight * (score - value);
            independent += reports * deviation * deviation;
            terminals[terminal].0 += reports * weight;
            terminals[terminal].1 += reports * deviation;
        }
        // A few reports may happen to agree, though their tables are known to be noisy.
        let least: f64 =
            parts.iter().map(|(ladder, mass)| mass.squares * ladder.rung(rung).least_variance).sum();
        let independent = independent.max(least / mass.weight.powi(2));
        let clustered = terminals.iter().map(|(_, deviation)| deviation * deviation).sum();
        let clusters = terminals.iter().map(|(weight, _)| weight * weight).sum::<f64>().recip();

        // An interval of 1.96 root mean square errors holds its level whatever part of them is bias.
        let bias = NORMAL * bias(&parts, rung) / mass.weight;
        Self {
            value,
            noise_margin: margin(independent, mass.effective()).hypot(bias),
            cluster_margin: if terminals.len() > 1 {
                margin(clustered, clusters.max(2.0)).hypot(bias)
            } else {
                0.0
            },
        }
    }

    /// The wider of the two margins.
    pub(super) fn margin(&self) -> f64 {
        self.noise_margin.max(self.cluster_margin)
    }
}

/// The rung with the least mean square error in the worst case.
pub(super) fn best_rung(parts: &[(&Ladder, Mass)]) -> usize {
    let error = |rung: usize| {
        let variance: f64 =
            parts.iter().map(|(ladder, mass)| mass.squares * ladder.rung(rung).mean_variance).sum();
        variance + bias(parts, rung).powi(2)
    };
    (0..RUNGS).min_by(|&a, &b| error(a).total_cmp(&error(b))).unwrap_or(0)
}

fn bias(parts: &[(&Ladder, Mass)], rung: usize) -> f64 {
    parts.iter().map(|(ladder, mass)| mass.weight * ladder.rung(rung).largest_bias).sum()
}

/// Student's margin, from the summed squared deviations of `count` independent parts.
fn margin(squares: f64, count: f64) -> f64 {
    if count < 1.5 {
        return f64::INFINITY;
    }
    let freedom = count - 1.0;
    let percentile = match StudentsT::new(0.0, 1.0, freedom) {
        Ok(distribution) if freedom < 1000.0 => distribution.inverse_cdf(0.975),
        _ => NORMAL,
    };
    percentile * (squares * count / freedom).sqrt()
}
