//! Brings one release at a time from its manifest to the running set.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use alpine_protocol::{Chunk, ChunkRequest, Manifest};
use anyhow::{Context, Result, bail};

use super::shelf::Shelf;
use crate::{Lock, set::Release, station::Station};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A release whose components are being fetched.
pub struct Download {
    pub manifest: Manifest,
    /// When to ask again, and how long that wait was.
    retry: Option<(Instant, Duration)>,
}

pub enum Progress {
    Ask(ChunkRequest),
    Waiting,
    Complete,
}

impl Download {
    pub fn new(manifest: Manifest) -> Self {
        Self { manifest, retry: None }
    }

    pub fn progress(&mut self, shelf: &Shelf, now: Instant) -> Progress {
        if self.retry.is_some_and(|(due, _)| now < due) {
            return Progress::Waiting;
        }
        let Some((_, request)) = shelf.lacking(&self.manifest) else { return Progress::Complete };
        let wait = self.retry.map_or(REQUEST_TIMEOUT, |(_, wait)| (wait * 2).min(MAX_REQUEST_TIMEOUT));
        self.retry = Some((now + wait, wait));
        Progress::Ask(request)
    }

    /// Asks again at once, since the edge is known to be there.
    pub fn hurry(&mut self) {
        self.retry = None;
    }

    /// Takes the chunk if it is the one that was asked for. Any other is a late copy, and ignored.
    pub fn receive(&mut self, shelf: &Shelf, message: &[u8]) -> Result<()> {
        let chunk = Chunk::decode(message)?;
        if let Some((artifact, request)) = shelf.lacking(&self.manifest)
            && (request.digest, request.offset) == (chunk.digest, chunk.offset)
            && !chunk.bytes.is_empty()
        {
            shelf.append(&artifact, &chunk)?;
            self.hurry();
        }
        Ok(())
    }
}

/// Verifies, compiles and self-tests a release that is on the shelf, and swaps it in.
pub fn install(station: &Arc<Station>, shelf: &Shelf, manifest: &Manifest) -> Result<()> {
    let (counter, mut loader) = (manifest.counter, station.loader.locked());
    let load = |artifact: &alpine_protocol::Artifact| {
        loader
            .sandbox()
            .load(&format!("{} of release {counter}", artifact.digest.short()), &shelf.read(artifact)?)
    };
    let components = manifest.components.iter().map(load).collect::<Result<_>>()?;
    let pause = station.swap(&mut loader, Release { manifest: Some(manifest.clone()), components })?;
    tracing::info!("release {counter} is active; the swap held the readings for {} µs", pause.as_micros());
    Ok(())
}

/// Refuses a release with a component larger than the owner allows.
pub fn check_size(manifest: &Manifest, limit_mb: u16) -> Result<()> {
    let largest = manifest.components.iter().map(|artifact| artifact.size).max().unwrap_or(0);
    if largest > u64::from(limit_mb) << 20 {
        bail!("a component is {largest} bytes, over this terminal's limit of {limit_mb} MiB");
    }
    Ok(())
}

/// Runs [`install`] away from the session, which keeps sending reports meanwhile.
pub fn spawn(station: Arc<Station>, shelf: Shelf, manifest: Manifest) -> impl Future<Output = Result<()>> {
    let job = tokio::task::spawn_blocking(move || install(&station, &shelf, &manifest));
    async { job.await.context("the installer panicked")? }
}
