//! `alpine-edge plan`.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use alpine_analysis::estimate::{
    self, Outlook,
    internal::{Candidate, Comparison, Readings},
};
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
    #[command(flatten)]
    readings: Readings,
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
        let Self { plan, readings, mechanism, json } = self;
        let sandbox = Sandbox::for_user()?;
        let start = |mechanism: &Path| {
            let component = sandbox.load(&mechanism.display().to_string(), &builtin::read(mechanism)?)?;
            anyhow::Ok(Mechanism::start(&component, &Default::default())?)
        };
        let chosen = &mut start(mechanism.as_deref().unwrap_or(DEFAULT.as_ref()))?;
        let (outlook, comparison) = (plan.outlook(chosen)?, readings.compare(&plan, chosen)?);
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
        let Outlook { reports_per_window, epsilon, questions } = outlook;
        let window = plan.budget.window();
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
