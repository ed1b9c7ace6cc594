//! What release 0.2 exported and the present code has outgrown, as conversions.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]
#![allow(deprecated, missing_docs)]

use alpine_protocol::{Bulletin, ChunkRequest, Mark, Signer, topic::Topic};

use crate::{Pacer, Reading, internal};

/// A message to the edge.
#[derive(Debug, Clone, PartialEq)]
pub enum Outgoing {
    /// An encoded report from the spool, and the mark of its run. Only its outputs depend on readings.
    Report(Box<[u8]>, Mark),
    /// The terminal's state, or that it joins or is gone. Its texts are [`PublicText`]s.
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

impl Pacer {
    #[doc(hidden)]
    pub fn add(&mut self, time: i64, values: &[Option<f64>]) {
        let readings = values.iter().zip(&self.offer).map(|(value, field)| Reading::new((*value)?, field));
        self.take_in(time, &readings.collect::<Vec<_>>());
    }
}
