//! Every terminal's health at one moment, and each group's sums. It reads the whole roster.

use std::collections::BTreeMap;

use alpine_protocol::{Failure, Name};
use anyhow::Result;
use serde::Serialize;
use utoipa::ToSchema;

use super::Queries;
use crate::internal::{
    fleet::{
        health::{self, State},
        view::View,
    },
    records::Terminal,
};

/// The terminals at one moment.
pub struct Census {
    /// When it was taken, in seconds since 1970.
    pub time: u64,
    /// The sums of each group that has terminals.
    pub groups: BTreeMap<Name, Totals>,
    /// Each terminal, by name.
    pub terminals: Vec<Counted>,
}

/// What a census keeps of one terminal.
pub struct Counted {
    pub name: Name,
    pub state: State,
    /// Whether it has been heard from, and has no budget.
    pub lacks_budget: bool,
}

/// A group's terminals in sum.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
pub struct Totals {
    /// How many there are.
    pub terminals: usize,
    /// Those that are connected, and have not missed two heartbeats.
    pub online: usize,
    /// How many are in each state of health.
    pub health: BTreeMap<State, usize>,
    /// Those that have been heard from, and have no budget.
    pub without_budget: usize,
    /// Those that have had a fault since they started, or gave up the current release.
    pub faulty: usize,
    /// Reports stored.
    pub reports: u64,
    /// The mean ε of each terminal's last report.
    pub epsilon: Option<f64>,
    /// How many run each release.
    pub releases: BTreeMap<u32, usize>,
    /// How many have each budget.
    pub budgets: BTreeMap<String, usize>,
    #[serde(skip)]
    reporters: u32,
}

impl Queries {
    pub fn census(&self, time: u64) -> Result<Census> {
        let view = self.replica.view();
        let mut groups = BTreeMap::<Name, Totals>::new();
        let mut terminals = self.each_terminal(None, |terminal| {
            let state = health::of(&terminal, &view, time).state;
            groups.entry(terminal.group.clone()).or_default().add(&terminal, state, &view, time);
            Counted { state, lacks_budget: terminal.lacks_budget(), name: terminal.name }
        })?;
        terminals.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(Census { time, groups, terminals })
    }
}

impl Totals {
    fn add(&mut self, terminal: &Terminal, state: State, view: &View, now: u64) {
        let is_current = |failure: &Failure| {
            let wanted = view.groups.get(&terminal.group);
            wanted.is_some_and(|wanted| [wanted.group.live, wanted.group.trial].contains(&failure.release))
        };
        self.terminals += 1;
        self.online += usize::from(health::is_present(terminal, now));
        *self.health.entry(state).or_default() += 1;
        self.without_budget += usize::from(terminal.lacks_budget());
        self.faulty += usize::from(
            terminal.status.faults > 0 || terminal.status.failure.as_ref().is_some_and(is_current),
        );
        self.reports += terminal.progress.reports;
        *self.releases.entry(terminal.status.release).or_default() += 1;
        if let Some(budget) = terminal.status.pacing.and_then(|pacing| pacing.budget) {
            *self.budgets.entry(budget.to_string()).or_default() += 1;
        }
        if let Some(epsilon) = terminal.epsilon() {
            self.reporters += 1;
            let mean = self.epsilon.get_or_insert(epsilon);
            *mean += (epsilon - *mean) / f64::from(self.reporters);
        }
    }
}
