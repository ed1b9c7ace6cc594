//! Which of a terminal's reports are new. One is a copy only if the same bytes, from the same run, are stored.

use alpine_protocol::{Mark, internal::Report};

use super::{
    identity::{Conflict, Identity},
    ranges::Ranges,
};

/// The most different reports that one terminal can have with one time and sequence number.
const MAX_NAMESAKES: usize = 64;

/// What is stored of one terminal's reports, in sum.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Progress {
    /// The sequence numbers that were ever stored.
    pub stored: Ranges,
    pub reports: u64,
    /// Their ε together, in steps of the ladder.
    pub steps: u64,
    /// The ε, the time of arrival and the release of the last one.
    pub last_step: u8,
    pub last_time: u64,
    pub last_release: u32,
    /// Those that have expired had sequence numbers below the first, and times up to the second.
    pub expired_below: u64,
    pub expired_until: u32,
}

/// What a report is whose sequence number was stored before.
#[derive(Debug, PartialEq)]
pub enum Novelty {
    Copy,
    /// Another report, and with it the news of a conflict, if that is what explains it.
    New(Option<Conflict>),
    /// One more than any honest device has under that number.
    TooMany,
}

impl Progress {
    /// Notes that an authentic report has come. Returns whether its sequence number is new.
    pub fn meet(&mut self, identity: &mut Identity, report: &Report, now: u64) -> bool {
        self.last_time = now;
        if identity.key().is_some() {
            identity.inherited.get_or_insert(self.stored.end());
        }
        self.stored.insert(report.seq)
    }

    /// Judges a report by its `namesakes`: the bytes and marks of those stored with its time and number.
    pub fn compare(
        &self,
        identity: &mut Identity,
        report: &Report,
        mark: Mark,
        namesakes: &[(Vec<u8>, Mark)],
        now: u64,
    ) -> Novelty {
        let bytes = report.encode_without_shares();
        let is_stored =
            namesakes.iter().any(|(other, its_mark)| *other == bytes && its_mark.agrees_with(mark));
        if is_stored || (report.seq < self.expired_below && report.time <= self.expired_until) {
            return Novelty::Copy;
        }
        if namesakes.len() >= MAX_NAMESAKES {
            return Novelty::TooMany;
        }
        // Ranges that are full have closed gaps, and a new device's numbers may overlap the old one's.
        let is_explained = self.stored.is_full() || Some(report.seq) < identity.inherited;
        Novelty::New((!is_explained && identity.note(Conflict::Shared, now)).then_some(Conflict::Shared))
    }

    /// Adds a new report. Returns whether its task and its release are this database's.
    pub fn add(&mut self, identity: &mut Identity, report: &Report) -> bool {
        let is_known = identity.lineage.knows_numbers_of(report);
        self.reports += 1;
        self.steps += u64::from(report.steps());
        self.last_step = report.epsilon.step();
        self.last_release = if is_known { report.release } else { 0 };
        is_known
    }
}
