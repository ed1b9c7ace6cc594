//! `alpine-edge terminal`.

use alpine_protocol::Name;
use alpine_server::internal::fleet::{health::State, roster::Amendment};
use anyhow::Result;
use clap::Subcommand;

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
    /// Takes a terminal off the roster and ends its access; its reports stay
    Retire { name: Name },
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
            TerminalCommand::Show { name } => self.ask("GET", &format!("/terminals/{name}")),
            TerminalCommand::Retire { name } => self.ask("DELETE", &format!("/terminals/{name}")),
        }
    }
}
