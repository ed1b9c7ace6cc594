//! `alpine-edge plan`.

use std::{io::Write, path::PathBuf};

use alpine_analysis::estimate::{self, Outlook};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::Result;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Plan {
    #[command(flatten)]
    plan: estimate::Plan,
    /// The mechanism
    #[arg(long, value_name = "FILE", default_value = "builtin:bounded-laplace")]
    mechanism: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Plan {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let Self { plan, mechanism, json } = self;
        let component =
            Sandbox::for_user()?.load(&mechanism.display().to_string(), &builtin::read(&mechanism)?)?;
        let outlook = plan.outlook(&mut Mechanism::start(&component, &Default::default())?)?;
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
