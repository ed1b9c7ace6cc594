//! POSTs the events that someone should hear of at once, in order.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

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

const KINDS: &str = "halted,privacy-miss,conflict";
/// Once nothing could be sent for so long, each event that fails is given up.
const PATIENCE: Duration = Duration::from_secs(86_400);
/// How late an event can show up, since replicas commit them out of order.
const LATENESS: Duration = Duration::from_secs(600);
const BATCH: usize = 100;

pub(super) struct Webhook {
    endpoint: Endpoint,
    failing_since: Option<Instant>,
    /// The ids of the events that were sent lately, and when.
    recent: VecDeque<(Instant, i64)>,
}

/// What a webhook has been sent: all events up to the id `after`, and of the later ones those in `done`. No clock has a say.
#[derive(Serialize, Deserialize)]
struct Bookmark {
    after: Option<i64>,
    /// Release 0.2 kept this time instead.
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
        let known = fleet.queries.get::<Bookmark>(endpoint.key())?;
        if known.as_ref().is_none_or(|known| known.after.is_none()) {
            let Bookmark { since, done, .. } =
                known.unwrap_or(Bookmark { after: None, since: i64::MAX as u64, done: BTreeSet::new() });
            let bookmark = Bookmark { after: Some(fleet.journal.last_before(since)?), since: 0, done };
            fleet.journal.keep_place(&Act::now(), endpoint.key(), &bookmark, None)?;
        }
        Ok(Self { endpoint, failing_since: None, recent: VecDeque::new() })
    }

    fn send(&mut self, event: &Event) -> Result<Reception> {
        let Event { group, kind, message, .. } = event;
        // A message may quote a terminal, which must not be able to call on a whole channel.
        let message =
            message.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}");
        let notice = Notice { event, text: format!("ALPINE, group {group}, {kind}: {message}") };
        let outcome = self.endpoint.post("application/json", &serde_json::to_vec(&notice)?);
        self.failing_since = outcome.is_err().then(|| self.failing_since.unwrap_or_else(Instant::now));
        match outcome {
            Err(error) if self.failing_since.is_some_and(|since| since.elapsed() > PATIENCE) => {
                Ok(Reception::Rejected(format!("{error:#}")))
            }
            outcome => outcome,
        }
    }
}

impl Outlet for Webhook {
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()> {
        let fleet = &edge.fleet;
        let key = self.endpoint.key();
        let mut bookmark: Bookmark =
            fleet.queries.get(key)?.context("the webhook's place is lost; restart the edge")?;
        let mut after = bookmark.after.unwrap_or(0);
        let mut waiting = fleet.journal.events_after(KINDS, after, (bookmark.done.len() + BATCH) as u32)?;
        let place = |event: &Event| (event.time, event.id);
        waiting.retain(|event| !bookmark.done.contains(&place(event)));

        for event in waiting.iter().take(BATCH).take_while(|_| edge.leads() && !edge.is_stopping()) {
            let reception = self.send(event)?;
            self.recent.push_back((Instant::now(), event.id));
            while let Some((_, id)) = self.recent.pop_front_if(|(sent, _)| sent.elapsed() > LATENESS) {
                after = after.max(id);
            }
            bookmark.after = Some(after);
            bookmark.done.insert(place(event));
            bookmark.done.retain(|&(_, id)| id > after);
            let undelivered = match reception {
                Reception::Rejected(cause) => Some(format!("event {} is given up: {cause}", event.id)),
                Reception::Taken => None,
            };
            fleet.journal.keep_place(&Act::now(), key, &bookmark, undelivered)?;
        }
        Ok(())
    }

    fn is_taken(&self) -> bool {
        self.endpoint.took_the_last
    }
}
