//! The part of DAP draft 09 that terminals, the edge and the helper share: Prio3SumVec, in batches of time.
//!
//! The cryptography is that of `prio` and `hpke`, and the messages are `janus_messages`. Nothing here does I/O,
//! reads a clock or sees a reading. Sharding and noise are in `alpine_privacy`. Nothing here is offered.
#![doc(hidden)]

mod aggregator;
mod batch;
mod encryption;
mod problem;

use alpine_protocol::{
    Digest,
    internal::{Aggregation, HpkeKey, Shape},
};
use anyhow::Result;
pub use janus_messages as messages;
use janus_messages::{TaskId, problem_type::DapProblemType};
pub use prio::codec::{Decode, Encode};
use prio::vdaf::prio3::Prio3SumVec;
use serde::{Deserialize, Serialize};

pub use self::{
    aggregator::{Aggregator, OutputShare, Preparation, VerifyKey},
    batch::{BatchShare, Period},
    encryption::{HpkeSecret, config_list, seal_report},
    problem::Problem,
};

/// What an edge posts to a helper's `/offers`. The answer is a signed offer.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OfferRequest {
    /// The URL that the edge reaches the helper at.
    pub address: String,
    pub aggregation: Aggregation,
    pub verify_key: VerifyKey,
    /// The key that the helper's sums are encrypted to.
    pub collector_key: HpkeKey,
}

/// The most reports in one aggregation job.
pub const MAX_JOB_REPORTS: usize = 4096;
/// The most bytes in a request to a helper.
pub const MAX_REQUEST_BYTES: usize = 8 << 20;

/// The digest of the offer that a DAP task's id stands for.
pub fn offer_of(task: &str) -> Result<Digest, Problem> {
    let unknown = |_| Problem::new(DapProblemType::UnrecognizedTask, "a task's id is 32 bytes in base64url");
    task.parse::<TaskId>().map(|id| Digest(*id.as_ref())).map_err(unknown)
}

/// The same, from the query of `GET /hpke_config`.
pub fn offer_in_query(query: Option<&str>) -> Result<Digest, Problem> {
    let task = query.unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("task_id="));
    offer_of(
        task.ok_or(Problem::new(DapProblemType::MissingTaskId, "each task has its own key; give `task_id`"))?,
    )
}

/// The VDAF for two aggregators.
pub fn vdaf(Shape { bits, length, chunk_length }: Shape) -> Result<Prio3SumVec> {
    Ok(Prio3SumVec::new_sum_vec(2, bits, length, chunk_length)?)
}
