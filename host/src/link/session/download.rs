//! Which chunk of a release to ask for, and when to ask again.

use std::time::{Duration, Instant};

use alpine_protocol::{Artifact, Chunk, ChunkRequest, Manifest};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A release whose components are being fetched.
pub struct Download {
    pub manifest: Manifest,
    stage: Stage,
    /// When to ask again, and how long that wait was.
    retry: Option<(Instant, Duration)>,
}

enum Stage {
    /// It is not known yet how much is on disk.
    Locating,
    Lacking(Artifact, ChunkRequest),
    Complete,
}

impl Download {
    pub fn new(manifest: Manifest) -> Self {
        Self { manifest, stage: Stage::Locating, retry: None }
    }

    /// Notes the first chunk that the disk lacks, if it lacks any.
    pub fn locate(&mut self, lacking: Option<(Artifact, ChunkRequest)>) {
        self.stage = lacking.map_or(Stage::Complete, |(artifact, request)| Stage::Lacking(artifact, request));
    }

    pub fn is_complete(&self) -> bool {
        matches!(self.stage, Stage::Complete)
    }

    /// The request to send now, if one is due.
    pub fn request(&mut self, now: Instant) -> Option<ChunkRequest> {
        let Stage::Lacking(_, request) = self.stage else { return None };
        if self.retry.is_some_and(|(due, _)| now < due) {
            return None;
        }
        let wait = self.retry.map_or(REQUEST_TIMEOUT, |(_, wait)| (wait * 2).min(MAX_REQUEST_TIMEOUT));
        self.retry = Some((now + wait, wait));
        Some(request)
    }

    /// Asks again at once, since the edge is known to be there.
    pub fn hurry(&mut self) {
        self.retry = None;
    }

    /// The component that the chunk continues, if it is the one that was asked for. Any other is a
    /// late copy.
    pub fn accept(&mut self, chunk: &Chunk<'_>) -> Option<Artifact> {
        let Stage::Lacking(artifact, request) = self.stage else { return None };
        if request.digest != chunk.digest || request.offset != chunk.offset || chunk.bytes.is_empty() {
            return None;
        }
        self.stage = Stage::Locating;
        Some(artifact)
    }
}
