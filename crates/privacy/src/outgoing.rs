//! All that can leave a joined terminal. Its link publishes nothing else, and `docs/privacy.md` lists
//! every field.

use std::fmt::Display;

use alpine_diagnostics::printable;
use alpine_protocol::{ChunkRequest, Mark, Signer, internal::StatusMessage, topic::Topic};

const MAX_TEXT_BYTES: usize = 512;

/// A message to the edge.
#[derive(Debug, Clone, PartialEq)]
pub enum Outgoing {
    /// An encoded report from the spool, and the mark of its run. Only its outputs depend on readings.
    Report(Box<[u8]>, Mark),
    /// The terminal's state, or that it joins or is gone. Its texts are [`PublicText`]s.
    Status(StatusMessage),
    /// Which part of a release it wants next.
    Request(ChunkRequest),
}

/// Text that a status may carry. A component that has seen a real signal writes none of it.
#[derive(Debug, Clone, PartialEq)]
pub struct PublicText(String);

/// A cause whose details stay in the terminal's own log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// A release's components failed in real rounds, and the terminal fell back.
    Faulted,
    /// A release works elsewhere, but not with the owner's fields, settings or components.
    FailsHere,
    /// A component is signed by none of the authors that the owner requires.
    NoRequiredAuthor,
    /// A component could not be stored, or was damaged on disk.
    NotStored,
    /// The host died again and again while it installed a release.
    KeepsCrashing,
}

impl Outgoing {
    /// Its topic and its bytes, which are sealed if the terminal has a key.
    pub fn encode(&self, signer: Option<&mut Signer>) -> (Topic, Vec<u8>) {
        match (self, signer) {
            (Self::Report(bytes, mark), Some(signer)) => (Topic::Report, signer.key.seal(bytes, *mark)),
            (Self::Report(bytes, _), None) => (Topic::Report, bytes.to_vec()),
            (Self::Status(message), Some(signer)) => (Topic::Status, signer.sign(message)),
            (Self::Status(message), None) => (Topic::Status, message.encode()),
            (Self::Request(request), _) => (Topic::Request, request.encode()),
        }
    }
}

impl PublicText {
    /// What is wrong with something that the edge sent. It may rest on that message, on the terminal's
    /// limits, and on a trial of its components among made-up signals, but on nothing else.
    pub fn about_the_edges_own(text: impl Display) -> Self {
        Self(printable(&text.to_string(), MAX_TEXT_BYTES))
    }
}

impl From<Code> for PublicText {
    fn from(code: Code) -> Self {
        let text = match code {
            Code::Faulted => "faulted: its components failed in real rounds",
            Code::FailsHere => {
                "fails-here: it does not work with this terminal's fields, settings or components"
            }
            Code::NoRequiredAuthor => {
                "no-required-author: a component is not signed by an author that the owner requires"
            }
            Code::NotStored => "not-stored: a component could not be stored whole, and is fetched again",
            Code::KeepsCrashing => "keeps-crashing: the host stopped again and again while installing it",
        };
        Self(text.into())
    }
}

impl From<PublicText> for String {
    fn from(text: PublicText) -> Self {
        text.0
    }
}
