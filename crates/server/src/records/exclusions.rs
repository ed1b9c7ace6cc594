//! The terminals that a task's estimates leave out.

use std::collections::BTreeMap;

use alpine_protocol::Name;
use serde::{Deserialize, Serialize};

/// Their reports stay stored, so that it can be undone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Exclusions {
    /// Each one's key in the store.
    pub terminals: BTreeMap<Name, u32>,
}
