//! `alpine-edge plan`.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use alpine_analysis::estimate::{self, Outlook};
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

impl Plan {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let Self { plan, mechanism, json } = self;
        let sandbox = Sandbox::for_user()?;
        let outlook_with = |mechanism: &Path| {
            let component = sandbox.load(&mechanism.display().to_string(), &builtin::read(mechanism)?)?;
            plan.outlook(&mut Mechanism::start(&component, &Default::default())?)
        };
        let outlook = outlook_with(mechanism.as_deref().unwrap_or(DEFAULT.as_ref()))?;
        if mechanism.is_none()
            && let Some(best) =
                outlook_with(BEST.as_ref())?.questions.iter().find(|question| question.error.is_some())
        {
            tracing::info!(
                "this is for the default mechanism. With --mechanism {BEST}, the error of {} is {}",
                best.title,
                best.verdict
            );
        }
        if json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&outlook)?)?);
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
        Ok(questions
            .iter()
            .try_for_each(|question| writeln!(out, "{:32} {}", question.title, question.verdict))?)
    }
}
