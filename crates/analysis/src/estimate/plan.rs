//! What a fleet will be able to answer, and how well.

use std::sync::Arc;

use alpine_privacy::CheckedTable;
use alpine_protocol::{Budget, Epsilon, Field, Length, internal::Task};
use alpine_runtime::sandbox::Mechanism;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Forecast, Spending, series::By, trial::Trial};

/// The standard deviation of readings that are spread evenly over their range, as a share of it.
const EVEN_SPREAD: f64 = 0.288_675;
const MAX_TERMINALS: u64 = 1_000_000_000;
const MAX_DAYS: u32 = 3660;

/// A fleet, and the field that it is asked for.
#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Plan {
    /// How many terminals report
    #[arg(long, value_name = "N")]
    pub terminals: u64,
    /// Each terminal's budget, such as 4/day
    #[arg(long, value_name = "E/WINDOW")]
    #[param(value_type = String)]
    pub budget: Budget,
    /// The field
    #[arg(long, value_name = "NAME:LOW:HIGH")]
    #[param(value_type = String)]
    pub field: Field,
    /// The time that one report stands for [default: the budget's whole window]
    #[arg(long, value_name = "DURATION")]
    #[param(value_type = Option<String>)]
    pub slot: Option<Length>,
    /// How many days the typical day, or a difference, is taken over [default: 28]
    #[arg(long, value_name = "N")]
    pub days: Option<u32>,
    /// Also say how many terminals this error needs, in the field's unit
    #[arg(long, value_name = "ERROR")]
    pub error: Option<f64>,
    /// The ε that the policy proposes for a report [default: 4.5]
    #[arg(long, value_name = "E")]
    pub epsilon: Option<f64>,
    /// How many fields share each report's ε evenly [default: 1]
    #[arg(long, value_name = "N")]
    pub fields: Option<u32>,
    /// The readings' standard deviation [default: that of readings spread evenly over the range]
    #[arg(long, value_name = "SD")]
    pub spread: Option<f64>,
    /// The readings' mean, for the advice on the range and for a difference [default: a fifth of the way up the range]
    #[arg(long, value_name = "MEAN", allow_negative_numbers = true)]
    pub mean: Option<f64>,
    /// How many tasks with local noise divide the budget, this one included [default: 1]
    #[arg(long, value_name = "N")]
    pub tasks: Option<u32>,
    /// The ε that secure tasks beside it take of the budget first [default: 0]
    #[arg(long, value_name = "E")]
    pub reserved: Option<f64>,
    /// Also say how many terminals it takes to find this difference between a cohort and the rest, over --days
    #[arg(long, value_name = "D")]
    pub difference: Option<f64>,
    /// The share of the terminals that is in the cohort [default: 0.5]
    #[arg(long, value_name = "SHARE")]
    pub cohort_share: Option<f64>,
    /// The hours of the day that are compared, such as 22-06 [default: all]
    #[arg(long, value_name = "FROM-TO")]
    pub hours: Option<String>,
    /// The standard deviation of the terminals' own means, within a cohort [default: 0.7 of --spread]
    #[arg(long, value_name = "SD")]
    pub terminal_spread: Option<f64>,
}

/// What a plan will give.
#[derive(Debug, Serialize, ToSchema)]
pub struct Outlook {
    /// This task's part of each terminal's budget.
    pub portion: Budget,
    /// How many of its slots each terminal reports in a window of its budget.
    pub reports_per_window: u32,
    /// The ε of each report.
    pub epsilon: f64,
    /// One for each kind of series.
    pub questions: Vec<Question>,
    /// What the wanted difference takes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial: Option<Trial>,
}

/// What one kind of series will give.
#[derive(Debug, Serialize, ToSchema)]
pub struct Question {
    /// What a point stands for.
    pub by: By,
    /// The same, in words.
    pub title: String,
    /// The root mean square error of a point; none if the slots are longer than one.
    pub error: Option<f64>,
    /// How many terminals the wanted error needs.
    pub terminals_needed: Option<u64>,
    /// The last two, in words.
    pub verdict: String,
}

impl Plan {
    /// One with every default.
    pub fn of(terminals: u64, budget: Budget, field: Field) -> Self {
        let (slot, days, error, epsilon, fields, spread, mean) = Default::default();
        let (tasks, reserved, difference, cohort_share, hours, terminal_spread) = Default::default();
        Self {
            terminals,
            budget,
            field,
            slot,
            days,
            error,
            epsilon,
            fields,
            spread,
            mean,
            tasks,
            reserved,
            difference,
            cohort_share,
            hours,
            terminal_spread,
        }
    }

    /// The outlook if the terminals run `mechanism`.
    pub fn outlook(&self, mechanism: &mut Mechanism) -> Result<Outlook> {
        let days = self.days.unwrap_or(28);
        let fields = self.fields.unwrap_or(1);
        let spread = self.spread();
        ensure!(
            !self.field.domain().categorical,
            "`plan` is for numbers; for one category's share, give NAME:0:1"
        );
        ensure!(
            (1..=MAX_TERMINALS).contains(&self.terminals),
            "`terminals` must be from 1 to {MAX_TERMINALS}"
        );
        ensure!((1..=MAX_DAYS).contains(&days), "`days` must be from 1 to {MAX_DAYS}");
        ensure!((1..=32).contains(&fields), "`fields` must be from 1 to 32");
        ensure!(self.error.is_none_or(|error| error > 0.0), "`error` must be more than 0");
        ensure!((0.0..=0.5).contains(&spread), "`spread` must be from 0 to half of the field's range");
        let slot = self.slot.unwrap_or(self.budget.window());
        let (spending, table) = self.spending(slot, mechanism)?;

        let question = |by, title: String, point: Length, repeats: u32| {
            let slots = point.seconds() / slot.seconds() * repeats;
            let forecast = (slots > 0).then(|| Forecast::new(&table, spending, slots, spread));
            let error = forecast.as_ref().map(|forecast| forecast.error(self.terminals) * self.width());
            let terminals_needed = forecast
                .zip(self.error)
                .and_then(|(forecast, error)| forecast.terminals_for(error / self.width()));
            Question { by, title, error, terminals_needed, verdict: self.verdict(error, terminals_needed) }
        };
        let questions = vec![
            question(By::Day, "each day's mean".into(), Length::DAY, 1),
            question(By::Hour, "each hour's mean".into(), Length::HOUR, 1),
            question(By::HourOfDay, format!("the typical day, over {days} days"), Length::HOUR, days),
        ];
        let trial = self
            .difference
            .map(|difference| Trial::of(self, difference, days, spending, &table))
            .transpose()?;
        Ok(Outlook {
            portion: self.portion()?,
            reports_per_window: spending.reports,
            epsilon: spending.epsilon.get(),
            questions,
            trial,
        })
    }

    /// This task's part of the budget, as a terminal divides that.
    pub(super) fn portion(&self) -> Result<Budget> {
        let (tasks, reserved) = (self.tasks.unwrap_or(1), self.reserved.unwrap_or(0.0));
        ensure!(
            (1..=Task::MAX_AT_ONCE as u32).contains(&tasks),
            "`tasks` must be from 1 to {}",
            Task::MAX_AT_ONCE
        );
        ensure!(reserved >= 0.0, "`reserved` must not be negative");
        let portion =
            self.budget.divided((reserved * f64::from(Epsilon::STEPS_PER_UNIT) - 1e-9).ceil() as u32, tasks);
        ensure!(portion.steps() > 0, "the other tasks leave nothing of {}", self.budget);
        Ok(portion)
    }

    /// The readings' mean, as a share of the range.
    pub(super) fn mean(&self) -> Result<f64> {
        let mean = self.mean.map_or(0.2, |mean| self.field.to_unit(mean));
        ensure!(mean > 0.0 && mean < 1.0, "`mean` must lie within the field's range");
        Ok(mean)
    }

    /// What each terminal spends on local noise in such slots, and the table that it draws from.
    pub(super) fn spending(
        &self,
        slot: Length,
        mechanism: &mut Mechanism,
    ) -> Result<(Spending, Arc<CheckedTable>)> {
        let proposed =
            Epsilon::floor(self.epsilon.unwrap_or(4.5)).context("`epsilon` must be at least 0.05")?;
        let spending = Spending::new(self.portion()?, slot, proposed)?;
        let table =
            mechanism.table(spending.epsilon.share(1, self.fields.unwrap_or(1)), self.field.domain())?;
        let table = table.with_no_value().context("the mechanism's table cannot have \"no value\"")?;
        Ok((spending, table.clone()))
    }

    /// The readings' standard deviation, as a share of the range.
    pub(super) fn spread(&self) -> f64 {
        self.spread.map_or(EVEN_SPREAD, |spread| spread / self.width())
    }

    fn verdict(&self, error: Option<f64>, terminals_needed: Option<u64>) -> String {
        let Some(error) = error else { return "cannot be answered: it needs a shorter --slot".into() };
        let size = if error >= EVEN_SPREAD * self.width() {
            "no better than a guess".into()
        } else {
            format!("{:.1}% of the range", 100.0 * error / self.width())
        };
        let needed = match (self.error, terminals_needed) {
            (Some(wanted), Some(terminals)) => format!("; {wanted} needs {terminals} terminals"),
            (Some(wanted), None) => format!("; no number of terminals reaches {wanted}"),
            (None, _) => String::new(),
        };
        format!("{error:.3} ({size}){needed}")
    }

    pub(super) fn width(&self) -> f64 {
        let (low, high) = self.field.range();
        high - low
    }
}
