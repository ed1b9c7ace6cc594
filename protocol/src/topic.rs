//! MQTT topics. Each is `alpine/<terminal>/<letter>`, so one ACL pattern confines a terminal.

use crate::Name;

/// What a topic carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    /// From a terminal: reports.
    Report,
    /// From a terminal: its status.
    Status,
    /// From a terminal: [`ChunkRequest`](crate::ChunkRequest)s.
    Request,
    /// To a terminal: [`Envelope`](crate::Envelope)s.
    Control,
    /// To a terminal: [`Chunk`](crate::Chunk)s.
    Chunk,
}

impl Topic {
    /// What terminals publish.
    pub const UP: [Self; 3] = [Self::Report, Self::Status, Self::Request];
    /// What terminals subscribe to.
    pub const DOWN: [Self; 2] = [Self::Control, Self::Chunk];

    /// This topic of one terminal.
    pub fn of(self, terminal: &Name) -> String {
        format!("alpine/{terminal}/{}", self.letter())
    }

    /// The filter for this topic of every terminal.
    pub fn filter(self) -> String {
        format!("alpine/+/{}", self.letter())
    }

    /// The terminal and the kind that a topic names.
    pub fn parse(topic: &[u8]) -> Option<(Name, Self)> {
        let (terminal, letter) = str::from_utf8(topic).ok()?.strip_prefix("alpine/")?.split_once('/')?;
        let kind = Self::UP.into_iter().chain(Self::DOWN).find(|kind| kind.letter() == letter)?;
        Some((terminal.parse().ok()?, kind))
    }

    fn letter(self) -> &'static str {
        match self {
            Self::Report => "r",
            Self::Status => "s",
            Self::Request => "q",
            Self::Control => "c",
            Self::Chunk => "k",
        }
    }
}
