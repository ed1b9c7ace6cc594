//! What the operator can ask of a fleet: enrol terminals, launch tasks, release components, and
//! change whom they trust. Each operation is one transaction; the server carries it to the terminals.

mod components;
mod estimates;
mod groups;
mod keyring;
mod releases;
mod rollout;
mod tasks;
mod view;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_protocol::{Enrolment, Name, PublicKey};
use alpine_runtime::sandbox::{Limits, Sandbox};
use anyhow::Result;
pub use components::{Author, ComponentRecord};
pub use estimates::Window;
pub use groups::Group;
pub use keyring::Delegation;
pub use releases::{NewRelease, Release, Rollout, Stage};
use serde::{Deserialize, Serialize};
pub use tasks::{NewPacedTask, NewTask, PacedTaskRecord, TaskRecord};
use utoipa::ToSchema;
pub use view::{Lack, View, Wanted};

use crate::{
    refusal::{OrMissing, check_text, require},
    store::{Session, Store},
};

const MAX_ENROLMENTS: usize = 20_000;

/// An edge's store and keys, and the operations on them. Its methods block.
pub struct Fleet {
    /// The database.
    pub store: Store,
    /// The folder with the keys and the token.
    pub data: PathBuf,
    sandbox: Sandbox,
    /// The broker's URL, as terminals reach it.
    broker: String,
    view: Mutex<Arc<View>>,
    builtin_policies: Mutex<Vec<ComponentRecord>>,
}

/// A request to enrol terminals.
#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewTerminals {
    /// Their names: up to 24 letters, digits, `-` and `_`
    #[arg(required = true)]
    pub names: Vec<Name>,
    /// Their group
    #[arg(long, default_value = "default")]
    #[serde(default = "Name::default_group")]
    pub group: Name,
    /// A description for people
    #[arg(long, default_value = "")]
    #[serde(default)]
    pub label: String,
}

/// How a terminal joins.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Invitation {
    /// The terminal.
    pub name: Name,
    /// Its join token.
    pub token: String,
    /// The command to run on it.
    pub command: String,
}

impl Fleet {
    /// Opens a fleet. At the first start it makes a release key, and unless `root` is given, a root
    /// key that delegates to it.
    pub fn open(store: Store, data: &Path, broker: String, root: Option<PublicKey>) -> Result<Self> {
        let sandbox = Sandbox::new(Limits::default(), Some(data.join("cache")))?;
        let fleet = Self {
            store,
            data: data.into(),
            sandbox,
            broker,
            view: Mutex::default(),
            builtin_policies: Mutex::default(),
        };
        fleet.establish_trust(root)?;
        Ok(fleet)
    }

    /// What terminals should have, as of the last [`Self::refresh`].
    pub fn view(&self) -> Arc<View> {
        self.view.locked().clone()
    }

    /// Catches up with changes, this replica's or another's.
    pub fn refresh(&self) -> Result<()> {
        let known = self.view().generation;
        if self.store.view(|session| session.generation())? != known {
            let fresh = self.store.view(|session| View::load(session, self))?;
            let mut view = self.view.locked();
            if fresh.generation > view.generation {
                *view = Arc::new(fresh);
            }
        }
        Ok(())
    }

    /// Puts terminals on the roster. Enrolling one again gives it a new token and keeps its reports.
    pub fn enrol(&self, NewTerminals { names, group, label }: &NewTerminals) -> Result<Vec<Invitation>> {
        require!(
            (1..=MAX_ENROLMENTS).contains(&names.len()),
            "enrol 1 to {MAX_ENROLMENTS} terminals at a time"
        );
        check_text("the label", label)?;
        self.change(|session| {
            let trust = Delegation::current(session)?.trust;
            require!(
                trust.version > 0,
                "the root key has delegated nothing yet; see `alpine-edge trust show`"
            );
            Group::load(session, group)?.save(session)?;
            let mut invite = |name: &Name| {
                let first_seq = session.enrol(name, group, label)?;
                let terminal = name.clone();
                let group = group.clone();
                let broker = self.broker.clone();
                let token =
                    Enrolment { terminal, group, broker, root: trust.root, trust: trust.version, first_seq }
                        .to_string();
                Ok(Invitation { name: name.clone(), command: format!("alpine-host join {token}"), token })
            };
            names.iter().map(&mut invite).collect()
        })
    }

    /// Takes a terminal off the roster. Its stored reports stay, and new ones are dropped.
    pub fn retire(&self, name: &Name) -> Result<()> {
        self.change(|session| {
            session.retire(name)?.then_some(()).or_missing(format_args!("terminal `{name}`"))?;
            session.log(None, "retired", format_args!("the terminal `{name}` is retired"))
        })
    }

    pub(crate) fn change<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        let value = self.store.change(work)?;
        self.refresh().map(|()| value)
    }
}
