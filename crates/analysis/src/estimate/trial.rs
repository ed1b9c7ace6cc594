//! How many terminals it takes to tell a cohort from the rest, under local noise.
//!
//! A terminal's average has the variance of terminals' own means, and that of one report over its number of reports.
//! The noise in a report is that of readings which are log-normal above the range's low end.

use alpine_privacy::CheckedTable;
use anyhow::{Result, ensure};
use serde::Serialize;
use statrs::distribution::{Binomial, ContinuousCDF, Discrete, LogNormal};
use utoipa::ToSchema;

use super::{
    Spending,
    average::{NORMAL, best_rung, reach},
    debias::{MIDDLE, Scorer, Scores, units},
    forecast::fewest_terminals,
    plan::Plan,
    sample::Mass,
    times::Hours,
};

/// The 80th percentile of the normal distribution: a trial should find its difference four times in five.
const POWER: f64 = 0.841_621;
/// Past this many reports from each terminal, their number varies too little to matter.
const MANY_REPORTS: f64 = 1000.0;

/// What it takes for a 95% interval to leave out 0, four times in five.
#[derive(Debug, Serialize, ToSchema)]
pub struct Trial {
    /// The least true difference that the plan's terminals find so.
    pub least_difference: f64,
    /// How many terminals the wanted difference needs, in both cohorts together; none if no number is enough.
    pub terminals_needed: Option<u64>,
}

impl Trial {
    pub(super) fn of(
        plan: &Plan,
        difference: f64,
        days: u32,
        spending: Spending,
        table: &CheckedTable,
    ) -> Result<Self> {
        let (share, spread, window) = (plan.cohort_share.unwrap_or(0.5), plan.spread(), plan.budget.window());
        let between = plan.terminal_spread.map_or(0.7 * spread, |spread| spread / plan.width());
        let hours =
            plan.hours.as_deref().map_or(Ok(1.0), |hours| hours.parse().map(Hours::share_of_a_day))?;
        ensure!(difference > 0.0, "`difference` must be more than 0");
        ensure!(share > 0.0 && share < 1.0, "`cohort_share` must be between 0 and 1");
        ensure!((0.0..=spread).contains(&between), "`terminal_spread` must be from 0 to `spread`");
        ensure!(
            hours == 1.0 || window.seconds() / spending.slots <= 3600,
            "comparing some hours needs a --slot of an hour or less"
        );

        let reports =
            (f64::from(days) * 86_400.0 / f64::from(window.seconds()) * f64::from(spending.reports)).max(1.0);
        let (taking_part, over_reports) = in_these_hours(reports, hours)?;
        let (scorer, levels) =
            (Scorer::new(table, &units(table.value_levels())), levels(plan.mean()?, spread, table)?);
        let mean = plan.mean()?;
        let least = |terminals: u64| {
            let (mut variance, mut bias) = (0.0, 0.0);
            let counts = [share, 1.0 - share].map(|share| share * taking_part * terminals as f64);
            for count in counts {
                let mass = Mass { weight: 1.0, squares: over_reports / count };
                let scores = scorer.statistic.rung(best_rung(&[(&scorer, mass)]));
                let of_a_report =
                    spread.powi(2) - between.powi(2) + noise(table, &scorer, scores, &levels, mean);
                variance += (between.powi(2) + of_a_report * over_reports) / count;
                bias += NORMAL * scores.largest_bias;
            }
            let [squares, fourths] =
                [-1, -3].map(|power| counts.iter().map(|count| count.powi(power)).sum::<f64>());
            let error = f64::sqrt(variance);
            plan.width() * ((reach(squares * squares / fourths) * error).hypot(bias) + POWER * error)
        };
        Ok(Self {
            least_difference: least(plan.terminals).min(plan.width()),
            terminals_needed: fewest_terminals(|terminals| least(terminals) <= difference),
        })
    }
}

/// If each of so many reports is of the compared hours with this chance: the share of terminals that have any, and
/// among those the mean of one over their number.
fn in_these_hours(reports: f64, chance: f64) -> Result<(f64, f64)> {
    if reports * chance > MANY_REPORTS {
        return Ok((1.0, (reports * chance).recip()));
    }
    let law = Binomial::new(chance, reports as u64)?;
    let taking_part = 1.0 - law.pmf(0);
    Ok((
        taking_part,
        (1..=reports as u64).map(|count| law.pmf(count) / count as f64).sum::<f64>() / taking_part,
    ))
}

/// The share of the readings at each of a table's levels.
fn levels(mean: f64, spread: f64, table: &CheckedTable) -> Result<Vec<f64>> {
    let variance = (spread / mean).powi(2).ln_1p().max(1e-12);
    let (law, top) = (LogNormal::new(mean.ln() - variance / 2.0, variance.sqrt())?, table.value_levels() - 1);
    let below = |level: usize| if level > top { 1.0 } else { law.cdf((level as f64 - 0.5) / top as f64) };
    Ok((0..=top).map(|level| below(level + 1) - below(level)).collect())
}

/// The variance that the noise gives one report's part of a mean.
fn noise(table: &CheckedTable, scorer: &Scorer, scores: &Scores, levels: &[f64], mean: f64) -> f64 {
    let deviation =
        |output: usize| scores.of_output[output] - MIDDLE - (mean - MIDDLE) * scorer.presence[output];
    let at = |level: usize| {
        let moment = |power: i32| {
            (0..scores.of_output.len())
                .map(|output| table.probability(level, output) * deviation(output).powi(power))
                .sum::<f64>()
        };
        moment(2) - moment(1).powi(2)
    };
    levels.iter().enumerate().map(|(level, share)| share * at(level)).sum()
}
