#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use crate::{Epsilon, Length, MAX_FIELDS, Result, Seal, Share, Split, internal};

/// The outputs drawn for one reading, and what the edge needs to interpret them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Rises with every report of a terminal, and is never reused. Below 2^63.
    pub seq: u64,
    /// Seconds since 1970: when it was read, or when its slot began.
    pub time: u32,
    /// The task that defines the fields.
    pub task: u32,
    /// The release whose mechanism gave the tables; 0 for the built-in components.
    pub release: u32,
    /// What the report cost.
    pub epsilon: Epsilon,
    /// Bit `i` is set when the task's field `i` is present.
    pub mask: u32,
    /// The output's index in its table, for each field that is present.
    pub outputs: Vec<u8>,
}

/// What a report's time means. The default is one reading, at that time by the terminal's clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Timing {
    /// The length of the slot that begins then, and that the report summarises.
    pub slot: Option<Length>,
    /// Whether the time came with the readings, and not from the terminal's clock.
    pub recorded: bool,
}

impl Report {
    pub const MAX_BYTES: usize = 34 + MAX_FIELDS;

    pub fn encode(&self) -> Vec<u8> {
        self.encode_timed(Timing::default())
    }

    pub fn encode_timed(&self, timing: Timing) -> Vec<u8> {
        internal::Report::from((self.clone(), timing)).encode()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(Self::decode_timed(bytes)?.0)
    }

    pub fn decode_timed(bytes: &[u8]) -> Result<(Self, Timing)> {
        internal::Report::decode(bytes).map(Into::into)
    }

    pub fn decode_sealed(bytes: &[u8]) -> Result<(Self, Timing, Option<Seal>)> {
        Self::decode_timed(bytes).map(|(report, timing)| (report, timing, Seal::of(bytes)))
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, u8)> + Clone {
        internal::Report::from((self.clone(), Timing::default())).fields().collect::<Vec<_>>().into_iter()
    }
}

impl Split {
    #[doc(hidden)]
    pub fn shares(&self, report: &Report) -> impl Iterator<Item = (usize, Share, u8)> {
        internal::Report::from((report.clone(), Timing::default()))
            .shares(self)
            .collect::<Vec<_>>()
            .into_iter()
    }
}

impl From<(Report, Timing)> for internal::Report {
    fn from((report, Timing { slot, recorded }): (Report, Timing)) -> Self {
        let Report { seq, time, task, release, epsilon, mask, outputs } = report;
        Self { time, slot, recorded, release, mask, outputs, ..Self::of(seq, task, epsilon, 0) }
    }
}

impl From<internal::Report> for (Report, Timing) {
    fn from(report: internal::Report) -> Self {
        let internal::Report { seq, time, slot, recorded, task, release, epsilon, mask, outputs, .. } =
            report;
        (Report { seq, time, task, release, epsilon, mask, outputs }, Timing { slot, recorded })
    }
}
