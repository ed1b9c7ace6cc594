//! The slot in progress, kept across a restart. The file holds summaries of raw readings, so only its
//! owner can read it.

use std::path::Path;

use alpine_protocol::Field;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Pacer, Progress};
use crate::{Ledger, Timeline};

const FILE: &str = "slot.json";

#[derive(Serialize, Deserialize)]
struct Checkpoint<Fields, Window> {
    offer: Fields,
    timeline: Timeline,
    window: Option<Window>,
}

impl Pacer {
    /// Writes the slot in progress into the state folder.
    pub fn save(&self, state: &Path) -> Result<()> {
        let checkpoint =
            Checkpoint { offer: &self.offer, timeline: self.timeline, window: self.window.as_ref() };
        alpine_files::write_secret_record(1, &state.join(FILE), &checkpoint)
    }

    /// Takes up what [`Self::save`] wrote. A failure costs that slot's readings, and nothing else.
    pub fn resume(&mut self, state: &Path, ledger: &Ledger) -> Result<()> {
        let checkpoint: Option<Checkpoint<Vec<Field>, Progress>> =
            alpine_files::read_record(&state.join(FILE))?;
        let Some(Checkpoint { offer, timeline, window: Some(window) }) = checkpoint else { return Ok(()) };
        if offer != self.offer || timeline != self.timeline {
            ensure!(window.tallies.is_empty(), "its readings are of other fields, or by another clock");
            return Ok(());
        }
        // After a crash, the ledger may know of a report that the checkpoint does not.
        let pending = window.picked.filter(|picked| picked.end > window.ended_until);
        if pending.is_none_or(|picked| ledger.left(picked) != Some(0)) {
            self.replayed_until = (timeline == Timeline::Recorded).then_some(window.latest);
            self.window = Some(window);
        }
        Ok(())
    }
}
