//! POSTs the events that someone should hear of at once, in order.

use std::{collections::BTreeSet, sync::Arc};

use alpine_privacy::unix_time;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{
    Outlet,
    http::{Endpoint, Reception},
};
use crate::{
    edge::Edge,
    fleet::Fleet,
    store::{Document, Entry, Event},
};

const KINDS: [&str; 3] = ["halted", "privacy-miss", "conflict"];
/// An event that still fails this many seconds after it happened is given up.
const PATIENCE: u64 = 86_400;
/// How late an event can show up, in seconds. Replicas commit them out of order, and by their own clocks.
const LATENESS: u64 = 600;
const BATCH: usize = 100;

pub struct Webhook(Endpoint);

/// What a webhook has been sent: all events before the time `since`, and of the later ones those in `done`.
#[derive(Serialize, Deserialize)]
struct Bookmark {
    since: u64,
    /// Each one's time and id.
    done: BTreeSet<(u64, i64)>,
}

impl Document for Bookmark {
    const KIND: &'static str = "webhook";
}

#[derive(Serialize)]
struct Notice<'a> {
    #[serde(flatten)]
    entry: &'a Entry,
    /// What Slack and Mattermost show.
    text: String,
}

impl Webhook {
    /// A new URL gets the events from now on.
    pub fn new(url: &str, fleet: &Fleet) -> Result<Self> {
        let endpoint = Endpoint::new(url).context("a webhook cannot be used")?;
        fleet.store.note(|session| match session.get::<Bookmark>(endpoint.key())? {
            Some(_) => Ok(()),
            None => session.put(endpoint.key(), &Bookmark::from_now()),
        })?;
        Ok(Self(endpoint))
    }

    fn send(&self, entry: &Entry) -> Result<Reception> {
        let Event { time, group, kind, message, .. } = &entry.event;
        // A message may quote a terminal, which must not be able to call on a whole channel.
        let message =
            message.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}");
        let notice = Notice { entry, text: format!("ALPINE, group {group}, {kind}: {message}") };
        match self.0.post("application/json", &serde_json::to_vec(&notice)?) {
            Err(error) if unix_time() > time + PATIENCE => Ok(Reception::Rejected(format!("{error:#}"))),
            outcome => outcome,
        }
    }
}

impl Outlet for Webhook {
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()> {
        let store = &edge.fleet.store;
        let key = self.0.key();
        let mut bookmark = store.view(|session| session.get(key))?.unwrap_or_else(Bookmark::from_now);
        let limit = (bookmark.done.len() + BATCH) as u32;
        let mut waiting = Vec::new();
        for kind in KINDS {
            waiting.extend(store.view(|session| session.entries_since(kind, bookmark.since, limit))?);
        }
        let place = |entry: &Entry| (entry.event.time, entry.event.id);
        waiting.retain(|entry| !bookmark.done.contains(&place(entry)));
        waiting.sort_by_key(place);

        for entry in waiting.iter().take(BATCH).take_while(|_| edge.leads() && !edge.is_stopping()) {
            let reception = self.send(entry)?;
            bookmark.since = bookmark.since.max(entry.event.time.min(unix_time()).saturating_sub(LATENESS));
            bookmark.done.insert(place(entry));
            bookmark.done.retain(|&(time, _)| time >= bookmark.since);
            store.note(|session| {
                if let Reception::Rejected(cause) = reception {
                    session.log(
                        None,
                        "undelivered",
                        format_args!("event {} is given up: {cause}", entry.event.id),
                    )?;
                }
                session.put(key, &bookmark)
            })?;
        }
        Ok(())
    }
}

impl Bookmark {
    fn from_now() -> Self {
        Self { since: unix_time(), done: BTreeSet::new() }
    }
}
