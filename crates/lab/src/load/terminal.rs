//! A simulated terminal. It checks signatures and downloads releases as a host does, but runs no
//! component, and never resends a report: one that goes missing shows as lost.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_host::link::{Admitted, Order, Verifier};
use alpine_mqtt::Event;
use alpine_privacy::unix_time;
use alpine_protocol::{
    Announcement, Artifact, Bulletin, Chunk, ChunkRequest, Manifest, Name, Status, topic::Topic,
};
use rumqttc::{MqttOptions, PublishOptions, QoS};

use super::Device;

/// What all the simulated terminals share with the run.
#[derive(Default)]
pub struct Board {
    /// Whether they report.
    pub reporting: AtomicBool,
    /// How many have their task.
    pub ready: AtomicU32,
    /// When each report that is not yet seen in the store was published.
    pub published: Mutex<HashMap<(Name, u64), Instant>>,
}

struct Simulated {
    verifier: Verifier,
    status: Status,
    /// The manifest, with the components that are left to fetch, and what has come of the last.
    download: Option<(Manifest, Vec<u8>)>,
}

pub(super) async fn run(mut device: Device, options: MqttOptions, period: Duration, board: Arc<Board>) {
    let enrolment = device.enrolment().clone();
    let name = &enrolment.terminal;
    let mut seq = enrolment.first_seq;
    let (client, mut events) = alpine_mqtt::connect(
        options,
        Topic::DOWN.map(|topic| topic.of(name)).into(),
        QoS::AtMostOnce,
        (8, 8),
    );
    let publish = |topic: Topic, payload| {
        drop(client.try_publish(topic.of(name), payload, PublishOptions::at_least_once()))
    };
    let mut terminal = Simulated {
        verifier: Verifier::new(&enrolment),
        status: Status { proven: true, ..Status::default() },
        download: None,
    };
    let period = period.max(Duration::from_millis(1));
    let mut ticks =
        tokio::time::interval_at(tokio::time::Instant::now() + period.mul_f64(rand::random()), period);
    loop {
        tokio::select! {
            _ = ticks.tick() => if board.reporting.load(Relaxed) {
                board.published.locked().insert((name.clone(), seq), Instant::now());
                publish(Topic::Report, device.random_report(seq, terminal.status.task, terminal.status.release));
                seq += 1;
            },
            Some(event) = events.recv() => {
                let before = terminal.status.clone();
                let mut announce = matches!(event, Event::Up);
                if let Event::Message(message) = event {
                    let (request, repeat) = terminal.receive(&message.topic, &message.payload);
                    request.into_iter().for_each(|request| publish(Topic::Request, request.encode()));
                    announce = repeat;
                }
                board.ready.fetch_add((before.task == 0 && terminal.status.task > 0).into(), Relaxed);
                if announce || terminal.status != before {
                    let status = Announcement { status: terminal.status.clone(), ..Announcement::default() };
                    publish(Topic::Status, device.signer.seal(&Bulletin::Status(status.into())));
                }
            }
        }
    }
}

impl Simulated {
    /// Returns the chunk to ask for, and whether the edge has missed the status.
    fn receive(&mut self, topic: &[u8], payload: &[u8]) -> (Option<ChunkRequest>, bool) {
        let order = match Topic::parse(topic) {
            Some((_, Topic::Chunk)) => {
                return (Chunk::decode(payload).ok().and_then(|chunk| self.take(chunk)), false);
            }
            _ => self.verifier.admit_whole(payload, unix_time()).ok(),
        };
        self.status.trust = self.verifier.trust.version;
        self.status.task = self.verifier.task;
        self.status.feedback = self.verifier.feedback;
        let Some(Admitted::Order(Order::Release(manifest))) = order else {
            return (
                None,
                matches!(order, Some(Admitted::Order(Order::Repeat) | Admitted::Task { is_new: false, .. })),
            );
        };
        if self.download.as_ref().is_none_or(|(known, _)| known.counter != manifest.counter) {
            self.download = Some((manifest, Vec::new()));
        }
        (self.next_request(), false)
    }

    fn take(&mut self, chunk: Chunk<'_>) -> Option<ChunkRequest> {
        let (manifest, bytes) = self.download.as_mut()?;
        let wanted = *manifest
            .components
            .last()
            .filter(|wanted| (wanted.digest, bytes.len() as u64) == (chunk.digest, chunk.offset))?;
        bytes.extend(chunk.bytes);
        if bytes.len() as u64 >= wanted.size && Artifact::of(&std::mem::take(bytes)) == wanted {
            manifest.components.pop();
        }
        self.next_request()
    }

    fn next_request(&mut self) -> Option<ChunkRequest> {
        let (manifest, bytes) = self.download.as_ref()?;
        let request = manifest
            .components
            .last()
            .map(|wanted| ChunkRequest { digest: wanted.digest, offset: bytes.len() as u64 });
        if request.is_none() {
            self.verifier.release = manifest.counter;
            self.status.release = manifest.counter;
            self.status.seen = manifest.counter;
            self.download = None;
        }
        request
    }
}
