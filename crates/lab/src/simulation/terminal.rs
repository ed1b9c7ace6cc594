//! A simulated terminal. It checks signatures and downloads releases as a host does, but runs no
//! component. It resends only the reports that it is told to keep. It does no I/O.

use std::time::{Duration, Instant};

use alpine_host::internal::link::{Order, SendWindow, Spooled, Verifier};
use alpine_privacy::unix_time;
use alpine_protocol::{
    Artifact, Chunk, ChunkRequest, DeviceKey, Epsilon, Manifest, Mark, Name, Signer,
    internal::{Heartbeat, JoinToken, Receipt, Report, Status, StatusMessage},
    topic::Topic,
};
use anyhow::{Context, Result};

/// A message for the edge.
pub(super) type Message = (Topic, Vec<u8>);

pub(crate) struct Simulated {
    pub token: JoinToken,
    pub signer: Signer,
    /// What it says of itself.
    pub status: Status,
    verifier: Verifier,
    next_seq: u64,
    spool: Spooled,
    window: SendWindow,
    /// The manifest, with the components that are left to fetch, and what has come of the last.
    download: Option<(Manifest, Vec<u8>)>,
}

impl Simulated {
    pub(crate) fn join(token: &str) -> Result<Self> {
        let token: JoinToken = token.parse()?;
        let offer = &token.access.as_ref().context("the edge is too old to give terminals keys")?.offer;
        Ok(Self {
            signer: Signer::new(&DeviceKey::generate(), offer, rand::random())?,
            status: Status { proven: true, heartbeat: Some(Heartbeat::default()), ..Status::default() },
            verifier: Verifier::new(&token),
            next_seq: token.first_seq,
            spool: Spooled::new(),
            window: SendWindow::default(),
            download: None,
            token,
        })
    }

    pub(crate) fn name(&self) -> &Name {
        &self.token.terminal
    }

    pub(crate) fn announce(&mut self) -> Message {
        (Topic::Status, self.signer.sign(&StatusMessage::Status(self.status.clone().into())))
    }

    /// Its next report, which is of the first field, and has no output yet.
    pub(crate) fn begin_report(&mut self, time: u64, epsilon: Epsilon) -> Report {
        let Status { task, release, .. } = self.status;
        Report { time: time as u32, release, ..Report::of(self.next_seq(), task, epsilon, 0) }
    }

    /// Takes a sequence number.
    pub(crate) fn next_seq(&mut self) -> u64 {
        self.next_seq += 1;
        self.next_seq - 1
    }

    /// Its next report, with no reading behind it.
    pub(crate) fn random_report(&mut self, time: u64) -> Report {
        let epsilon = Epsilon::from_step(rand::random_range(60..=80)).unwrap_or(Epsilon::MIN);
        Report { outputs: vec![rand::random_range(0..64)], ..self.begin_report(time, epsilon) }
    }

    pub(crate) fn seal(&self, report: &Report) -> Vec<u8> {
        self.signer.key.seal(&report.encode(), Mark(1))
    }

    /// Keeps a report until the edge confirms it.
    pub(crate) fn keep(&mut self, report: &Report, now: Instant) {
        // A host looks at its spool all the time, and so has seen it empty.
        if self.spool.is_empty() {
            self.window.next(&self.spool, now, Duration::default);
        }
        self.spool.insert(report.seq, self.seal(report).into());
    }

    /// What a host would send now for the sake of the reports that it keeps; `None` if there are none.
    pub(crate) fn due(&mut self, now: Instant) -> Option<Vec<Message>> {
        let is_unanswered = self.window.expire(&self.spool, now);
        let mut messages = Vec::from_iter(is_unanswered.then(|| self.announce()));
        let Self { status, token, spool, window, .. } = self;
        let delay = || {
            let paced = status.heartbeat.zip(status.pacing);
            paced.map_or(Duration::ZERO, |(heartbeat, pacing)| heartbeat.delay(&token.terminal, pacing.slot))
        };
        while let Some((_, report)) = window.next(spool, now, delay) {
            messages.push((Topic::Report, report.into()));
        }
        (!spool.is_empty()).then_some(messages)
    }

    /// Its status, with which it begins each connection.
    pub(crate) fn greet(&mut self) -> Message {
        self.window = SendWindow::default();
        self.announce()
    }

    /// Takes a message from the edge, and gives the answers.
    pub(crate) fn receive(&mut self, topic: Topic, payload: &[u8]) -> Vec<Message> {
        let before = self.status.clone();
        let (request, is_asked) = match topic {
            Topic::Chunk => (Chunk::decode(payload).ok().and_then(|chunk| self.take(chunk)), false),
            _ => self.obey(payload),
        };
        let status = (is_asked || self.status != before).then(|| self.announce());
        request.map(|request| (Topic::Request, request.encode())).into_iter().chain(status).collect()
    }

    /// Returns the chunk to ask for, and whether the edge has missed the status.
    fn obey(&mut self, payload: &[u8]) -> (Option<ChunkRequest>, bool) {
        let order = self.verifier.admit(payload, unix_time()).ok();
        let status = &mut self.status;
        status.trust = self.verifier.trust.version;
        status.task = self.verifier.task;
        status.feedback = self.verifier.feedback;
        status.condition.iter_mut().for_each(|condition| condition.serving = status.task);
        match order {
            Some(Order::Repeat | Order::Task { is_new: false, .. }) => return (None, true),
            Some(Order::Release(manifest)) => {
                if self.download.as_ref().is_none_or(|(known, _)| known.counter != manifest.counter) {
                    self.download = Some((manifest, Vec::new()));
                }
                return (self.next_request(), false);
            }
            Some(Order::Standing(standing)) => status.heartbeat = Some(standing.heartbeat),
            Some(Order::Receipt(Receipt { sealed: Some(sealed), .. })) => {
                self.spool.retain(|seq, _| {
                    !sealed.stored.iter().any(|(first, last)| (first..=last).contains(&seq))
                });
                self.window.edge_is_alive();
            }
            _ => {}
        }
        (None, false)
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
