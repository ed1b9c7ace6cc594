//! DAP's errors, which travel as problem documents (RFC 7807).

use std::fmt;

use janus_messages::problem_type::DapProblemType;
use serde_json::{Value, json};

/// Why an aggregator refuses a request.
#[derive(Debug)]
pub struct Problem {
    pub kind: DapProblemType,
    pub detail: String,
}

impl Problem {
    pub const MEDIA_TYPE: &str = "application/problem+json";

    pub fn new(kind: DapProblemType, detail: impl fmt::Display) -> Self {
        Self { kind, detail: detail.to_string() }
    }

    /// A message that does not parse, or breaks a rule of the protocol.
    pub fn invalid(detail: impl fmt::Display) -> Self {
        Self::new(DapProblemType::InvalidMessage, detail)
    }

    /// Its HTTP status.
    pub fn status(&self) -> u16 {
        if self.kind == DapProblemType::UnauthorizedRequest { 403 } else { 400 }
    }

    pub fn encode(&self) -> String {
        let (kind, title) = (self.kind.type_uri(), self.kind.description());
        json!({"type": kind, "title": title, "status": self.status(), "detail": self.detail}).to_string()
    }

    /// The problem in an answer's body, if it is one of DAP's.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let document: Value = serde_json::from_slice(bytes).ok()?;
        let kind: DapProblemType = document["type"].as_str()?.parse().ok()?;
        Some(Self::new(kind, document["detail"].as_str().unwrap_or(kind.description())))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}
