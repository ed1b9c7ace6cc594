//! The session's way from a manifest to a running release, one release at a time.

use alpine_privacy::{Code, PublicText};
use alpine_protocol::{Artifact, Chunk, ChunkRequest, Failure, Manifest};
use anyhow::{Result, anyhow};

use super::{Action, Download, Running, Session, SwapError};

/// A release is given up when the host has died this often while installing it.
const MAX_ATTEMPTS: u32 = 5;

impl Session {
    /// Fetches a release, unless it is too large or one as new is under way.
    pub(super) fn consider(&mut self, manifest: Manifest) {
        let under_way =
            self.download.as_ref().map(|download| &download.manifest).or(self.installing.as_ref());
        let largest = manifest.components.iter().map(|artifact| artifact.size).max().unwrap_or(0);
        let limit = self.owner.component_mb;
        if under_way.is_some_and(|other| other.counter >= manifest.counter) {
            return;
        }
        if largest > u64::from(limit) << 20 {
            let error = anyhow!("a component is {largest} bytes, over this terminal's limit of {limit} MiB");
            self.give_up(manifest.counter, &error, PublicText::about_the_edges_own(&error));
        } else {
            self.fetch(manifest);
        }
    }

    pub(super) fn receive_chunk(&mut self, message: &[u8]) -> Result<()> {
        let Some(download) = &mut self.download else { return Ok(()) };
        let chunk = Chunk::decode(message)?;
        if let Some(artifact) = download.accept(&chunk) {
            self.actions.push_back(Action::Append {
                artifact,
                offset: chunk.offset,
                bytes: chunk.bytes.into(),
            });
            self.actions.push_back(Action::Locate(download.manifest.clone()));
        }
        Ok(())
    }

    pub(super) fn located(&mut self, release: u32, lacking: Option<(Artifact, ChunkRequest)>) {
        if let Some(download) = self.download.as_mut().filter(|download| download.manifest.counter == release)
        {
            download.locate(lacking);
        }
    }

    /// Asks for a swap if a download is complete. The attempt is counted first, so that a release that
    /// kills the host cannot do so forever.
    pub(super) fn begin_swap(&mut self) {
        let is_free = self.installing.is_none();
        let Some(Download { manifest, .. }) =
            self.download.take_if(|download| is_free && download.is_complete())
        else {
            return;
        };
        let (release, attempts) = self.saved.attempts;
        let attempts = if release == manifest.counter { attempts + 1 } else { 1 };
        self.saved.attempts = (manifest.counter, attempts);
        if attempts > MAX_ATTEMPTS {
            let error = anyhow!("the host stopped {MAX_ATTEMPTS} times while installing it");
            self.give_up(manifest.counter, &error, Code::KeepsCrashing.into());
        } else {
            self.installing = Some(manifest.clone());
            self.actions.push_back(Action::Swap(manifest));
        }
    }

    pub(super) fn conclude(&mut self, manifest: Manifest, outcome: Result<(), SwapError>) {
        let release = manifest.counter;
        let was_restored = self.installing.take().is_none();
        if !was_restored {
            self.saved.attempts = (0, 0);
        }
        match outcome {
            _ if std::mem::take(&mut self.delegated_meanwhile) => {}
            Ok(()) if was_restored => {}
            Ok(()) => self.saved.verifier.release = self.saved.verifier.release.max(release),
            Err(SwapError::Incomplete(error)) => {
                tracing::warn!("release {release} is fetched again: {error:#}");
                self.notice = Some(Code::NotStored.into());
                if self.download.as_ref().is_none_or(|other| other.manifest.counter <= release) {
                    self.fetch(manifest);
                }
            }
            Err(SwapError::Refused(error, reason)) => self.give_up(release, &error, reason),
        }
    }

    /// Notes what swaps and rounds have changed.
    pub(super) fn observe(&mut self, running: Running) {
        if running.failure.is_some() {
            self.saved.failure.clone_from(&running.failure);
        }
        // While a release is fetched again, the record of it must outlive another restart.
        let seen = self.saved.verifier.release;
        if self.download.as_ref().is_none_or(|download| download.manifest.counter > seen) {
            self.saved.active.clone_from(&running.active);
            self.saved.fallback.clone_from(&running.fallback);
            self.saved.proven = running.proven;
        }
        self.running = running;
    }

    /// Asks to delete the components that are no longer needed. After a restart, a partial download
    /// is kept until the edge has had the chance to offer it again.
    pub(super) fn tidy(&mut self) {
        let fetching = self.download.as_ref().map(|download| &download.manifest);
        if fetching.is_none() && self.installing.is_none() {
            return;
        }
        let manifests = [&self.saved.active, &self.saved.fallback, &self.installing].into_iter().flatten();
        let needed = manifests.chain(fetching).flat_map(|manifest| &manifest.components);
        self.actions.push_back(Action::KeepOnly(needed.map(|artifact| artifact.digest).collect()));
    }

    fn fetch(&mut self, manifest: Manifest) {
        self.download = Some(Download::new(manifest.clone()));
        self.tidy();
        self.actions.push_back(Action::Locate(manifest));
    }

    fn give_up(&mut self, release: u32, error: &anyhow::Error, reason: PublicText) {
        tracing::warn!("release {release} is refused, and the running components stay: {error:#}");
        self.saved.verifier.release = self.saved.verifier.release.max(release);
        self.saved.failure = Some(Failure { release, reason: reason.into() });
    }
}
