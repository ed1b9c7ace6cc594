//! Everything that goes down to terminals: answers, instructions, chunks and receipts.

mod answers;
mod chunks;
mod instructions;
mod post;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_mqtt::Event;
use alpine_protocol::{ChunkRequest, Name, Received, topic::Topic};
use anyhow::Result;
use rumqttc::Publish;
use tokio::{runtime::Handle, sync::mpsc};

pub use self::post::Links;
use self::{answers::Answers, chunks::Chunks, instructions::Instructions, post::Post};
use super::receipts::{Payee, Receipts};
use crate::{edge::Edge, fleet::View, store::Hearing};

const TICK: Duration = Duration::from_millis(50);
/// A commit costs much the same for one status as for many. So a large fleet's wait for company: this long
/// for each terminal on the roster, up to the longest wait or a full batch.
const LINGER_PER_TERMINAL: Duration = Duration::from_nanos(2500);
const LONGEST_LINGER: Duration = Duration::from_millis(250);
const BATCH: usize = 1024;

struct Courier<'a> {
    edge: &'a Edge,
    post: Post<'a>,
    answers: Answers,
    instructions: Instructions,
    chunks: Chunks,
    /// Bulletins that are yet to be recorded, and when the last were.
    hearings: Vec<Hearing>,
    heard: Instant,
    /// How many more messages each terminal may send, by its key in the store.
    allowances: HashMap<i64, Throttle>,
}

pub fn run(
    edge: &Edge,
    runtime: &Handle,
    links: Links,
    mut events: mpsc::Receiver<Event>,
    mut stored: mpsc::Receiver<Vec<(Payee, u64)>>,
) {
    let mut courier = Courier {
        edge,
        post: Post::new(edge, runtime, links),
        answers: Answers::default(),
        instructions: Instructions::default(),
        chunks: Chunks::default(),
        hearings: Vec::new(),
        heard: Instant::now(),
        allowances: HashMap::new(),
    };
    let mut receipts = Receipts::default();
    let mut batch = Vec::new();
    let mut warnings = Throttle::warnings();
    let mut confirmed = Instant::now();
    // The ingest thread hangs up once it has stored its last batch.
    while !(stored.is_closed() && stored.is_empty()) {
        runtime.block_on(async {
            tokio::select! {
                _ = events.recv_many(&mut batch, BATCH) => {}
                () = edge.changed.notified() => {}
                () = tokio::time::sleep(TICK) => {}
            }
        });
        courier.post.look_after_links();
        let view = edge.fleet.view();
        let now = Instant::now();
        for (payee, seq) in std::iter::from_fn(|| stored.try_recv().ok()).take(1024).flatten() {
            receipts.add(payee, seq, now);
        }
        if now - confirmed >= TICK {
            confirmed = now;
            for any in receipts.due(view.roster.len(), now) {
                courier.post.send_signed(&view, &any.receipt.terminal, &any);
            }
        }
        let outcome = courier.receive(&view, batch.drain(..));
        if let Err(error) = outcome.and_then(|()| courier.instructions.sweep(&mut courier.post))
            && warnings.admit()
        {
            tracing::error!("terminals cannot be answered: {error:#}");
        }
    }
    let view = edge.fleet.view();
    receipts.all().for_each(|any| courier.post.send_signed(&view, &any.receipt.terminal, &any));
    courier.post.close();
}

impl Courier<'_> {
    fn receive(&mut self, view: &View, events: impl Iterator<Item = Event>) -> Result<()> {
        let mut requests = Vec::new();
        for event in events {
            match event {
                Event::Message(message) => {
                    if let Err(reason) = self.sort(view, message, &mut requests) {
                        self.edge.metrics.refuse(reason);
                    }
                }
                Event::Up | Event::Down => {
                    self.post.set_connected(matches!(event, Event::Up));
                    self.instructions.call_the_roll();
                }
            }
        }
        // Statuses first, since one tells that a chunk which was sent before may not have arrived.
        let linger = (LINGER_PER_TERMINAL * view.roster.len() as u32).min(LONGEST_LINGER);
        if self.heard.elapsed() >= linger || self.hearings.len() >= BATCH {
            self.hear()?;
        }
        requests
            .into_iter()
            .try_for_each(|(name, request)| self.chunks.serve(&mut self.post, view, &name, request))
    }

    fn hear(&mut self) -> Result<()> {
        if !self.hearings.is_empty() {
            self.heard = Instant::now();
        }
        for (name, position) in self.answers.hear(&mut self.post, std::mem::take(&mut self.hearings))? {
            self.chunks.forget_the_last(&name);
            self.instructions.answer(&mut self.post, &name, &position);
        }
        Ok(())
    }

    /// Adds a message to those of its kind, or says why it is dropped.
    fn sort(
        &mut self,
        view: &View,
        message: Publish,

        requests: &mut Vec<(Name, ChunkRequest)>,
    ) -> Result<(), &'static str> {
        let (name, topic) = Topic::parse(&message.topic).ok_or("unknown terminal")?;
        if topic == Topic::Report {
            return self.post.pass_to_ingest(message);
        }
        let received = || Received::decode(&message.payload).ok().filter(|_| topic == Topic::Status);
        let Some(member) = view.roster.get(&name).cloned() else {
            received().into_iter().for_each(|received| self.answers.meet_stranger(name.clone(), received));
            return Err("unknown terminal");
        };
        if !self.allowances.entry(member.id).or_insert_with(|| Throttle::new(1000.0, 300.0)).admit() {
            return Err("too many");
        }
        match topic {
            Topic::Request => {
                requests.push((name, ChunkRequest::decode(&message.payload).map_err(|_| "malformed")?))
            }
            _ => self.hearings.push(Hearing { name, member, received: received().ok_or("malformed")? }),
        }
        Ok(())
    }
}
