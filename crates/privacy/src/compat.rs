//! What release 0.2 exported and the present code has outgrown, as conversions.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]
#![allow(deprecated, missing_docs)]

use std::path::Path;

use alpine_protocol::{Bulletin, ChunkRequest, Epsilon, Field, Mark, Pacing, Signer, Span, topic::Topic};
use anyhow::Result;

use crate::{
    Ledger, Reading, Timeline,
    internal::{self, Entry, Meaning, Portion, Summaries},
};

/// A message to the edge.
#[derive(Debug, Clone, PartialEq)]
pub enum Outgoing {
    /// An encoded report from the spool, and the mark of its run. Only its outputs depend on readings.
    Report(Box<[u8]>, Mark),
    /// The terminal's state, or that it joins or is gone. Its texts are `PublicText`s.
    Bulletin(Bulletin),
    /// Which part of a release it wants next.
    Request(ChunkRequest),
}

impl Outgoing {
    pub fn encode(&self, signer: Option<&mut Signer>) -> (Topic, Vec<u8>) {
        let message = match self {
            Self::Report(bytes, mark) => internal::Outgoing::Report(bytes.clone(), *mark),
            Self::Bulletin(bulletin) => internal::Outgoing::Status(bulletin.into()),
            Self::Request(request) => internal::Outgoing::Request(*request),
        };
        message.encode(signer)
    }
}

/// A pacer that its caller's rows drive. All fields are levels.
pub struct Pacer {
    picks: internal::Pacer,
    summaries: Summaries,
    /// The slot that was entered last.
    entered: Option<Span>,
}

/// A picked slot that has ended.
pub struct Due {
    pub slot: Span,
    /// The most that its report may cost, so that the window's other picks get as much.
    pub share: Epsilon,
    /// Its summary of each offered field.
    pub readings: Vec<Option<Reading>>,
}

impl Pacer {
    pub fn new(offer: Vec<Field>, timeline: Timeline) -> Result<Self> {
        let meaning = Meaning::of_levels(offer.len());
        let summaries = Summaries::new(offer, meaning, timeline)?;
        Ok(Self { picks: internal::Pacer::new()?, summaries, entered: None })
    }

    pub fn is_past(&self, time: i64, pacing: Pacing, ledger: &Ledger) -> bool {
        match self.summaries.slot().filter(|_| self.window().is_some_and(|window| window.contains(time))) {
            Some(slot) => time < slot.start || self.summaries.replayed_until >= Some(time * 1000),
            None => ledger.left(pacing.slot_at(time)) == Some(0),
        }
    }

    pub fn leave_for(&mut self, time: i64) -> Option<Due> {
        let slot =
            self.entered.filter(|&slot| !slot.contains(time) && self.summaries.slot() == Some(slot))?;
        let had_rows = self.summaries.holds_readings();
        let summary = self.summaries.open.first()?.pacing.summary;
        let readings = self.summaries.close()?.readings(|_| summary);
        Some(Due { slot, share: self.picks.share_of(Portion::WHOLE, slot).filter(|_| had_rows)?, readings })
    }

    pub fn enter(&mut self, time: i64, pacing: Pacing, proposed: Epsilon, ledger: &mut Ledger) {
        if self.window().is_none_or(|window| !window.contains(time)) {
            self.summaries.begin(&[pacing], time);
        }
        self.summaries.repace(&[pacing], time);
        self.summaries.skip_to(pacing.slot, time);
        self.entered = Some(pacing.slot_at(time));
        self.picks.begin(pacing.slot_at(time), (pacing, Portion::WHOLE), proposed, ledger);
    }

    pub fn add(&mut self, time: i64, values: &[Option<f64>]) {
        let entry = |(value, field): (&Option<f64>, _)| {
            value.and_then(|value| Reading::new(value, field)).map_or(Entry::Silent, Entry::Value)
        };
        let row: Vec<_> = values.iter().zip(&self.summaries.offer).map(entry).collect();
        self.summaries.add(time * 1000, &row);
    }

    pub fn window(&self) -> Option<Span> {
        self.picks.window()
    }

    pub fn slot(&self) -> Option<Span> {
        self.entered
    }

    pub fn picked(&self) -> Option<Span> {
        self.picks.picked(self.summaries.slot()).next().map(|(_, slot)| slot)
    }

    pub fn holds_readings(&self) -> bool {
        self.picked() == self.summaries.slot() && self.summaries.holds_readings()
    }

    pub fn save(&self, state: &Path) -> Result<()> {
        internal::save(state, &self.picks, &self.summaries, &internal::Sharder::new()?)
    }

    pub fn resume(&mut self, state: &Path, ledger: &Ledger) -> Result<()> {
        let resumed = internal::resume(
            state,
            &mut self.picks,
            &mut self.summaries,
            &mut internal::Sharder::new()?,
            ledger,
        );
        self.entered = self.summaries.slot();
        resumed
    }
}
