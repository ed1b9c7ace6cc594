//! `alpine-edge task`.

use std::collections::BTreeSet;

use alpine_protocol::Name;
use alpine_server::{
    client::with_query,
    internal::{
        fleet::{queries::Window, tasks::NewTask},
        records::Release,
    },
};
use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TaskCommand {
    /// Launches a task, in place of its group's current one
    Launch(Box<NewTask>),
    /// Lists tasks, newest first
    List,
    /// Shows one task
    Show { id: u32 },
    /// Stops a task
    Stop { id: u32 },
    /// Closes a secure task's batches of recorded times, which no clock closes
    Collect { id: u32 },
    /// Says where a secure task's reports are: added up, waiting, late, rejected or lost
    Sums { id: u32 },
    /// Prints what an outside DAP client or collector needs for a secure task
    Dap { id: u32 },
    /// Leaves a terminal out of a task's estimates, and lists those that are; it may be retired
    Exclude {
        id: u32,
        /// The terminal [default: none, to see the list]
        name: Option<Name>,
        /// Let it count again
        #[arg(long, requires = "name")]
        undo: bool,
    },
    /// Estimates each field's distribution, mean and quantiles
    Estimate {
        id: u32,
        #[command(flatten)]
        window: Window,
        /// Give a series instead, with a point for each of these
        #[arg(long, value_parser = ["day", "hour", "hour-of-day"], conflicts_with = "quantiles")]
        by: Option<String>,
        /// The zone whose days and hours count, such as Europe/Zurich [default: UTC]
        #[arg(long, value_name = "ZONE", requires = "by", allow_hyphen_values = true)]
        time_zone: Option<String>,
        /// What counts equally [default: terminal]
        #[arg(long, value_parser = ["terminal", "report"])]
        weigh: Option<String>,
        /// Print CSV
        #[arg(long)]
        csv: bool,
        /// Print JSON, as it does without --csv
        #[arg(long, conflicts_with = "csv")]
        json: bool,
    },
}

impl Remote<'_> {
    pub(super) fn task(self, command: TaskCommand) -> Result<()> {
        match command {
            TaskCommand::Launch(mut task) if task.secure.helper.is_some() => {
                self.find_group(&task.group)?;
                task.secure.helper_token =
                    std::env::var("ALPINE_HELPER_TOKEN").ok().map(|token| token.trim().into());
                self.send("POST", "/tasks", &task)
            }
            TaskCommand::Launch(task) => {
                let live = self.find_group(&task.group)?.map(|group| group.live).filter(|&live| live > 0);
                let live: Option<Release> =
                    live.map(|id| self.client.get(&format!("/releases/{id}"))).transpose()?;
                if task.secure.is_none() && live.is_none_or(|release| release.mechanism_component().is_none())
                {
                    tracing::info!(
                        "the group `{0}` has the default mechanism, which needs over twice the terminals of the best; \
                         `alpine-edge release push builtin:best-mechanism --group {0}` changes that",
                        task.group
                    );
                }
                self.send("POST", "/tasks", &task)
            }
            TaskCommand::List => self.list("/tasks", &[]),
            TaskCommand::Show { id } => self.ask("GET", &format!("/tasks/{id}")),
            TaskCommand::Stop { id } => self.ask("DELETE", &format!("/tasks/{id}")),
            TaskCommand::Collect { id } => self.ask_and_warn("POST", &format!("/tasks/{id}/collect")),
            TaskCommand::Sums { id } => self.ask("GET", &format!("/tasks/{id}/sums")),
            TaskCommand::Dap { id } => self.ask("GET", &format!("/tasks/{id}/dap")),
            TaskCommand::Exclude { id, name: None, .. } => self.ask("GET", &format!("/tasks/{id}/excluded")),
            TaskCommand::Exclude { id, name: Some(name), undo } => {
                self.ask(if undo { "DELETE" } else { "PUT" }, &format!("/tasks/{id}/excluded/{name}"))
            }
            TaskCommand::Estimate {
                id,
                window: Window { field, from, to, quantiles },
                by,
                time_zone,
                weigh,
                csv,
                json: _,
            } => {
                let route = if by.is_some() { "series" } else { "estimates" };
                let query = [
                    ("field", field),
                    ("from", from),
                    ("to", to),
                    ("quantiles", quantiles),
                    ("by", by),
                    ("time_zone", time_zone),
                    ("weigh", weigh),
                ];
                let path = with_query(&format!("/tasks/{id}/{route}"), &query);
                if !csv {
                    return self.ask_and_warn("GET", &path);
                }
                if self.client.get::<Value>(&format!("/tasks/{id}"))?.get("secure").is_some() {
                    // CSV has no place for warnings.
                    warn_of(&self.client.get(&path)?);
                }
                self.ask("GET", &format!("{path}&csv=true"))
            }
        }
    }

    fn ask_and_warn(self, method: &str, path: &str) -> Result<()> {
        let answer = self.client.send(method, path, &[])?;
        warn_of(&serde_json::from_str(&answer)?);
        Ok(writeln!(self.out, "{answer}")?)
    }
}

/// Repeats on standard error the warnings of an answer, or of each field in it.
fn warn_of(answer: &Value) {
    let parts = answer.as_array().map_or(std::slice::from_ref(answer), Vec::as_slice);
    let warnings =
        parts.iter().filter_map(|part| part["warnings"].as_array()).flatten().filter_map(Value::as_str);
    BTreeSet::from_iter(warnings).into_iter().for_each(|warning| tracing::warn!("{warning}"));
}
