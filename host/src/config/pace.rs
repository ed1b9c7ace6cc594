//! The settings that say what is reported of the course of each field, and how much that may cost.

use alpine_privacy::{
    Timeline,
    internal::{Kind, Meaning, Precedent},
};
use alpine_protocol::{Budget, Epsilon, Length};
use anyhow::{Context, Result, ensure};

use super::Config;
use crate::internal::round::Terms;

const MAX_HOLD_DAYS: u64 = 366;

impl Config {
    /// The owner's say in what is reported.
    pub fn terms(&self) -> Result<Terms> {
        let helper = self.helper_key.as_deref().map(alpine_files::read_public_key).transpose();
        Ok(Terms {
            offer: self.fields.clone(),
            meaning: self.meaning(),
            pins: self.pin.clone(),
            budget: self.budget,
            quota: self.quota,
            slot: self.slot,
            summary: self.summary,
            per_report: Some(self.epsilon_limits()?.per_report),
            helper: helper.context("--helper-key cannot be used")?,
            secure_only: self.secure_only,
        })
    }

    pub(crate) fn meaning(&self) -> Meaning {
        let kinds = self.fields.iter().map(|field| self.kind.get(field.name()).copied().unwrap_or_default());
        Meaning { kinds: kinds.collect(), stamps: self.stamps.unwrap_or_default(), hold: self.hold }
    }

    pub(crate) fn timeline(&self) -> Timeline {
        if self.time_column.is_some() { Timeline::Recorded } else { Timeline::Live }
    }

    /// Whether the owner's own settings make it report in slots. A task can do so too.
    pub(crate) fn has_slots(&self) -> bool {
        self.budget.is_some() || self.slot.is_some() || !self.pin.is_empty()
    }

    /// How these settings give more away than the state folder's earlier ones, and at what cost.
    pub(crate) fn loosenings(&self, earlier: Precedent, per_report: Epsilon) -> Vec<String> {
        let a_day = |epsilon: f64, length: Length| {
            (epsilon * 86_400.0 / f64::from(length.seconds()) * 100.0).round() / 100.0
        };
        let of_budget = match (earlier.budget, self.budget) {
            (Some(was), Some(now)) => (!is_within(now, was)).then(|| {
                let [before, after] = [was, now].map(|budget| a_day(budget.epsilon(), budget.window()));
                format!("the budget is raised from {was} to {now}: a day costs ε {after} on average, and cost {before}")
            }),
            (was, None) if earlier.had_budget => {
                let was = was.map_or("a budget".into(), |was| format!("the budget {was}"));
                let (each, length) = self.slot.map_or(("row", Length::HOUR), |slot| ("slot", slot));
                Some(format!(
                    "this state folder had {was}, which this run has dropped: it spends up to ε {per_report} for each {each}, or {} a \
                     day at one every {length}. Days that the budget closed stay closed; give --budget to keep to it",
                    a_day(per_report.get(), length)
                ))
            }
            _ => None,
        };
        let of_quota = earlier.quota.and_then(|was| match (self.quota, self.budget) {
            (Some(now), _) => (!now.is_within(was)).then(|| format!("the quota is raised from ε {was} to {now}")),
            (None, Some(budget)) => Some(format!(
                "this state folder had the quota {was}, which this run has dropped: it spends up to ε {} a year",
                (365.0 * a_day(budget.epsilon(), budget.window())).round()
            )),
            (None, None) => Some(format!("this state folder had the quota {was}, which this run has dropped")),
        });
        of_budget.into_iter().chain(of_quota).collect()
    }

    pub(super) fn validate_pace(&self) -> Result<()> {
        if let Some((budget, slot)) = self.budget.zip(self.slot) {
            ensure!(
                slot.divides(budget.window()),
                "--slot {slot} does not divide the window of --budget {budget}"
            );
        }
        if let Some(quota) = self.quota {
            ensure!(
                self.budget.is_some_and(|budget| budget.epsilon() <= quota.epsilon()),
                "--quota {quota} is spent in whole budgets; give a --budget that is no larger"
            );
        }
        ensure!(
            self.summary.is_none() || self.has_slots(),
            "--summary says how a slot's readings become one; give --budget or --slot too"
        );
        for (field, kind) in
            self.fields.iter().zip(self.meaning().kinds).filter(|(_, kind)| *kind != Kind::Level)
        {
            let (name, kind) = (field.name(), format!("{kind:?}").to_lowercase());
            ensure!(!field.domain().categorical, "`{name}` has categories, so it is no {kind}");
            ensure!(
                self.budget.is_some() || self.slot.is_some(),
                "--kind {name}={kind} says what a slot's value is; give --budget or --slot too"
            );
        }
        ensure!(
            self.hold.is_none_or(|hold| hold.as_millis() > 0 && hold.as_secs() <= MAX_HOLD_DAYS * 86_400),
            "--hold must be from 1ms to {MAX_HOLD_DAYS} days"
        );
        ensure!(self.grace.is_none_or(|grace| grace.as_secs() <= 86_400), "--grace must be at most a day");
        ensure!(
            self.time_column.is_some() || (self.time_format.is_none() && self.time_zone.is_none()),
            "--time-format and --time-zone say how to read --time-column; give that too. A budget goes by UTC, or by an offset as in 4/day+01:00"
        );
        Ok(())
    }
}

/// Whether no window of `other` can cost more under `budget`.
fn is_within(budget: Budget, other: Budget) -> bool {
    let (window, others) = (budget.window(), other.window());
    let is_aligned = window.divides(others) || others.divides(window);
    let windows = others.seconds().div_ceil(window.seconds()) + u32::from(!is_aligned);
    u64::from(windows) * u64::from(budget.steps()) <= u64::from(other.steps())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_is_raised_if_any_window_can_cost_more() {
        let raises = |now: &str| !is_within(now.parse().unwrap(), "4/day".parse().unwrap());
        assert_eq!(["4/day", "3/day", "0.15/hour", "4/week"].map(raises), [false; 4]);
        assert_eq!(["4.05/day", "0.2/hour", "10/week"].map(raises), [true; 3]);
    }
}
