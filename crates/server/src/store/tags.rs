//! The terminals' tags.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{
    Session,
    rows::{Json, values},
};
use crate::internal::records::{TagHistory, Tags, TerminalId};

impl Session {
    pub fn tags(&mut self, terminal: TerminalId) -> Result<Tags> {
        let sql = "SELECT key, history FROM tags WHERE terminal = $1";
        self.query_map(sql, &values![terminal], |(key, Json(history))| (key, history)).map(Tags::from_iter)
    }

    /// Every terminal's history of one tag, retired ones' too.
    pub fn tagged(&mut self, key: &str) -> Result<BTreeMap<u32, TagHistory>> {
        let sql = "SELECT terminal, history FROM tags WHERE key = $1";
        self.query_map(sql, &values![key], |(terminal, Json(history))| (terminal, history))
            .map(BTreeMap::from_iter)
    }

    /// The keys that any terminal has.
    pub fn tag_keys(&mut self) -> Result<Vec<String>> {
        self.query("SELECT DISTINCT key FROM tags", &[])
    }

    /// Replaces one tag of a terminal. One with no history is deleted.
    pub fn put_tag(&mut self, terminal: TerminalId, key: &str, history: &TagHistory) -> Result<()> {
        if history.0.is_empty() {
            return self
                .execute("DELETE FROM tags WHERE key = $1 AND terminal = $2", &values![key, terminal]);
        }
        let sql = "INSERT INTO tags VALUES ($1, $2, $3) ON CONFLICT (key, terminal) DO UPDATE SET history = excluded.history";
        self.execute(sql, &values![key, terminal, serde_json::to_string(history)?])
    }
}
