//! What the parts of a fleet share: the store, the data folder, and this replica's view of the store.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_protocol::{PublicKey, SecretKey};
use anyhow::Result;

use super::{change::Change, numbering, view::View};
use crate::internal::{
    records::Act,
    store::{Leadership, Session, Store},
};

/// One edge's hold on a store that others may share.
pub struct Replica {
    pub(super) store: Arc<Store>,
    pub(super) data: PathBuf,
    view: Mutex<Arc<View>>,
}

impl Replica {
    pub(super) fn new(store: Arc<Store>, data: PathBuf) -> Self {
        Self { store, data, view: Mutex::default() }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.locked().clone()
    }

    /// Catches up with changes, this replica's or another's.
    pub fn refresh(&self, act: &Act) -> Result<()> {
        let known = self.view();
        let generation = self.read(Session::generation)?;
        if generation < known.generation {
            // Any change deals with a database that has gone back.
            self.commit(act, |_| Ok(()))?;
        }
        if generation != known.generation {
            let fresh = self.read(|session| known.next(session, |public| self.release_key(public)))?;
            let mut view = self.view.locked();
            if fresh.generation > view.generation {
                *view = Arc::new(fresh);
            }
        }
        Ok(())
    }

    /// Whether other replicas may share the store.
    pub fn has_peers(&self) -> bool {
        self.store.is_shared()
    }

    /// Whether this replica leads, taking the lead if it is free.
    pub fn bid(&self, leadership: &mut Leadership) -> Result<bool> {
        leadership.bid(&self.store)
    }

    /// Does `work` while no other replica makes a change.
    pub fn exclusively<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.store.change(|_| work())
    }

    /// Release 0.2 handed its store out.
    #[deprecated]
    pub(crate) fn store_for_compat(&self) -> Arc<Store> {
        self.store.clone()
    }

    pub(super) fn read<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        self.store.read(work)
    }

    /// Writes what no view holds.
    pub(super) fn note<T>(&self, act: &Act, work: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        self.store.note(|session| work(&mut Change { session, act }))
    }

    /// Makes a change, and brings the view up to date.
    pub(super) fn change<T>(&self, act: &Act, work: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let value = self.commit(act, work)?;
        self.refresh(act).map(|()| value)
    }

    /// Makes a change. If the database was restored since the view was loaded, it first doubts every
    /// terminal: the change would raise the generation and so hide the restore, and may reuse a lost number.
    pub(super) fn commit<T>(&self, act: &Act, work: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let known = self.view().generation;
        self.store.change(|session| {
            let change = &mut Change { session, act };
            if change.generation()? <= known {
                tracing::warn!("the database has gone back to an earlier state while the edge ran");
                // Past every generation that any replica's view may have.
                change.skip_generations(known + (1 << 20))?;
                numbering::doubt_every_terminal(change)?;
            }
            work(change)
        })
    }

    /// Any start may follow a restore.
    pub(super) fn doubt_every_terminal(&self, act: &Act) -> Result<()> {
        self.change(act, numbering::doubt_every_terminal)
    }

    pub(super) fn key_file(&self, public: &PublicKey) -> PathBuf {
        self.data.join("keys").join(format!("{public}.key"))
    }

    pub(super) fn release_key(&self, public: &PublicKey) -> Result<SecretKey> {
        alpine_files::read_secret_key(&self.key_file(public))
    }
}
