//! What the operator can ask of a fleet: enrol terminals, launch tasks, release components, and
//! change whom they trust. Each operation is one transaction; the server carries it to the terminals.

mod census;
mod components;
mod estimates;
mod groups;
mod health;
mod keyring;
mod releases;
mod restores;
mod rollout;
mod roster;
mod tasks;
mod tokens;
mod verdicts;
mod view;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_protocol::PublicKey;
use alpine_runtime::sandbox::{Limits, Sandbox};
use anyhow::Result;
pub use census::{Census, Counted, Totals};
pub use components::{Author, ComponentRecord, Examination};
pub use estimates::{Latest, Window};
pub use groups::Group;
pub use health::{Health, State};
pub use keyring::Delegation;
pub use releases::{GuardedRelease, NewRelease, Release, Rollout, Stage};
pub use roster::{Amendment, Enrolling, Invitation, NewTerminals};
pub use tasks::{NewPacedTask, NewTask, PacedTaskRecord, TaskRecord};
pub use tokens::{Caller, NewToken, Role, TokenRecord};
pub use view::{Lack, View, Wanted};

use crate::store::{Rules, Session, Store};

/// An edge's store and keys, and the operations on them. Its methods block.
pub struct Fleet {
    /// The database.
    pub store: Store,
    /// The folder with the keys and the token.
    pub data: PathBuf,
    /// Whether devices without a key are refused altogether.
    pub(crate) requires_keys: bool,
    /// The certificate authority of the broker, as PEM, if the edge runs that and keeps its passwords.
    pub(crate) broker_authority: Option<String>,
    sandbox: Sandbox,
    /// The broker's URL, as terminals reach it.
    broker: String,
    view: Mutex<Arc<View>>,
    builtin_policies: Mutex<Vec<ComponentRecord>>,
}

impl Fleet {
    /// Opens a fleet. At the first start it makes a release key, and unless `root` is given, a root
    /// key that delegates to it.
    pub fn open(store: Store, data: &Path, broker: String, root: Option<PublicKey>) -> Result<Self> {
        let sandbox = Sandbox::new(Limits::default(), Some(data.join("cache")))?;
        let fleet = Self {
            store,
            data: data.into(),
            requires_keys: false,
            broker_authority: None,
            sandbox,
            broker,
            view: Mutex::default(),
            builtin_policies: Mutex::default(),
        };
        fleet.establish_trust(root)?;
        fleet.change(restores::doubt_every_terminal)?;
        Ok(fleet)
    }

    /// What terminals should have, as of the last [`Self::refresh`].
    pub fn view(&self) -> Arc<View> {
        self.view.locked().clone()
    }

    /// Catches up with changes, this replica's or another's.
    pub fn refresh(&self) -> Result<()> {
        let known = self.view().generation;
        let generation = self.store.view(|session| session.generation())?;
        if generation < known {
            // Any change deals with a database that has gone back.
            self.commit(|_| Ok(()))?;
        }
        if generation != known {
            let fresh = self.store.view(|session| View::load(session, self))?;
            let mut view = self.view.locked();
            if fresh.generation > view.generation {
                *view = Arc::new(fresh);
            }
        }
        Ok(())
    }

    /// What decides now whom the edge hears.
    pub fn rules(&self) -> Rules {
        Rules { now: alpine_privacy::unix_time(), requires_keys: self.requires_keys }
    }

    /// Makes a change, and brings the view up to date.
    pub(crate) fn change<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        let value = self.commit(work)?;
        self.refresh().map(|()| value)
    }

    /// Makes a change. If the database was restored since the view was loaded, it first doubts every
    /// terminal: the change would raise the generation and so hide the restore, and may reuse a lost number.
    fn commit<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        let known = self.view().generation;
        self.store.change(|session| {
            let before = session.generation()? - 1;
            if before < known {
                tracing::warn!("the database has gone back to an earlier state while the edge ran");
                // Past every generation that any replica's view may have.
                session.skip_generations(known + (1 << 20))?;
                restores::doubt_every_terminal(session)?;
            }
            work(session)
        })
    }
}
