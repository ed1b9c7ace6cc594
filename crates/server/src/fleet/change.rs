//! A transaction, with the act that it is for.

use std::{
    fmt::Display,
    ops::{Deref, DerefMut},
};

use alpine_protocol::Name;
use anyhow::Result;

use crate::internal::{
    records::{Act, Group},
    store::Session,
};

/// A session in a transaction, which logs its events under its act.
pub(super) struct Change<'a> {
    pub session: &'a mut Session,
    pub act: &'a Act,
}

impl Change<'_> {
    /// Records an event, in the store and in the log.
    pub(super) fn log(&mut self, group: Option<&Name>, kind: &str, message: impl Display) -> Result<()> {
        self.session.add_event(self.act, group, kind, message.to_string())
    }

    /// The group called `name`, which is empty if it is new.
    pub(super) fn group(&mut self, name: &Name) -> Result<Group> {
        Ok(self.get(name)?.unwrap_or_else(|| Group::empty(name)))
    }

    pub(super) fn save_group(&mut self, group: &Group) -> Result<()> {
        if group.name != Name::default_group() && self.get::<Group>(&group.name)?.is_none() {
            let others = self.all()?;
            self.log(Some(&group.name), "group", Group::is_new(&group.name, &others))?;
        }
        self.put(&group.name, group)
    }
}

impl Deref for Change<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        self.session
    }
}

impl DerefMut for Change<'_> {
    fn deref_mut(&mut self) -> &mut Session {
        self.session
    }
}
