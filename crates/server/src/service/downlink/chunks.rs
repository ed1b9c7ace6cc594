//! Serves components a chunk at a time, each of a size that suits the terminal's link and the broker.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use alpine_protocol::{Chunk, ChunkRequest, Digest, Name, topic::Topic};
use anyhow::Result;

use super::publisher::Publisher;
use crate::internal::fleet::View;

const MAX_CACHED_BYTES: usize = 256 << 20;
const MAX_CACHED_COMPONENTS: usize = 64;
const FIRST_BYTES: usize = 32 << 10;
const LEAST_BYTES: usize = 2 << 10;
/// Chunks grow while one takes less than the first of these, and shrink past the second. Nothing else gets
/// through while one is under way, not even the answer to a ping.
const ROUND: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(40));
/// A chunk counts as under way for three times as long as the last took, and at least this.
const LEAST_PATIENCE: Duration = Duration::from_millis(2500);
/// A transfer that has been quiet for this long is forgotten.
const ABANDONED: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Chunks {
    components: HashMap<Digest, Vec<u8>>,
    transfers: HashMap<Name, Transfer>,
    tidied: Option<Instant>,
}

/// One terminal's download. It does no I/O and is told the time.
struct Transfer {
    size: usize,
    /// Lowered when a chunk is lost, since some brokers drop large messages without a word.
    most: usize,
    patience: Duration,
    last: Option<(ChunkRequest, Instant)>,
}

impl Chunks {
    /// Answers a request. A terminal gets only the components of the release that is meant for it.
    pub(super) fn serve(
        &mut self,
        publisher: &mut Publisher<'_>,
        view: &View,
        name: &Name,
        request: ChunkRequest,
    ) -> Result<()> {
        let ChunkRequest { digest, offset } = request;
        let components = view.release_for(name).map_or(&[][..], |release| &release.components);
        if !components.iter().any(|c| c.artifact.digest == digest && offset < c.artifact.size) {
            publisher.edge.metrics.refuse("not in the release");
            return Ok(());
        }
        let now = Instant::now();
        self.tidy(now);
        let Some(size) = self.transfers.entry(name.clone()).or_default().size_for(request, now) else {
            return Ok(());
        };
        if !self.components.contains_key(&digest) {
            let cached: usize = self.components.values().map(Vec::len).sum();
            if cached > MAX_CACHED_BYTES || self.components.len() > MAX_CACHED_COMPONENTS {
                self.components.clear();
            }
            self.components.insert(digest, publisher.edge.fleet.components.file(digest)?);
        }
        let room = publisher.room(Topic::Chunk, name).saturating_sub(request.encode().len());
        let rest = self.components[&digest].get(offset as usize..).unwrap_or_default();
        publisher.send(
            Topic::Chunk,
            name,
            Chunk { digest, offset, bytes: &rest[..rest.len().min(size).min(room)] }.encode(),
        );
        Ok(())
    }

    /// The terminal may have reconnected, so its next request is answered whatever it is for.
    pub(super) fn note_status(&mut self, name: &Name, is_fetching: bool) {
        if is_fetching {
            self.transfers.get_mut(name).into_iter().for_each(|transfer| transfer.last = None);
        } else {
            self.transfers.remove(name);
        }
    }

    fn tidy(&mut self, now: Instant) {
        if self.tidied.is_none_or(|tidied| now - tidied >= ABANDONED) {
            self.tidied = Some(now);
            self.transfers
                .retain(|_, transfer| transfer.last.is_some_and(|(_, sent)| now - sent < ABANDONED));
        }
    }
}

impl Default for Transfer {
    fn default() -> Self {
        Self { size: FIRST_BYTES, most: Chunk::MAX_BYTES, patience: ROUND.0, last: None }
    }
}

impl Transfer {
    /// How much to send for a request. `None` if that chunk may still be under way.
    fn size_for(&mut self, request: ChunkRequest, now: Instant) -> Option<usize> {
        match self.last.map(|(last, sent)| (last, now - sent)) {
            Some((last, waited)) if last == request && waited < self.patience => return None,
            Some((last, _)) if last == request => {
                self.size = (self.size / 2).max(LEAST_BYTES);
                self.most = self.size;
            }
            Some((last, round)) if last.digest == request.digest && last.offset < request.offset => {
                self.patience = (round * 3).max(LEAST_PATIENCE);
                if round < ROUND.0 {
                    self.size = (self.size * 2).min(self.most);
                } else if round > ROUND.1 {
                    self.size = (self.size / 2).max(LEAST_BYTES);
                }
            }
            // A late copy of a request that has been answered.
            Some((last, waited))
                if last.digest == request.digest && request.offset > 0 && waited < self.patience =>
            {
                return None;
            }
            _ => {}
        }
        self.last = Some((request, now));
        Some(self.size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_under_way_is_not_sent_again_and_a_lost_one_comes_smaller() {
        let mut transfer = Transfer::default();
        let start = Instant::now();
        let mut ask = |second, kilobytes: u64| {
            let request = ChunkRequest { digest: Digest([0; 32]), offset: kilobytes << 10 };
            transfer.size_for(request, start + Duration::from_secs(second)).map(|bytes| bytes >> 10)
        };
        assert_eq!([ask(0, 0), ask(2, 0), ask(6, 0)], [Some(32), None, None]);
        assert_eq!([ask(8, 32), ask(20, 96), ask(22, 32), ask(50, 96)], [Some(64), Some(128), None, None]);
        assert_eq!([ask(60, 96), ask(61, 160)], [Some(64), Some(64)]);
    }
}
