//! `alpine-edge plan`.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use alpine_analysis::estimate::internal::{self as estimate, Candidate, Comparison, Outlook, Trial};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::Result;

const DEFAULT: &str = "builtin:bounded-laplace";
const BEST: &str = "builtin:best-mechanism";

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Plan {
    #[command(flatten)]
    plan: estimate::Plan,
    /// The mechanism, such as builtin:best-mechanism [default: builtin:bounded-laplace]
    #[arg(long, value_name = "FILE")]
    mechanism: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Json {
    #[serde(flatten)]
    outlook: Outlook,
    comparison: Comparison,
}

impl Plan {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let Self { plan, mechanism, json } = self;
        let sandbox = Sandbox::for_user()?;
        let start = |mechanism: &Path| {
            let component = sandbox.load(&mechanism.display().to_string(), &builtin::read(mechanism)?)?;
            anyhow::Ok(Mechanism::start(&component, &Default::default())?)
        };
        let chosen = &mut start(mechanism.as_deref().unwrap_or(DEFAULT.as_ref()))?;
        let (outlook, comparison) = (plan.outlook(chosen)?, Comparison::of(&plan, chosen)?);
        if mechanism.is_none()
            && let Some(best) = plan
                .outlook(&mut start(BEST.as_ref())?)?
                .questions
                .iter()
                .find(|question| question.error.is_some())
        {
            tracing::info!(
                "this is for the default mechanism. With --mechanism {BEST}, the error of {} is {}",
                best.title,
                best.verdict
            );
        }
        if json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&Json { outlook, comparison })?)?);
        }
        let Outlook { portion, reports_per_window, epsilon, questions, trial } = outlook;
        let window = plan.budget.window();
        if portion != plan.budget {
            let (tasks, reserved) = (plan.tasks.unwrap_or(1), plan.reserved.unwrap_or(0.0));
            writeln!(
                out,
                "Of {}, secure tasks take {reserved}, and each of {tasks} with local noise gets {portion}.",
                plan.budget
            )?;
        }
        writeln!(
            out,
            "Each terminal reports {reports_per_window} of its slots in {window}, at ε {epsilon}."
        )?;
        writeln!(
            out,
            "The root mean square error of `{}`; a 95% interval is about ± twice that:",
            plan.field.name()
        )?;
        questions
            .iter()
            .try_for_each(|question| writeln!(out, "{:32} {}", question.title, question.verdict))?;
        if let Some((wanted, Trial { least_difference, terminals_needed })) = plan.difference.zip(trial) {
            let needed = terminals_needed
                .map_or("no number of them is enough".into(), |count| format!("it takes {count}"));
            writeln!(
                out,
                "\nFour times in five, {} terminals find a difference of {least_difference:.3}. For {wanted}, {needed}.",
                plan.terminals
            )?;
        }
        write_comparison(&comparison, plan.field.range(), out)
    }
}

fn write_comparison(comparison: &Comparison, (low, high): (f64, f64), out: &mut impl Write) -> Result<()> {
    let Comparison { slot, mean, spread, designs } = comparison;
    writeln!(
        out,
        "\nThe error of the mean of one slot of {slot}, with what the range cuts off, for skewed readings with a --mean of \
         {mean:.3} and a --spread of {spread:.3}:"
    )?;
    for Candidate { title, error, advised_high, advised_error, .. } in designs {
        let advice = match *advised_high == high {
            true => "the range suits it".into(),
            false => format!("{advised_error:.3} with the range {low}:{advised_high}"),
        };
        writeln!(out, "{title:32} {error:.3}; {advice}")?;
    }
    Ok(())
}
