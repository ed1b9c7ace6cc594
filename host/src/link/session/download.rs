//! Which chunk of a release to ask for, and when to ask again.

use std::time::{Duration, Instant};

use alpine_protocol::{Artifact, Chunk, ChunkRequest, Manifest};

/// How long to wait for the first chunk: enough for the largest at 64 kbit/s, with seconds of delay.
const FIRST_PATIENCE: Duration = Duration::from_secs(30);
/// Later chunks get this many times as long as the last one took, since the edge may double their size.
const MARGIN: u32 = 4;
const PATIENCE: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(120));

/// A release whose components are being fetched.
pub(super) struct Download {
    pub manifest: Manifest,
    stage: Stage,
    /// When the chunk that it lacks was first asked for, and when to ask again.
    asked: Option<(Instant, Instant)>,
    patience: Duration,
}

enum Stage {
    /// It is not known yet how much is on disk.
    Locating,
    Lacking(Artifact, ChunkRequest),
    Complete,
}

impl Download {
    pub(super) fn new(manifest: Manifest) -> Self {
        Self { manifest, stage: Stage::Locating, asked: None, patience: FIRST_PATIENCE }
    }

    /// Notes the first chunk that the disk lacks, if it lacks any.
    pub(super) fn locate(&mut self, lacking: Option<(Artifact, ChunkRequest)>) {
        self.stage = lacking.map_or(Stage::Complete, |(artifact, request)| Stage::Lacking(artifact, request));
    }

    pub(super) fn is_complete(&self) -> bool {
        matches!(self.stage, Stage::Complete)
    }

    /// The request to send now, if one is due.
    pub(super) fn request(&mut self, now: Instant) -> Option<ChunkRequest> {
        let Stage::Lacking(_, request) = self.stage else { return None };
        let first = match self.asked {
            Some((_, due)) if now < due => return None,
            Some((first, _)) => {
                self.patience = (self.patience * 2).min(PATIENCE.1);
                first
            }
            None => now,
        };
        self.asked = Some((first, now + self.patience));
        Some(request)
    }

    /// Asks at once: no chunk can be on its way over a connection that is new.
    pub(super) fn hurry(&mut self) {
        self.asked = None;
    }

    /// Learns from a chunk that was stored how long the next may take, and asks for that at once.
    pub(super) fn go_on(&mut self, now: Instant) {
        if let Some((first, _)) = self.asked.take() {
            self.patience = ((now - first) * MARGIN).clamp(PATIENCE.0, PATIENCE.1);
        }
    }

    /// The component that the chunk continues, if it is the one that was asked for. Any other is a
    /// late copy.
    pub(super) fn accept(&mut self, chunk: &Chunk<'_>) -> Option<Artifact> {
        let Stage::Lacking(artifact, request) = self.stage else { return None };
        if request.digest != chunk.digest || request.offset != chunk.offset || chunk.bytes.is_empty() {
            return None;
        }
        self.stage = Stage::Locating;
        Some(artifact)
    }
}
