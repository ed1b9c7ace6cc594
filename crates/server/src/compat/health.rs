//! Health, from before an owner could pause a terminal. One that is paused counts as stopped.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{collections::BTreeMap, fmt};

use alpine_protocol::Name;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::rows::Dossier;
use crate::internal::fleet::{health, queries};

macro_rules! states {
    ($($name:ident),+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
        #[serde(rename_all = "kebab-case")]
        pub enum State {
            $($name),+
        }

        impl From<health::State> for State {
            fn from(state: health::State) -> Self {
                match state {
                    $(health::State::$name => Self::$name,)+
                    health::State::Paused => Self::Stopped,
                }
            }
        }
    };
}

states!(
    Conflict,
    New,
    Stopped,
    Offline,
    OutOfStep,
    BrokerRefuses,
    SpoolFull,
    NoFields,
    DeadSensor,
    Faulty,
    Silent,
    Ok
);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Health {
    pub state: State,
    pub reason: String,
}

pub struct Census {
    pub time: u64,
    pub groups: BTreeMap<Name, Totals>,
    pub terminals: Vec<Counted>,
}

pub struct Counted {
    pub name: Name,
    pub state: State,
    pub lacks_budget: bool,
}

#[derive(Debug, Clone, Default, Serialize, ToSchema)]
pub struct Totals {
    pub terminals: usize,
    pub online: usize,
    pub health: BTreeMap<State, usize>,
    pub without_budget: usize,
    pub faulty: usize,
    pub reports: u64,
    pub epsilon: Option<f64>,
    pub releases: BTreeMap<u32, usize>,
    pub budgets: BTreeMap<String, usize>,
}

impl State {
    pub fn is_present(dossier: &Dossier, now: u64) -> bool {
        health::is_present(&dossier.into(), now)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Health {
    pub(super) fn of(health::Health { state, reason }: health::Health) -> Self {
        Self { state: state.into(), reason }
    }
}

impl Census {
    pub(super) fn of(census: &queries::Census) -> Self {
        let counted = |one: &queries::Counted| Counted {
            name: one.name.clone(),
            state: one.state.into(),
            lacks_budget: one.lacks_budget,
        };
        Self {
            time: census.time,
            groups: census
                .groups
                .iter()
                .map(|(name, totals)| (name.clone(), Totals::of(totals.clone())))
                .collect(),
            terminals: census.terminals.iter().map(counted).collect(),
        }
    }
}

impl Totals {
    fn of(totals: queries::Totals) -> Self {
        let queries::Totals {
            terminals,
            online,
            without_budget,
            faulty,
            reports,
            epsilon,
            releases,
            budgets,
            ..
        } = totals;
        let mut health = BTreeMap::new();
        totals
            .health
            .into_iter()
            .for_each(|(state, count)| *health.entry(state.into()).or_default() += count);
        Self { terminals, online, health, without_budget, faulty, reports, epsilon, releases, budgets }
    }
}
