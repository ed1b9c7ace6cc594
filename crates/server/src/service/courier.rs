//! Everything that goes down to terminals. A terminal's status says what it has; the courier sends
//! what it lacks, and again, ever more rarely, until a status says otherwise.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use alpine_diagnostics::{Throttle, printable};
use alpine_mqtt::Event;
use alpine_privacy::unix_time;
use alpine_protocol::{
    Announcement, Chunk, ChunkRequest, Digest, Envelope, Name, Receipt, Status, topic::Topic,
};
use anyhow::Result;
use rumqttc::{AsyncClient, Publish, PublishOptions};
use tokio::{runtime::Handle, sync::mpsc};

use super::receipts::Receipts;
use crate::{
    edge::Edge,
    fleet::{Lack, View},
};

const TICK: Duration = Duration::from_millis(50);
const SWEEP: Duration = Duration::from_secs(3);
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));
/// How many terminals a sweep instructs at once, and then in a second. If a whole fleet fetched a
/// release together, its reports would queue behind the chunks.
const SWEEP_PACE: (f64, f64) = (32.0, 200.0);
const MAX_CACHED_BYTES: usize = 256 << 20;

struct Courier<'a> {
    edge: &'a Edge,
    runtime: &'a Handle,
    client: AsyncClient,
    peers: HashMap<Name, Peer>,
    /// Terminals that a sweep has yet to instruct.
    behind: Vec<(Name, Status)>,
    pace: Throttle,
    /// When the last sweep began, and the generation that it saw.
    swept: Option<(Instant, i64)>,
    roll_call: bool,
    components: HashMap<Digest, Vec<u8>>,
}

struct Peer {
    allowance: Throttle,
    /// What it was last sent, when, and how long to wait before sending that again.
    instructed: Option<(Lack, Instant, Duration)>,
    /// The last failed release that was logged for it.
    failed: u32,
}

impl Default for Peer {
    fn default() -> Self {
        Self { allowance: Throttle::new(1000.0, 300.0), instructed: None, failed: 0 }
    }
}

pub fn run(
    edge: &Edge,
    runtime: &Handle,
    (client, mut events): (AsyncClient, mpsc::Receiver<Event>),
    mut stored: mpsc::Receiver<Vec<(Name, u64)>>,
) {
    let (peers, behind, components) = Default::default();
    let pace = Throttle::new(SWEEP_PACE.0, SWEEP_PACE.1);
    let mut courier =
        Courier { edge, runtime, client, peers, behind, pace, swept: None, roll_call: false, components };
    let mut receipts = Receipts::default();
    let mut batch = Vec::new();
    let mut warnings = Throttle::warnings();
    let mut confirmed = Instant::now();
    // The ingest thread hangs up once it has stored its last batch.
    while !(stored.is_closed() && stored.is_empty()) {
        runtime.block_on(async {
            tokio::select! {
                _ = events.recv_many(&mut batch, 1024) => {}
                () = edge.changed.notified() => {}
                () = tokio::time::sleep(TICK) => {}
            }
        });
        let view = edge.fleet.view();
        let now = Instant::now();
        std::iter::from_fn(|| stored.try_recv().ok())
            .take(1024)
            .flatten()
            .for_each(|(terminal, seq)| receipts.add(terminal, seq, now));
        if now - confirmed >= TICK {
            confirmed = now;
            receipts.due(view.roster.len(), now).for_each(|receipt| courier.confirm(&view, &receipt));
        }
        if let Err(error) = courier.receive(&view, batch.drain(..)).and_then(|()| courier.sweep(&view))
            && warnings.admit()
        {
            tracing::error!("terminals cannot be answered: {error:#}");
        }
    }
    receipts.all().for_each(|receipt| courier.confirm(&edge.fleet.view(), &receipt));
    runtime.block_on(async {
        let _ = tokio::time::timeout(TICK, courier.client.disconnect()).await;
        tokio::time::sleep(TICK).await;
    });
}

impl Courier<'_> {
    fn receive(&mut self, view: &View, events: impl Iterator<Item = Event>) -> Result<()> {
        let mut statuses = BTreeMap::new();
        for event in events {
            let Event::Message(Publish { topic, payload, .. }) = event else {
                let up = matches!(event, Event::Up);
                self.edge.metrics.control_connected.set(up.into());
                self.roll_call = up;
                self.swept = None;
                continue;
            };
            let Some((member, name, topic)) =
                Topic::parse(&topic).and_then(|(name, topic)| Some((view.roster.get(&name)?, name, topic)))
            else {
                self.edge.metrics.refuse("unknown terminal");
                continue;
            };
            if !self.peers.entry(name.clone()).or_default().allowance.admit() {
                self.edge.metrics.refuse("too many");
            } else if topic == Topic::Status
                && let Ok(status) = Announcement::decode(&payload)
            {
                statuses.insert(member.id, (name, status));
            } else if topic == Topic::Request
                && let Ok(request) = ChunkRequest::decode(&payload)
            {
                self.send_chunk(view, &name, request)?;
            } else {
                self.edge.metrics.refuse("malformed");
            }
        }
        if !statuses.is_empty() {
            self.edge.fleet.store.record_announcements(
                statuses.iter().map(|(&id, (_, status))| (id, status.clone())),
                unix_time(),
            )?;
        }
        for (name, Announcement { mut status, withholds_timing, .. }) in statuses.into_values() {
            if withholds_timing {
                // It has its task from before this edge was upgraded, and needs it as it is signed now.
                status.task = 0;
            }
            let peer = self.peers.entry(name.clone()).or_default();
            // It is there, so a retry need not wait any longer than the first.
            peer.instructed.iter_mut().for_each(|(_, _, wait)| *wait = RETRY.0);
            let wanted = view.release_for(&name).map(|release| release.id);
            if let Some(failure) = status.failure.as_ref().filter(|f| {
                Some(f.release) == wanted && std::mem::replace(&mut peer.failed, f.release) != f.release
            }) {
                tracing::warn!(
                    "the terminal `{name}` gave up release {}: {}",
                    failure.release,
                    printable(&failure.reason, 512)
                );
            }
            self.instruct(view, &name, &status);
        }
        Ok(())
    }

    /// On the leader: looks for terminals that are behind, after each change and now and then. After
    /// an outage it calls the roll, since statuses were missed and terminals have reports to resend.
    fn sweep(&mut self, view: &View) -> Result<()> {
        let is_due = self.swept.is_none_or(|(at, generation)| {
            generation != view.generation || (self.behind.is_empty() && at.elapsed() >= SWEEP)
        });
        if is_due && self.edge.leads() && self.edge.metrics.trouble().is_none() {
            self.swept = Some((Instant::now(), view.generation));
            self.peers.retain(|name, _| view.roster.contains_key(name));
            let terminals = self.edge.fleet.store.view(|session| session.all_terminals(None))?;
            if let Some(call) = view.roll_call().filter(|_| std::mem::take(&mut self.roll_call)) {
                terminals
                    .iter()
                    .filter(|t| t.last_seen.is_some())
                    .for_each(|t| self.publish(Topic::Control, &t.name, call.encode()));
            }
            self.behind = terminals
                .into_iter()
                .map(|t| (t.name, t.status))
                .filter(|(name, status)| view.lack(name, status) != Lack::default())
                .collect();
        }
        while !self.behind.is_empty() && self.pace.admit() {
            while self.behind.pop().is_some_and(|(name, status)| !self.instruct(view, &name, &status)) {}
        }
        Ok(())
    }

    /// Returns whether anything was sent.
    fn instruct(&mut self, view: &View, terminal: &Name, status: &Status) -> bool {
        let lack = view.lack(terminal, status);
        let instructed = &mut self.peers.entry(terminal.clone()).or_default().instructed;
        let wait = match *instructed {
            _ if lack == Lack::default() => {
                *instructed = None;
                return false;
            }
            Some((sent, at, wait)) if sent == lack && at.elapsed() < wait => return false,
            Some((sent, _, wait)) if sent == lack => (wait * 2).min(RETRY.1),
            _ => RETRY.0,
        };
        *instructed = Some((lack, Instant::now(), wait));
        view.instructions(terminal, status, unix_time())
            .iter()
            .for_each(|message| self.publish(Topic::Control, terminal, message.encode()));
        true
    }

    /// A terminal gets only the components of the release that is meant for it.
    fn send_chunk(
        &mut self,
        view: &View,
        terminal: &Name,
        ChunkRequest { digest, offset }: ChunkRequest,
    ) -> Result<()> {
        let components = view.release_for(terminal).map_or(&[][..], |release| &release.components);
        if !components.iter().any(|c| c.artifact.digest == digest && offset < c.artifact.size) {
            self.edge.metrics.refuse("not in the release");
            return Ok(());
        }
        if !self.components.contains_key(&digest) {
            if self.components.values().map(Vec::len).sum::<usize>() > MAX_CACHED_BYTES
                || self.components.len() > 64
            {
                self.components.clear();
            }
            self.components.insert(digest, self.edge.fleet.store.view(|session| session.blob(digest))?);
        }
        let rest = self.components[&digest].get(offset as usize..).unwrap_or_default();
        self.publish(
            Topic::Chunk,
            terminal,
            Chunk { digest, offset, bytes: &rest[..rest.len().min(Chunk::MAX_BYTES)] }.encode(),
        );
        Ok(())
    }

    fn confirm(&self, view: &View, receipt: &Receipt) {
        if let Some(key) = &view.key {
            self.publish(Topic::Control, &receipt.terminal, Envelope::seal(receipt, &[key]).encode());
        }
    }

    /// Sends at most once: everything here is asked for again if it is lost.
    fn publish(&self, topic: Topic, terminal: &Name, payload: Vec<u8>) {
        if self.edge.metrics.control_connected.get() == 0 {
            return;
        }
        let publishing = self.client.publish(topic.of(terminal), payload, PublishOptions::at_most_once());
        if self
            .runtime
            .block_on(async { tokio::time::timeout(Duration::from_secs(1), publishing).await })
            .is_ok()
        {
            self.edge.metrics.sent.inc();
        }
    }
}
