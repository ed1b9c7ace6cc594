//! POSTs the events that someone should hear of at once, in order.

use std::{collections::BTreeSet, sync::Arc};

use alpine_privacy::unix_time;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{
    Outlet,
    http::{Endpoint, Reception},
};
use crate::internal::{
    edge::Edge,
    fleet::Fleet,
    records::{Act, Event},
    store::Document,
};

const KINDS: [&str; 3] = ["halted", "privacy-miss", "conflict"];
/// An event that still fails this many seconds after it happened is given up.
const PATIENCE: u64 = 86_400;
/// How late an event can show up, in seconds. Replicas commit them out of order, and by their own clocks.
const LATENESS: u64 = 600;
const BATCH: usize = 100;

pub(super) struct Webhook(Endpoint);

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
    event: &'a Event,
    /// What Slack and Mattermost show.
    text: String,
}

impl Webhook {
    /// A new URL gets the events from now on.
    pub(super) fn new(url: &str, fleet: &Fleet) -> Result<Self> {
        let endpoint = Endpoint::new(url).context("a webhook cannot be used")?;
        if fleet.queries.get::<Bookmark>(endpoint.key())?.is_none() {
            fleet.journal.keep_place(&Act::now(), endpoint.key(), &Bookmark::from_now(), None)?;
        }
        Ok(Self(endpoint))
    }

    fn send(&self, event: &Event) -> Result<Reception> {
        let Event { time, group, kind, message, .. } = event;
        // A message may quote a terminal, which must not be able to call on a whole channel.
        let message =
            message.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}");
        let notice = Notice { event, text: format!("ALPINE, group {group}, {kind}: {message}") };
        match self.0.post("application/json", &serde_json::to_vec(&notice)?) {
            Err(error) if unix_time() > time + PATIENCE => Ok(Reception::Rejected(format!("{error:#}"))),
            outcome => outcome,
        }
    }
}

impl Outlet for Webhook {
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()> {
        let fleet = &edge.fleet;
        let key = self.0.key();
        let mut bookmark = fleet.queries.get(key)?.unwrap_or_else(Bookmark::from_now);
        let limit = (bookmark.done.len() + BATCH) as u32;
        let mut waiting = Vec::new();
        for kind in KINDS {
            waiting.extend(fleet.journal.events_since(kind, bookmark.since, limit)?);
        }
        let place = |event: &Event| (event.time, event.id);
        waiting.retain(|event| !bookmark.done.contains(&place(event)));
        waiting.sort_by_key(place);

        for event in waiting.iter().take(BATCH).take_while(|_| edge.leads() && !edge.is_stopping()) {
            let reception = self.send(event)?;
            bookmark.since = bookmark.since.max(event.time.min(unix_time()).saturating_sub(LATENESS));
            bookmark.done.insert(place(event));
            bookmark.done.retain(|&(time, _)| time >= bookmark.since);
            let undelivered = match reception {
                Reception::Rejected(cause) => Some(format!("event {} is given up: {cause}", event.id)),
                Reception::Taken => None,
            };
            fleet.journal.keep_place(&Act::now(), key, &bookmark, undelivered)?;
        }
        Ok(())
    }
}

impl Bookmark {
    fn from_now() -> Self {
        Self { since: unix_time(), done: BTreeSet::new() }
    }
}
