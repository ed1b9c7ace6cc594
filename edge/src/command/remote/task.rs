//! `alpine-edge task`.

use std::collections::{BTreeMap, BTreeSet};

use alpine_protocol::{Name, internal::Task};
use alpine_server::{
    client::with_query,
    internal::{
        fleet::{publications::NewPublication, queries::Selection, tasks::NewTask},
        records::Release,
    },
};
use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TaskCommand {
    /// Launches a task, in place of its group's current ones or --beside them
    Launch(Box<NewTask>),
    /// Lists tasks, newest first, and marks those that have ended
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
    /// Estimates each field's distribution, mean, quantiles and total, and compares cohorts or times
    Estimate {
        id: u32,
        #[command(flatten)]
        selection: Box<Selection>,
        /// Give a series instead, with a point for each of these
        #[arg(long, value_parser = ["day", "hour", "hour-of-day", "week", "month"], conflicts_with = "quantiles")]
        by: Option<String>,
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
    /// Publishes the estimates as they are now to tokens with the role reader, for cohorts of at least 20
    Publish {
        id: u32,
        #[command(flatten)]
        publication: NewPublication,
        #[command(flatten)]
        selection: Box<Selection>,
    },
    /// Estimates where terminals are, as GeoJSON
    Map {
        id: u32,
        /// Also give this number's mean in each cell
        #[arg(long, value_name = "FIELD")]
        mean_of: Option<String>,
        #[command(flatten)]
        selection: Box<Selection>,
    },
    /// Writes a task's method statement, in Markdown
    Method {
        id: u32,
        /// From this time, as for an estimate
        #[arg(long, value_name = "TIME")]
        from: Option<String>,
        /// Up to this time
        #[arg(long, value_name = "TIME")]
        to: Option<String>,
    },
}

impl Remote<'_> {
    pub(super) fn task(self, command: TaskCommand) -> Result<()> {
        match command {
            TaskCommand::Launch(task) => self.launch(*task),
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
            TaskCommand::Map { id, mean_of, selection } => self.ask_and_warn(
                "GET",
                &selecting(&format!("/tasks/{id}/map"), &selection, [("mean_of", mean_of)])?,
            ),
            TaskCommand::Publish { id, publication, selection } => {
                self.send("POST", &selecting(&format!("/tasks/{id}/publish"), &selection, [])?, &publication)
            }
            TaskCommand::Method { id, from, to } => {
                self.ask("GET", &with_query(&format!("/tasks/{id}/method"), &[("from", from), ("to", to)]))
            }
            TaskCommand::Estimate { id, selection, by, weigh, csv, json: _ } => {
                let route = if by.is_some() { "series" } else { "estimates" };
                let path =
                    selecting(&format!("/tasks/{id}/{route}"), &selection, [("by", by), ("weigh", weigh)])?;
                if !csv {
                    return self.ask_and_warn("GET", &path);
                }
                // CSV has no place for warnings.
                warn_of(&self.client.get(&path)?);
                self.ask("GET", &format!("{path}&csv=true"))
            }
        }
    }

    fn launch(self, mut task: NewTask) -> Result<()> {
        let group = self.find_group(&task.group)?;
        let live = group.map(|group| group.live).filter(|&live| live > 0);
        let live: Option<Release> =
            live.map(|live| self.client.get(&format!("/releases/{live}"))).transpose()?;
        if task.secure.helper.is_some() {
            task.secure.helper_token =
                std::env::var("ALPINE_HELPER_TOKEN").ok().map(|token| token.trim().into());
        } else if task.secure.is_none() && live.is_none_or(|release| release.mechanism_component().is_none())
        {
            tracing::info!(
                "the group `{0}` has the default mechanism, which needs over twice the terminals of the best; \
                 `alpine-edge release push builtin:best-mechanism --group {0}` changes that",
                task.group
            );
        }
        let answer = self.client.send("POST", "/tasks", &serde_json::to_vec(&task)?)?;
        for ended in serde_json::from_str::<Task>(&answer)?.replaces {
            tracing::info!("this ends task {ended}, whose answers stay; with --beside, both would run");
        }
        Ok(writeln!(self.out, "{answer}")?)
    }

    fn ask_and_warn(self, method: &str, path: &str) -> Result<()> {
        let answer = self.client.send(method, path, &[])?;
        warn_of(&serde_json::from_str(&answer)?);
        Ok(writeln!(self.out, "{answer}")?)
    }
}

/// A path with a selection and some more as its query.
fn selecting<const N: usize>(
    path: &str,
    selection: &Selection,
    more: [(&str, Option<String>); N],
) -> Result<String> {
    let selection: BTreeMap<String, Value> = serde_json::from_value(serde_json::to_value(selection)?)?;
    let selection = selection.iter().map(|(name, value)| (name.as_str(), as_parameter(value)));
    Ok(with_query(path, &selection.chain(more).collect::<Vec<_>>()))
}

/// A flag's value in a query, where a list has commas; `None` if it is not given.
fn as_parameter(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => {
            (!items.is_empty()).then(|| items.iter().filter_map(as_parameter).collect::<Vec<_>>().join(","))
        }
        number => Some(number.to_string()),
    }
}

/// Repeats on standard error the warnings of an answer, or of each field in it.
fn warn_of(answer: &Value) {
    let parts = answer.as_array().map_or(std::slice::from_ref(answer), Vec::as_slice);
    let warnings =
        parts.iter().filter_map(|part| part["warnings"].as_array()).flatten().filter_map(Value::as_str);
    BTreeSet::from_iter(warnings).into_iter().for_each(|warning| tracing::warn!("{warning}"));
}
