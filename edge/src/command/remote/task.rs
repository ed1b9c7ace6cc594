//! `alpine-edge task`.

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

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TaskCommand {
    /// Launches a task, in place of its group's current one
    Launch(NewTask),
    /// Lists tasks, newest first
    List,
    /// Shows one task
    Show { id: u32 },
    /// Stops a task
    Stop { id: u32 },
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
    },
}

impl Remote<'_> {
    pub(super) fn task(self, command: TaskCommand) -> Result<()> {
        match command {
            TaskCommand::Launch(task) => {
                let live = self.find_group(&task.group)?.map(|group| group.live).filter(|&live| live > 0);
                let live: Option<Release> =
                    live.map(|id| self.client.get(&format!("/releases/{id}"))).transpose()?;
                if live.is_none_or(|release| release.mechanism_component().is_none()) {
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
                    ("csv", Some(csv.to_string())),
                ];
                self.ask("GET", &with_query(&format!("/tasks/{id}/{route}"), &query))
            }
        }
    }
}
