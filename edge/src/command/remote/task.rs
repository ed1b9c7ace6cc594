//! `alpine-edge task`.

use alpine_server::{
    client::with_query,
    internal::fleet::{queries::Window, tasks::NewTask},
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
                self.find_group(&task.group)?;
                self.send("POST", "/tasks", &task)
            }
            TaskCommand::List => self.list("/tasks", &[]),
            TaskCommand::Show { id } => self.ask("GET", &format!("/tasks/{id}")),
            TaskCommand::Stop { id } => self.ask("DELETE", &format!("/tasks/{id}")),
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
