//! What can be asked of a fleet, in parts that each have one job.
//!
//! Each operation is one transaction, and is given an [`Act`]: the time, and the token that asks. No part
//! reads a clock, and nothing outside this module reaches the store. The `service` carries the results to
//! the terminals.

mod change;
mod components;
mod departures;
pub mod health;
pub(crate) mod intake;
mod journal;
mod keyring;
mod numbering;
pub mod publications;
pub mod queries;
pub mod releases;
mod replica;
mod restores;
pub mod roster;
pub mod sums;
pub mod tags;
pub mod tasks;
#[cfg(test)]
mod tests;
pub mod tokens;
mod view;
pub mod watches;

use std::{path::PathBuf, sync::Arc};

use alpine_protocol::PublicKey;
use anyhow::Result;

pub use self::{
    components::{Components, Examination},
    intake::{Arrival, Fate, Intake, Statement},
    journal::Journal,
    keyring::Keyring,
    replica::Replica,
    restores::Restores,
    view::{Lack, View, Wanted},
};
use self::{
    departures::Departures, publications::Publications, queries::Queries, releases::Releases, roster::Roster,
    sums::Sums, tags::Tagger, tasks::Tasks, tokens::Tokens, watches::Watches,
};
use crate::internal::{records::Act, store::Store};

/// An edge's store and keys, and the operations on them. They block.
pub struct Fleet {
    pub replica: Arc<Replica>,
    pub roster: Roster,
    pub departures: Departures,
    pub publications: Publications,
    pub tasks: Tasks,
    pub sums: Sums,
    pub tags: Tagger,
    pub releases: Releases,
    pub queries: Queries,
    pub components: Arc<Components>,
    pub watches: Watches,
    pub intake: Intake,
    pub keyring: Keyring,
    pub tokens: Tokens,
    pub restores: Restores,
    pub journal: Journal,
}

/// What a fleet needs besides its store.
#[derive(Default)]
pub struct Setup {
    /// The folder with the keys and the token.
    pub data: PathBuf,
    /// The broker's URL, as terminals reach it.
    pub broker: String,
    /// The broker's certificate authority, as PEM, if the edge runs that and keeps its passwords.
    pub broker_authority: Option<String>,
    /// Whether devices without a key are refused altogether.
    pub requires_keys: bool,
    /// The root key to pin at the first start. Without it, one is made.
    pub root: Option<PublicKey>,
}

impl Fleet {
    pub fn open(store: Arc<Store>, setup: Setup, act: &Act) -> Result<Self> {
        let Setup { data, broker, broker_authority, requires_keys, root } = setup;
        let replica = Arc::new(Replica::new(store, data));
        let components = Arc::new(Components::new(replica.clone())?);
        let keyring = Keyring::open(replica.clone(), root, act)?;
        replica.doubt_every_terminal(act)?;
        Ok(Self {
            roster: Roster { replica: replica.clone(), broker, broker_authority },
            departures: Departures(replica.clone()),
            publications: Publications(Queries { replica: replica.clone(), components: components.clone() }),
            tasks: Tasks(replica.clone()),
            sums: Sums(replica.clone()),
            tags: Tagger(replica.clone()),
            releases: Releases { replica: replica.clone(), components: components.clone() },
            queries: Queries { replica: replica.clone(), components: components.clone() },
            restores: Restores { replica: replica.clone(), components: components.clone() },
            watches: Watches(replica.clone()),
            intake: Intake { replica: replica.clone(), requires_keys },
            tokens: Tokens(replica.clone()),
            journal: Journal(replica.clone()),
            keyring,
            components,
            replica,
        })
    }

    /// What terminals should have, as of the last change or refresh.
    pub fn view(&self) -> Arc<View> {
        self.replica.view()
    }
}
