//! Tags: what a study knows of a terminal, such as its tariff. They are apart from its group, and never sent to it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The values that one tag of one terminal has had, in the order of their times.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TagHistory(pub Vec<DatedTag>);

/// A tag's value, from some time until the next.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DatedTag {
    /// Its first second, since 1970; 0 for all the past.
    pub from: u64,
    /// It is empty where the terminal has no such tag.
    pub value: String,
}

/// A terminal's tags, by their keys.
pub type Tags = BTreeMap<String, TagHistory>;

impl TagHistory {
    /// The value at `time`; empty for none.
    pub fn at(&self, time: u64) -> &str {
        self.0.iter().rfind(|tag| tag.from <= time).map_or("", |tag| &tag.value)
    }

    /// Sets the value from a time on. What was set for later times is replaced too.
    pub fn set(&mut self, tag: DatedTag) {
        self.0.retain(|earlier| earlier.from < tag.from);
        if self.at(tag.from) != tag.value {
            self.0.push(tag);
        }
    }
}
