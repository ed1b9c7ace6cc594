//! A simulated terminal. It checks signatures and downloads releases as a host does, but runs no
//! component, and never resends a report: one that goes missing shows as lost. It does no I/O.

use alpine_host::link::{Admitted, Order, Verifier};
use alpine_privacy::unix_time;
use alpine_protocol::{
    Announcement, Artifact, Bulletin, Chunk, ChunkRequest, DeviceKey, Enrolment, Epsilon, JoinToken,
    Manifest, Mark, Name, Report, Signer, Status, Timing, topic::Topic,
};
use anyhow::{Context, Result};

/// A message for the edge.
pub type Message = (Topic, Vec<u8>);

pub struct Simulated {
    pub token: JoinToken,
    pub signer: Signer,
    /// What it says of itself.
    pub announcement: Announcement,
    verifier: Verifier,
    next_seq: u64,
    /// The manifest, with the components that are left to fetch, and what has come of the last.
    download: Option<(Manifest, Vec<u8>)>,
}

impl Simulated {
    pub fn join(token: &str) -> Result<Self> {
        let token: JoinToken = token.parse()?;
        let offer = &token.access.as_ref().context("the edge is too old to give terminals keys")?.offer;
        Ok(Self {
            signer: Signer::new(&DeviceKey::generate(), offer, rand::random())?,
            announcement: Announcement {
                status: Status { proven: true, ..Status::default() },
                ..Announcement::default()
            },
            verifier: Verifier::new(&token.enrolment),
            next_seq: token.enrolment.first_seq,
            download: None,
            token,
        })
    }

    pub fn enrolment(&self) -> &Enrolment {
        &self.token.enrolment
    }

    pub fn name(&self) -> &Name {
        &self.enrolment().terminal
    }

    pub fn status(&mut self) -> Message {
        (Topic::Status, self.signer.seal(&Bulletin::Status(self.announcement.clone().into())))
    }

    /// Its next report, which is of the first field, and has no output yet.
    pub fn begin_report(&mut self, time: u64, epsilon: Epsilon) -> Report {
        let Status { task, release, .. } = self.announcement.status;
        self.next_seq += 1;
        Report {
            seq: self.next_seq - 1,
            time: time as u32,
            task,
            release,
            epsilon,
            mask: 1,
            outputs: vec![0],
        }
    }

    /// Its next report, with no reading behind it.
    pub fn random_report(&mut self, time: u64) -> Report {
        let epsilon = Epsilon::from_step(rand::random_range(60..=80)).unwrap_or(Epsilon::MIN);
        Report { outputs: vec![rand::random_range(0..64)], ..self.begin_report(time, epsilon) }
    }

    pub fn seal(&self, report: &Report, timing: Timing) -> Vec<u8> {
        self.signer.key.seal(&report.encode_timed(timing), Mark(1))
    }

    /// Takes a message from the edge, and gives the answers.
    pub fn receive(&mut self, topic: Topic, payload: &[u8]) -> Vec<Message> {
        let before = self.announcement.status.clone();
        let (request, is_asked) = match topic {
            Topic::Chunk => (Chunk::decode(payload).ok().and_then(|chunk| self.take(chunk)), false),
            _ => self.obey(payload),
        };
        let status = (is_asked || self.announcement.status != before).then(|| self.status());
        request.map(|request| (Topic::Request, request.encode())).into_iter().chain(status).collect()
    }

    /// Returns the chunk to ask for, and whether the edge has missed the status.
    fn obey(&mut self, payload: &[u8]) -> (Option<ChunkRequest>, bool) {
        let order = self.verifier.admit_whole(payload, unix_time()).ok();
        let Announcement { status, condition, .. } = &mut self.announcement;
        status.trust = self.verifier.trust.version;
        status.task = self.verifier.task;
        status.feedback = self.verifier.feedback;
        condition.iter_mut().for_each(|condition| condition.serving = status.task);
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
            self.announcement.status.release = manifest.counter;
            self.announcement.status.seen = manifest.counter;
            self.download = None;
        }
        request
    }
}
