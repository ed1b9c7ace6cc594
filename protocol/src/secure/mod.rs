//! Secure sums: what is added up, the helper's word on it, and the part of a task that asks for them.
//!
//! The edge posts `{"address", "aggregation", "verify_key", "collector_key"}` to the helper's `/offers`, and gets an
//! offer. DAP does not bind ε to a task, so the SHA-256 of the offer's payload is the DAP task's id. The rest is DAP
//! draft 09, with X25519, HKDF-SHA-256 and AES-128-GCM. Requests for a cohort's batches add `?cohort=N`.
//!
//! Each aggregator adds noise with P(y) ∝ exp(−‖y‖/scale), in the 1-norm for Laplace noise and the ∞-norm for cube
//! noise. With a threshold, a value is 255 if it is above that, and else 0.
//!
//! | encoding | Prio3SumVec's elements | bits | sensitivity |
//! | --- | --- | --- | --- |
//! | `value` | one slot's place in the range, rounded at random to 0–255; 0 for no value | 8 | 255 |
//! | `counts` | the shares of a window's slots with no value, and cut off, from 0 to 255 | 8 | 510 |
//! | `vector` | each slot's value, and then the counts | 8 | 255, under cube noise |
//! | `one-of` | a single 1: at a level or a category, at "no value", or at "cut off" | 1 | 2 |

mod aggregation;
mod design;
mod offer;

use serde::{Deserialize, Serialize};

pub use self::{
    aggregation::{Aggregation, Encoding, Noise, Scale, Shape},
    design::Design,
    offer::{HpkeKey, Offer, SignedOffer},
};
use crate::{Budget, Field, PublicKey};

/// What makes a task a secure one. A terminal believes only the offers, and only under its owner's key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Secure {
    /// What the operator meant it to cost.
    pub budget: Budget,
    /// The noise on its numbers.
    pub noise: Noise,
    /// The helper's URL.
    pub helper: String,
    /// The key that signed the offers.
    pub helper_key: PublicKey,
    /// The key that the edge's shares are encrypted to.
    pub leader_key: HpkeKey,
    /// How long a batch waits for its reports, in seconds.
    pub wait: u32,
    /// Whether outside DAP clients may add reports.
    pub uploads: bool,
    /// The cohorts that have sums of their own, as KEY=VALUE. All other terminals make one more. Terminals are not sent them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cohorts: Vec<String>,
    /// One for each kind of report.
    #[schema(value_type = Vec<crate::Envelope>)]
    pub offers: Vec<SignedOffer>,
}

impl Secure {
    /// The most fields of a secure task. Each has one offer or two, and one more for each threshold.
    pub const MAX_FIELDS: usize = 8;
    /// The most offers of one.
    pub const MAX_OFFERS: u8 = 16;
    /// The most cohorts of one, besides the rest.
    pub const MAX_COHORTS: usize = 15;

    /// What each offer claims to add up.
    pub fn aggregations(&self) -> impl Iterator<Item = &Aggregation> + Clone {
        self.offers.iter().map(|signed| &signed.unverified().aggregation)
    }

    /// The fields that the offers are of.
    pub fn fields(&self) -> Vec<Field> {
        let mut fields: Vec<Field> = self.aggregations().map(|sum| sum.field.clone()).collect();
        fields.dedup();
        fields
    }

    /// When the first offer expires, in seconds since 1970.
    pub fn expires(&self) -> u64 {
        self.offers.iter().map(|signed| signed.unverified().expires).min().unwrap_or(0)
    }
}
