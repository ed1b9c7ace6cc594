//! `alpine-edge terminal`.

use std::{collections::BTreeMap, path::PathBuf};

use alpine_protocol::Name;
use alpine_server::client::with_query;
use alpine_server::internal::fleet::{
    health::State,
    roster::Amendment,
    tags::{NewTags, Tagging},
};
use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde::de::IgnoredAny;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum TerminalCommand {
    /// Lists terminals
    List {
        /// Only this group
        #[arg(long)]
        group: Option<Name>,
        /// Only those whose name or label contains this
        #[arg(long)]
        search: Option<String>,
        /// Only those in this state
        #[arg(long, value_name = "STATE")]
        health: Option<State>,
        /// Only those that have no budget
        #[arg(long)]
        without_budget: bool,
    },
    /// Shows one terminal
    Show { name: Name },
    /// Moves a terminal to another group; it need not be online, or join again
    Move { name: Name, group: Name },
    /// Changes a terminal's label
    Label { name: Name, label: String },
    /// Gives a terminal tags, such as tariff=night, by which estimates can be filtered and compared; KEY= takes one away
    Tag {
        name: Name,
        #[arg(value_name = "KEY=VALUE", required = true)]
        tags: Vec<String>,
        /// The date or time from which they hold [default: always, for the stored reports too]
        #[arg(long, value_name = "TIME")]
        from: Option<String>,
        /// The zone of the date [default: UTC]
        #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
        time_zone: Option<String>,
    },
    /// Lists the tags, with how many terminals have each value; or sets them from a table
    Tags {
        /// A CSV file with the column `terminal`, perhaps `from`, and one for each tag
        #[arg(long, value_name = "FILE")]
        import: Option<PathBuf>,
        /// The zone of its dates [default: UTC]
        #[arg(long, value_name = "ZONE", requires = "import", allow_hyphen_values = true)]
        time_zone: Option<String>,
    },
    /// Takes a terminal off the roster and ends its access; its reports stay
    Retire { name: Name },
    /// Deletes a terminal for good, with its reports, label and tags, also from the events; it may be retired
    Erase { name: Name },
}

impl Remote<'_> {
    pub(super) fn terminal(self, command: TerminalCommand) -> Result<()> {
        match command {
            TerminalCommand::List { group, search, health, without_budget } => {
                group.iter().try_for_each(|group| self.find_group(group).map(drop))?;
                let health = health.map(|state| state.to_string());
                let group = group.map(|group| group.to_string());
                self.list(
                    "/terminals",
                    &[
                        ("group", group),
                        ("search", search),
                        ("health", health),
                        ("without_budget", without_budget.then(|| "true".into())),
                    ],
                )
            }
            TerminalCommand::Move { name, group } => {
                self.find_group(&group)?;
                self.send(
                    "PATCH",
                    &format!("/terminals/{name}"),
                    &Amendment { group: Some(group), label: None },
                )
            }
            TerminalCommand::Label { name, label } => self.send(
                "PATCH",
                &format!("/terminals/{name}"),
                &Amendment { group: None, label: Some(label) },
            ),
            TerminalCommand::Tag { name, tags, from, time_zone } => {
                let mut new = NewTags { name: name.clone(), tags: BTreeMap::new(), from };
                for tag in tags {
                    let (key, value) =
                        tag.split_once('=').with_context(|| format!("{tag:?} is not KEY=VALUE"))?;
                    ensure!(
                        new.tags.insert(key.into(), value.into()).is_none(),
                        "the tag `{key}` is given twice"
                    );
                }
                self.client.call::<IgnoredAny>(
                    "POST",
                    "/tags",
                    &Tagging { terminals: vec![new], time_zone },
                )?;
                self.ask("GET", &format!("/terminals/{name}"))
            }
            TerminalCommand::Tags { import: None, .. } => self.ask("GET", "/tags"),
            TerminalCommand::Tags { import: Some(file), time_zone } => {
                let (path, table) = (
                    with_query("/tags/import", &[("time_zone", time_zone)]),
                    alpine_files::read(&file, Tagging::MAX_BYTES)?,
                );
                let answer = self
                    .client
                    .send("POST", &path, &table)
                    .with_context(|| format!("nothing of {} is imported", file.display()))?;
                Ok(writeln!(self.out, "{answer}")?)
            }
            TerminalCommand::Show { name } => self.ask("GET", &format!("/terminals/{name}")),
            TerminalCommand::Erase { name } => self.ask("POST", &format!("/terminals/{name}/erase")),
            TerminalCommand::Retire { name } => self.ask("DELETE", &format!("/terminals/{name}")),
        }
    }
}
