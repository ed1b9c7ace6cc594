//! `alpine-edge plan`.

use std::{io::Write, path::PathBuf};

use alpine_analysis::estimate::{Forecast, Spending};
use alpine_protocol::{Budget, Epsilon, Field, Length};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::{Context, Result, ensure};
use serde::Serialize;

/// The standard deviation of readings that are spread evenly over their range, as a share of it.
const EVEN_SPREAD: f64 = 0.288_675;

#[derive(clap::Args)]
pub struct Plan {
    /// How many terminals report
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    terminals: u64,
    /// Each terminal's budget, such as 4/day
    #[arg(long, value_name = "E/WINDOW")]
    budget: Budget,
    /// The field
    #[arg(long, value_name = "NAME:LOW:HIGH")]
    field: Field,
    /// The time that one report stands for [default: the budget's whole window]
    #[arg(long, value_name = "DURATION")]
    slot: Option<Length>,
    /// How many days the typical day is taken over
    #[arg(long, value_name = "N", default_value_t = 28, value_parser = clap::value_parser!(u32).range(1..=3660))]
    days: u32,
    /// Also say how many terminals this error needs, in the field's unit
    #[arg(long, value_name = "ERROR")]
    error: Option<f64>,
    /// The mechanism
    #[arg(long, value_name = "FILE", default_value = "builtin:bounded-laplace")]
    mechanism: PathBuf,
    /// The ε that the policy proposes for a report
    #[arg(long, value_name = "E", default_value_t = 4.5)]
    epsilon: f64,
    /// How many fields share each report's ε evenly
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=32))]
    fields: u32,
    /// The readings' standard deviation [default: that of readings spread evenly over the range]
    #[arg(long, value_name = "SD")]
    spread: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Outlook {
    reports_per_window: u32,
    epsilon: f64,
    questions: Vec<Question>,
}

/// What `estimate --by` will give.
#[derive(Serialize)]
struct Question {
    by: &'static str,
    #[serde(skip)]
    title: String,
    /// The root mean square error of a point; none if the slots are longer than one.
    error: Option<f64>,
    terminals_needed: Option<u64>,
}

impl Plan {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let outlook = self.outlook()?;
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&outlook)?)?);
        }
        let Outlook { reports_per_window, epsilon, questions } = outlook;
        writeln!(
            out,
            "Each terminal reports {reports_per_window} of its slots in {}, at ε {epsilon}.",
            self.budget.window()
        )?;
        writeln!(
            out,
            "The root mean square error of `{}`; a 95% interval is about ± twice that:",
            self.field.name()
        )?;
        for question in questions {
            writeln!(out, "{:32} {}", question.title, self.verdict(&question))?;
        }
        Ok(())
    }

    fn outlook(&self) -> Result<Outlook> {
        ensure!(
            !self.field.domain().categorical,
            "`plan` is for numbers; for one category's share, give NAME:0:1"
        );
        ensure!(self.error.is_none_or(|error| error > 0.0), "--error must be more than 0");
        let spread = self.spread.map_or(EVEN_SPREAD, |spread| spread / self.width());
        ensure!((0.0..=0.5).contains(&spread), "--spread must be from 0 to half of the field's range");
        let slot = self.slot.unwrap_or(self.budget.window());
        let proposed = Epsilon::floor(self.epsilon).context("--epsilon must be at least 0.05")?;
        let spending = Spending::new(self.budget, slot, proposed)?;
        let component = Sandbox::for_user()?
            .load(&self.mechanism.display().to_string(), &builtin::read(&self.mechanism)?)?;
        let share = spending.epsilon.share(1, self.fields);
        let table = Mechanism::start(&component, &Default::default())?.table(share, self.field.domain())?;

        let question = |by, title: String, point: Length, repeats: u32| {
            let slots = point.seconds() / slot.seconds() * repeats;
            let forecast = (slots > 0).then(|| Forecast::new(&table, spending, slots, spread));
            let wanted = forecast.as_ref().zip(self.error);
            Question {
                by,
                title,
                error: forecast.as_ref().map(|forecast| forecast.error(self.terminals) * self.width()),
                terminals_needed: wanted
                    .and_then(|(forecast, error)| forecast.terminals_for(error / self.width())),
            }
        };
        let questions = vec![
            question("day", "each day's mean".into(), Length::DAY, 1),
            question("hour", "each hour's mean".into(), Length::HOUR, 1),
            question(
                "hour-of-day",
                format!("the typical day, over {} days", self.days),
                Length::HOUR,
                self.days,
            ),
        ];
        Ok(Outlook { reports_per_window: spending.reports, epsilon: spending.epsilon.get(), questions })
    }

    fn verdict(&self, question: &Question) -> String {
        let Some(error) = question.error else {
            return "cannot be answered: it needs a shorter --slot".into();
        };
        let size = if error >= EVEN_SPREAD * self.width() {
            "no better than a guess".into()
        } else {
            format!("{:.1}% of the range", 100.0 * error / self.width())
        };
        let needed = match (self.error, question.terminals_needed) {
            (Some(wanted), Some(terminals)) => format!("; {wanted} needs {terminals} terminals"),
            (Some(wanted), None) => format!("; no number of terminals reaches {wanted}"),
            (None, _) => String::new(),
        };
        format!("{error:.3} ({size}){needed}")
    }

    fn width(&self) -> f64 {
        let (low, high) = self.field.range();
        high - low
    }
}
