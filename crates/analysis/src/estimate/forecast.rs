//! The error that a fleet's estimates will have, before any report is sent.

use alpine_privacy::{CheckedTable, Division};
use alpine_protocol::{Budget, Epsilon, Length};
use anyhow::{Context, Result, ensure};

use super::{
    average::best_rung,
    debias::{Scorer, units},
    sample::Mass,
};

/// More terminals than this are no answer.
const MAX_TERMINALS: u64 = 1 << 32;

/// How each terminal spends its budget.
#[derive(Debug, Clone, Copy)]
pub struct Spending {
    /// The slots in a window.
    pub slots: u32,
    /// How many of them it reports.
    pub reports: u32,
    /// The ε of each report.
    pub epsilon: Epsilon,
}

/// The error of one question, as it depends on the number of terminals.
pub struct Forecast {
    scorer: Scorer,
    /// How many reports each terminal adds to one point of the answer, on average.
    reports: f64,
    /// The share of the slots that reports stand in for, and the variance that this gives each.
    unreported: f64,
    sampling: f64,
}

impl Spending {
    /// What the pacer does with `budget`, if the policy proposes this ε.
    pub fn new(budget: Budget, slot: Length, proposed: Epsilon) -> Result<Self> {
        ensure!(slot.divides(budget.window()), "the slot {slot} does not divide the window of {budget}");
        let slots = budget.window().seconds() / slot.seconds();
        let Division { reports, share } = Division::of(budget.steps(), proposed, slots, true);
        let epsilon = Epsilon::from_step(share.min(proposed.step().into()) as u8)
            .context("the budget pays for no report")?;
        Ok(Self { slots, reports, epsilon })
    }
}

impl Forecast {
    /// For a mean over `slots` of each terminal's slots. `spread` is the standard deviation of the
    /// slots' readings, as a share of the range.
    pub fn new(table: &CheckedTable, spending: Spending, slots: u32, spread: f64) -> Self {
        let reported = f64::from(spending.reports) / f64::from(spending.slots);
        Self {
            scorer: Scorer::new(table, &units(table.value_levels())),
            reports: f64::from(slots) * reported,
            unreported: 1.0 - reported,
            sampling: spread * spread * (1.0 - reported),
        }
    }

    /// The root mean square error, as a share of the range. At 0.5, a guess would do as well.
    pub fn error(&self, terminals: u64) -> f64 {
        let mass = Mass { weight: 1.0, squares: (terminals as f64 * self.reports).recip() };
        let scores = self.scorer.statistic.rung(best_rung(&[(&self.scorer, mass)]));
        (mass.squares * (scores.mean_variance + self.sampling) + scores.largest_bias.powi(2)).sqrt().min(0.5)
    }

    /// The error that comes of the slots that are not reported, as a share of the readings' spread.
    pub(super) fn sampling_error(&self, terminals: u64) -> f64 {
        (self.unreported / (terminals as f64 * self.reports)).sqrt()
    }

    /// The fewest terminals that reach an error; `None` if no number does.
    pub fn terminals_for(&self, error: f64) -> Option<u64> {
        fewest_terminals(|terminals| self.error(terminals) <= error)
    }
}

/// The least number from which on there are enough; `None` if there is none.
pub(super) fn fewest_terminals(are_enough: impl Fn(u64) -> bool) -> Option<u64> {
    let mut enough = Some(MAX_TERMINALS).filter(|&most| are_enough(most))?;
    let mut too_few = 0;
    while enough - too_few > 1 {
        let middle = too_few.midpoint(enough);
        if are_enough(middle) { enough = middle } else { too_few = middle }
    }
    Some(enough)
}
