//! Divides the owner's one budget between a group's tasks. A secure task costs what its offers say, and gets that
//! if it is left, in the order of the launches. Tasks with local noise share the rest evenly.
//!
//! This only plans. The ledger keeps all tasks together within the budget, whatever is planned here.

use alpine_privacy::internal::Portion;
use alpine_protocol::{Budget, internal::Cost};

use super::plan::Plan;

/// Gives each plan its portion, or has it refuse its task.
pub(super) fn divide(budget: Option<Budget>, plans: &mut [Plan]) {
    let mut working: Vec<&mut Plan> = plans.iter_mut().filter(|plan| !plan.served.is_empty()).collect();
    let Some(budget) = budget else {
        // Each would draw every reading again, and so multiply what the owner allows one report.
        return working.iter_mut().skip(1).for_each(|plan| {
            plan.refuse("a task beside another needs a --budget to divide, and the owner has set none")
        });
    };
    let mut reserved = Cost::default();
    for plan in working.iter_mut().filter(|plan| plan.is_secure()) {
        let (cost, window) = (plan.cost_of_sums(budget), budget.window());
        let left = Cost::from(budget).less(reserved).unwrap_or_default();
        match cost <= left {
            true => reserved = [reserved, cost].into_iter().sum(),
            false if reserved.is_nothing() => {
                plan.refuse(&format!("it costs ε {cost} in {window}, and the owner's budget is {budget}"))
            }
            false => plan.refuse(&format!(
                "it costs ε {cost} in {window}, and other tasks leave only {left} of the owner's {budget}"
            )),
        }
    }
    working.retain(|plan| !plan.served.is_empty() && !plan.is_secure());
    let reserved = reserved.steps() as u32;
    let count = (working.len() as u32).min(budget.divided(reserved, 1).steps());
    for (plan, place) in working.into_iter().zip(0..) {
        if place >= count {
            plan.refuse(&format!("other tasks leave nothing of the owner's {budget}"));
        } else if count > 1 || reserved > 0 {
            plan.portion = Portion { steps: budget.divided(reserved, count).steps(), ..plan.portion };
        }
    }
}

impl Plan {
    /// What its secure reports cost in one window.
    fn cost_of_sums(&self, budget: Budget) -> Cost {
        let sums = self.secure.iter().flatten().map(|accepted| accepted.offer.aggregation());
        sums.map(|sum| sum.cost().times(budget.window().seconds(), sum.span.seconds())).sum()
    }

    /// The most ε that it spends in one window.
    pub(crate) fn part_of(&self, budget: Budget) -> f64 {
        let steps = self.portion.steps.min(budget.steps());
        if self.is_secure() {
            self.cost_of_sums(budget).get()
        } else {
            budget.divided(budget.steps() - steps, 1).epsilon()
        }
    }
}
