//! Questions about a fleet. None of them changes what terminals are sent.

mod census;
mod estimates;
mod gathering;
mod maps;
mod method;
mod reports;
mod selection;
mod sieve;
mod sums;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Display,
    sync::Arc,
};

use alpine_protocol::{Epsilon, Name, internal::Task};
use anyhow::Result;

pub use self::{
    census::{Census, Counted, Totals},
    estimates::Latest,
    reports::Drawn,
    selection::Selection,
};
use super::{components::Components, replica::Replica};
use crate::internal::{
    records::{Exclusions, StoredReport, Terminal, TerminalId},
    refusal::OrMissing,
    store::Document,
};

pub struct Queries {
    pub(super) replica: Arc<Replica>,
    pub(super) components: Arc<Components>,
}

impl Queries {
    /// One task, release, group or other document.
    pub fn get<D: Document>(&self, id: impl Display) -> Result<Option<D>> {
        self.replica.read(|session| session.get(id))
    }

    /// Up to `limit` documents of a kind, in the order of their keys, after the key `after`.
    pub fn list<D: Document>(&self, after: Option<&str>, limit: u32) -> Result<Vec<D>> {
        self.replica.read(|session| session.list(after, limit))
    }

    /// Up to `limit` documents of a kind, in falling order of their keys, before the key `before`.
    pub fn list_back<D: Document>(&self, before: Option<&str>, limit: u32) -> Result<Vec<D>> {
        self.replica.read(|session| session.list_back(before, limit))
    }

    /// The terminals that a task's estimates leave out.
    pub fn exclusions(&self, id: u32) -> Result<Exclusions> {
        self.get::<Task>(id)?.or_missing(format_args!("task {id}"))?;
        Ok(self.get(id)?.unwrap_or_default())
    }

    pub fn terminal(&self, name: &Name) -> Result<Option<Terminal>> {
        self.replica.read(|session| session.terminal(name))
    }

    /// Up to `limit` terminals after the name `after`: those in `group`, if one is given, whose name
    /// or label contains `text`.
    pub fn terminals(
        &self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Terminal>> {
        self.replica.read(|session| session.terminals(group, text, after, limit))
    }

    /// The names of all that [`Self::terminals`] finds.
    pub fn names(&self, group: Option<&Name>, text: &str) -> Result<HashSet<Name>> {
        self.replica.read(|session| session.names(group, text))
    }

    /// What `keep` takes from every terminal, or from every one in `group`.
    pub fn each_terminal<T>(&self, group: Option<&Name>, keep: impl FnMut(Terminal) -> T) -> Result<Vec<T>> {
        self.replica.read(|session| session.each_terminal(group, keep))
    }

    /// The next terminals in the order of their keys, and where to go on from if there may be more.
    pub fn page_of_terminals(&self, after: TerminalId) -> Result<(Vec<Terminal>, Option<TerminalId>)> {
        self.replica.read(|session| session.page_of_terminals(after))
    }

    /// Up to `limit` reports after the one with the id `after`, each with its terminal's name.
    pub fn reports(&self, after: i64, limit: u32) -> Result<Vec<(Name, StoredReport)>> {
        self.replica.read(|session| session.reports(after, limit))
    }

    /// The ε of the values that a terminal has reported, for each UTC day from `from` on that has any.
    pub fn spending(&self, name: &Name, from: u64) -> Result<BTreeMap<u64, f64>> {
        let id = self.replica.view().roster.get(name).or_missing(format_args!("terminal `{name}`"))?.id;
        let tasks: Vec<u32> = self.list::<Task>(None, u32::MAX)?.iter().map(|task| task.id).collect();
        self.replica.store.count()?;
        self.replica.store.spending(id, &tasks, from)
    }

    /// How many of a task's reports had each ε, since it began.
    pub fn usage(&self, task: u32) -> Result<BTreeMap<Epsilon, u64>> {
        self.replica.store.count()?;
        self.replica.store.usage(task)
    }

    /// The id of the last counted report, and each task and hour that those after `after` count under.
    pub fn hours_touched(&self, after: Option<u64>) -> Result<(u64, BTreeSet<(u32, u64)>)> {
        let last = self.replica.store.last_counted()?;
        Ok((last, self.replica.store.hours_touched(after, last)?))
    }
}
