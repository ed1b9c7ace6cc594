//! Estimates that an operator has published.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

/// Answers as they stood at one moment. They never change, since two states of one answer would tell of the homes
/// that came or went in between.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Publication {
    /// Rises with each one, and is never used again.
    pub id: u32,
    /// What it is about, for people.
    pub title: String,
    /// When it was made, in seconds since 1970.
    pub created: u64,
    /// The task that it is of.
    pub task: u32,
    /// What was asked, as the parameters of an estimate.
    pub question: BTreeMap<String, Value>,
    /// An estimate of each field and cohort.
    #[schema(value_type = Vec<Object>)]
    pub estimates: Vec<Value>,
    /// Their series.
    #[schema(value_type = Vec<Object>)]
    pub series: Vec<Value>,
    /// Their typical days.
    #[schema(value_type = Vec<Object>)]
    pub typical: Vec<Value>,
    /// How many estimates and points are left out, because they rest on too few terminals.
    pub withheld: usize,
}
