//! Keeps a few terminals from spoiling a mean.
//!
//! A report at a small ε has scores far outside the range. Among precise reports it adds more noise than it tells,
//! and a liar who claims that ε moves the mean at will. So tables are sorted into tiers by the reach of their
//! scores, and a tier loses weight if it is noisy, or says what no readings could. A tier then moves the mean by
//! at most its share of the range. Whatever weight is lost could have been of any readings, and widens the interval.

use std::collections::BTreeMap;

use super::{
    average::best_rung,
    debias::{MIDDLE, Scorer},
    sample::Weighted,
};

/// Sums over a tier's reports, each by its weight.
#[derive(Default)]
struct Tier {
    weight: f64,
    variance: f64,
    /// Of the statistic's scores less the middle, and of those for presence.
    total: f64,
    presence: f64,
}

/// Reweighs a sample. Returns the share of the weight that is no longer where it was.
pub(super) fn bound(sample: &mut Weighted<'_>, scorers: &[Scorer]) -> f64 {
    let tables: Vec<usize> = sample.tables().collect();
    // The rung is the one that the bulk calls for, so that no few reports choose it.
    let Some(&heaviest) =
        tables.iter().max_by(|&&a, &&b| sample.by_table[a].weight.total_cmp(&sample.by_table[b].weight))
    else {
        return 0.0;
    };
    let rung = best_rung(&[(&scorers[heaviest], sample.by_table.iter().copied().sum())]);
    let tier_of: Vec<u32> = scorers.iter().map(|scorer| reach(scorer, rung).log2() as u32).collect();
    if tables.iter().all(|&table| tier_of[table] == tier_of[heaviest]) {
        return 0.0;
    }

    let mut tiers = BTreeMap::<u32, Tier>::new();
    for (cell, _, weight) in sample.iter() {
        let (table, output, reports) =
            (usize::from(cell.table), usize::from(cell.output), cell.reports as f64);
        let scores = scorers[table].statistic.rung(rung);
        let tier = tiers.entry(tier_of[table]).or_default();
        tier.weight += weight * reports;
        tier.variance += weight * weight * reports * scores.mean_variance;
        tier.total += weight * reports * (scores.of_output[output] - MIDDLE);
        tier.presence += weight * reports * scorers[table].presence[output];
    }
    let worth = |tier: &&Tier| tier.weight * tier.reliability();
    let Some(bulk) = tiers.values().max_by(|a, b| worth(a).total_cmp(&worth(b))) else { return 0.0 };
    let anchor = (bulk.total / bulk.presence.max(f64::MIN_POSITIVE)).clamp(-MIDDLE, MIDDLE);
    let kept = |tier: &Tier| {
        let pull = (tier.total - anchor * tier.presence).abs().max(tier.presence.abs() / 2.0);
        let plausibility = if std::ptr::eq(tier, bulk) { 1.0 } else { tier.weight / pull };
        (tier.reliability() / bulk.reliability()).min(plausibility).min(1.0)
    };
    sample.reweigh(tier_of.iter().map(|tier| tiers.get(tier).map_or(0.0, kept)).collect());
    tiers.values().map(|tier| tier.weight * (1.0 - kept(tier))).sum()
}

impl Tier {
    /// The share of its weight with the least mean square error, if its true mean may be a whole range away.
    fn reliability(&self) -> f64 {
        1.0 / (1.0 + self.variance / self.weight.powi(2))
    }
}

/// The furthest that one report can pull, in ranges.
fn reach(scorer: &Scorer, rung: usize) -> f64 {
    let scores = scorer.statistic.rung(rung).of_output.iter().zip(&scorer.presence);
    scores
        .map(|(statistic, presence)| (statistic - MIDDLE).abs() + MIDDLE * presence.abs())
        .fold(1.0, f64::max)
}
