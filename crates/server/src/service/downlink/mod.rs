//! Everything that goes down to terminals: answers, instructions, chunks and receipts.

mod answers;
mod chunks;
mod instructions;
mod publisher;

use std::time::{Duration, Instant};

use alpine_diagnostics::Throttle;
use alpine_mqtt::Event;
use alpine_protocol::{ChunkRequest, Name, internal::Received, topic::Topic};
use anyhow::Result;
use rumqttc::Publish;
use tokio::{runtime::Handle, sync::mpsc};

pub(super) use self::publisher::Links;
use self::{answers::Answers, chunks::Chunks, instructions::Instructions, publisher::Publisher};
use super::{
    allowances::Allowances,
    receipts::{Receipts, Recipient},
};
use crate::internal::{
    edge::Edge,
    fleet::{Statement, View},
};

const TICK: Duration = Duration::from_millis(50);
/// A commit costs much the same for one status as for many. So a large fleet's wait for company: this long
/// for each terminal on the roster, up to the longest wait or a full batch.
const LINGER_PER_TERMINAL: Duration = Duration::from_nanos(2500);
const LONGEST_LINGER: Duration = Duration::from_millis(250);
const BATCH: usize = 1024;

struct Downlink<'a> {
    edge: &'a Edge,
    publisher: Publisher<'a>,
    answers: Answers,
    instructions: Instructions,
    chunks: Chunks,
    /// Statements that are yet to be recorded, and when the last were.
    statements: Vec<Statement>,
    heard: Instant,
    allowances: Allowances,
}

pub(super) fn run(
    edge: &Edge,
    runtime: &Handle,
    links: Links,
    mut events: mpsc::Receiver<Event>,
    mut stored: mpsc::Receiver<Vec<(Recipient, u64)>>,
) {
    let mut downlink = Downlink {
        edge,
        publisher: Publisher::new(edge, runtime, links),
        answers: Answers::default(),
        instructions: Instructions::default(),
        chunks: Chunks::default(),
        statements: Vec::new(),
        heard: Instant::now(),
        allowances: Allowances::new(1000.0, 300.0),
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
        downlink.publisher.look_after_links();
        let view = edge.fleet.view();
        let now = Instant::now();
        for (recipient, seq) in std::iter::from_fn(|| stored.try_recv().ok()).take(1024).flatten() {
            receipts.add(recipient, seq, now);
        }
        if now - confirmed >= TICK {
            confirmed = now;
            for receipt in receipts.due(view.roster.len(), now) {
                downlink.publisher.send_signed(&view, &receipt.terminal, &receipt);
            }
        }
        let outcome = downlink.receive(&view, batch.drain(..));
        if let Err(error) = outcome.and_then(|()| downlink.instructions.sweep(&mut downlink.publisher))
            && warnings.admit()
        {
            tracing::error!("terminals cannot be answered: {error:#}");
        }
    }
    let view = edge.fleet.view();
    receipts.all().for_each(|receipt| downlink.publisher.send_signed(&view, &receipt.terminal, &receipt));
    downlink.publisher.close();
}

impl Downlink<'_> {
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
                    self.publisher.set_connected(matches!(event, Event::Up));
                    self.instructions.call_the_roll();
                }
            }
        }
        // Statuses first, since one tells that a chunk which was sent before may not have arrived.
        let linger = (LINGER_PER_TERMINAL * view.roster.len() as u32).min(LONGEST_LINGER);
        if self.heard.elapsed() >= linger || self.statements.len() >= BATCH {
            self.hear()?;
        }
        requests
            .into_iter()
            .try_for_each(|(name, request)| self.chunks.serve(&mut self.publisher, view, &name, request))
    }

    fn hear(&mut self) -> Result<()> {
        if !self.statements.is_empty() {
            self.heard = Instant::now();
        }
        for (name, position) in
            self.answers.hear(&mut self.publisher, std::mem::take(&mut self.statements))?
        {
            let is_fetching = self.edge.fleet.view().lack(&name, &position).release.is_some();
            self.chunks.note_status(&name, is_fetching);
            self.instructions.answer(&mut self.publisher, &name, &position);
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
            return self.publisher.pass_to_ingest(message);
        }
        let received = || Received::decode(&message.payload).ok().filter(|_| topic == Topic::Status);
        let Some(member) = view.roster.get(&name).cloned() else {
            received().into_iter().for_each(|received| self.answers.meet_stranger(name.clone(), received));
            return Err("unknown terminal");
        };
        if !self.allowances.admit(member.id, Instant::now()) {
            return Err("too many");
        }
        match topic {
            Topic::Request => {
                requests.push((name, ChunkRequest::decode(&message.payload).map_err(|_| "malformed")?))
            }
            _ => self.statements.push(Statement { name, member, received: received().ok_or("malformed")? }),
        }
        Ok(())
    }
}
