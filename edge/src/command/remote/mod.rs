//! The commands that call a running edge. They print its JSON, and a list as one line for each item.

mod group;
mod publication;
mod release;
mod task;
mod terminal;
mod token;
mod trust;

use std::io::Write;

use alpine_protocol::Name;
use alpine_server::{
    client::{Client, Target},
    internal::{
        fleet::roster::{Enrolling, Invitation},
        records::Group,
    },
};
use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::value::RawValue;

use self::{
    group::GroupCommand,
    publication::PublicationCommand,
    release::ReleaseCommand,
    task::TaskCommand,
    terminal::TerminalCommand,
    token::TokenCommand,
    trust::{AuthorCommand, TrustCommand},
};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Enrols terminals, and prints the command that joins each
    Enrol(At<Enrolling>),
    /// Lists, shows, tags, moves, retires and erases terminals
    Terminal(Under<TerminalCommand>),
    /// Launches and stops tasks, and estimates from their reports
    Task(Under<TaskCommand>),
    /// Lists, shows and withdraws published estimates
    Publication(Under<PublicationCommand>),
    /// Releases components, in stages
    Release(Under<ReleaseCommand>),
    /// Shows groups, and sets their feedback
    Group(Under<GroupCommand>),
    /// Rotates and revokes keys
    Trust(Under<TrustCommand>),
    /// Says whose signed components are accepted
    Author(Under<AuthorCommand>),
    /// Makes, lists and revokes API tokens
    Token(Under<TokenCommand>),
    /// Prints the stored reports, as `estimate` reads them
    Reports(At<OfTask>),
    /// Prints the log of decisions, newest first
    Events(Target),
    /// Copies the store and the keys into the edge's `backups` folder
    Backup(Target),
}

#[derive(Args)]
pub(super) struct At<A: Args> {
    #[command(flatten)]
    arguments: A,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub(super) struct Under<C: Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub(super) struct InGroup {
    /// The group
    #[arg(long, default_value = "default")]
    group: Name,
}

#[derive(Args)]
pub(super) struct OfTask {
    /// Only those of this task
    #[arg(long, value_name = "ID")]
    task: Option<u32>,
}

/// A client, and where to print its answers.
struct Remote<'a> {
    client: Client,
    out: &'a mut dyn Write,
}

impl Command {
    pub(super) fn run(self, out: &mut dyn Write) -> Result<()> {
        let at = move |target: &Target| Client::new(target).map(move |client| Remote { client, out });
        match self {
            Self::Enrol(At { arguments, target }) => {
                let remote = at(&target)?;
                arguments.group.iter().try_for_each(|group| remote.find_group(group).map(drop))?;
                let invitations: Vec<Invitation> = remote.client.call("POST", "/terminals", &arguments)?;
                Ok(invitations
                    .iter()
                    .try_for_each(|invitation| writeln!(remote.out, "{}", invitation.command))?)
            }
            Self::Terminal(Under { command, target }) => at(&target)?.terminal(command),
            Self::Task(Under { command, target }) => at(&target)?.task(command),
            Self::Publication(Under { command, target }) => at(&target)?.publication(command),
            Self::Release(Under { command, target }) => at(&target)?.release(command),
            Self::Group(Under { command, target }) => at(&target)?.group(command),
            Self::Trust(Under { command, target }) => at(&target)?.trust(command),
            Self::Author(Under { command, target }) => at(&target)?.author(command),
            Self::Token(Under { command, target }) => at(&target)?.token(command),
            Self::Reports(At { arguments, target }) => {
                at(&target)?.list("/reports", &[("task", arguments.task.map(|id| id.to_string()))])
            }
            Self::Events(target) => at(&target)?.list("/events", &[]),
            Self::Backup(target) => at(&target)?.ask("POST", "/backups"),
        }
    }
}

impl Remote<'_> {
    /// The group of this name. If there is none, it may be mistyped, and the operator is warned.
    fn find_group(&self, name: &Name) -> Result<Option<Group>> {
        let mut groups = Vec::new();
        self.client.list("/groups", &[], |group: Group| {
            groups.push(group);
            Ok(())
        })?;
        let found = groups.iter().find(|group| &group.name == name).cloned();
        if found.is_none() && name != &Name::default_group() {
            tracing::warn!("{}", Group::is_new(name, &groups));
        }
        Ok(found)
    }

    fn ask(self, method: &str, path: &str) -> Result<()> {
        let answer = self.client.send(method, path, &[])?;
        Ok(if answer == "null" { Ok(()) } else { writeln!(self.out, "{}", answer.trim_end()) }?)
    }

    fn send(self, method: &str, path: &str, body: &impl serde::Serialize) -> Result<()> {
        Ok(writeln!(self.out, "{}", self.client.send(method, path, &serde_json::to_vec(body)?)?)?)
    }

    fn list(self, path: &str, filters: &[(&str, Option<String>)]) -> Result<()> {
        self.client.list(path, filters, |item: Box<RawValue>| Ok(writeln!(self.out, "{item}")?))
    }
}
