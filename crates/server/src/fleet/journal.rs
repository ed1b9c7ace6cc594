//! The log of events, and the notes in which outlets keep their places.

use std::{collections::BTreeMap, fmt::Display, sync::Arc};

use alpine_protocol::Name;
use anyhow::Result;

use super::replica::Replica;
use crate::internal::{
    records::{Act, Event, EventFilter},
    store::Document,
};

pub struct Journal(pub(super) Arc<Replica>);

impl Journal {
    /// Records an event that comes with no change.
    pub fn log(&self, act: &Act, group: Option<&Name>, kind: &str, message: impl Display) -> Result<()> {
        self.0.note(act, |change| change.log(group, kind, message))
    }

    /// Up to `limit` events that pass a filter and are older than event `before`, newest first.
    pub fn events(&self, filter: &EventFilter, before: i64, limit: u32) -> Result<Vec<Event>> {
        self.0.read(|session| session.events(filter, before, limit))
    }

    /// The first `limit` events after the id `after` that are of these kinds, which commas separate.
    pub fn events_after(&self, kinds: &str, after: i64, limit: u32) -> Result<Vec<Event>> {
        self.0.read(|session| session.events_after(kinds, after, limit))
    }

    /// The id of the last event from before `time`; 0 if there is none.
    pub fn last_before(&self, time: u64) -> Result<i64> {
        self.0.read(|session| session.last_event_before(time))
    }

    /// When each group last had an event of `kind`.
    pub fn last_times(&self, kind: &str) -> Result<BTreeMap<String, u64>> {
        self.0.read(|session| session.last_times(kind))
    }

    /// Stores an outlet's place, and with it the event of something `undelivered` on the way there.
    pub fn keep_place(
        &self,
        act: &Act,
        key: impl Display,
        place: &impl Document,
        undelivered: Option<String>,
    ) -> Result<()> {
        self.0.note(act, |change| {
            undelivered.into_iter().try_for_each(|message| change.log(None, "undelivered", message))?;
            change.put(key, place)
        })
    }
}
