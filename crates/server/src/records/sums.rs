//! What the edge keeps as the leader and collector of secure sums.

use alpine_dap::{HpkeSecret, VerifyKey};
use alpine_protocol::internal::{Aggregation, Secure};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::event::date;

/// One cohort's reports under one of a task's offers. Those of the cohort 0 have the offer's index as their number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stream(pub u8);

impl Stream {
    /// `cohort` counts a task's from 1, and is 0 for all other terminals.
    pub fn new(offer: u8, cohort: u8) -> Self {
        Self(cohort * Secure::MAX_OFFERS + offer)
    }

    /// Each of a task's, with what it adds up.
    pub fn all_of(secure: &Secure) -> impl Iterator<Item = (Self, &Aggregation)> {
        let of_cohort =
            |cohort| secure.aggregations().zip(0..).map(move |(sum, offer)| (Self::new(offer, cohort), sum));
        (0..=secure.cohorts.len() as u8).flat_map(of_cohort)
    }

    /// The offer's index in the task.
    pub fn offer(self) -> usize {
        (self.0 % Secure::MAX_OFFERS).into()
    }

    pub fn cohort(self) -> u8 {
        self.0 / Secure::MAX_OFFERS
    }
}

/// The reports of one time in one stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BatchId {
    pub task: u32,
    pub stream: Stream,
    pub start: u64,
}

pub struct Batch {
    pub id: BatchId,
    pub phase: Phase,
    pub due: Due,
    /// Its reports: those that await the helper, that are added up, that were invalid or a terminal's second,
    /// and that came after it had closed.
    pub waiting: u64,
    pub reports: u64,
    pub rejected: u64,
    pub late: u64,
    /// Its place among all batches that have a sum, from 1.
    pub serial: u64,
    /// The edge's share, until the noisy sum takes its place. It is empty while no report is added up.
    pub body: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Open,
    /// It takes no more reports, and awaits the helper's share.
    Closing,
    Closed,
    /// The helper can never give its share.
    Lost,
}

/// When an open batch closes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Due {
    /// It is of recorded times, and waits to be asked for.
    Unasked,
    Asked,
    /// By the clock, at this second.
    At(u64),
}

impl Due {
    /// A time that is further off than so many seconds, for a batch that has begun, was set by a clock that was ahead.
    pub(crate) const FURTHEST: u64 = 40 * 86_400;
}

/// A secure task's secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct SumKeys {
    pub leader: HpkeSecret,
    pub collector: HpkeSecret,
    /// One for each offer.
    pub verify: Vec<VerifyKey>,
}

/// What admits the edge to the helper at one URL. The latest launch sets it for all of that helper's tasks.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct HelperAccess {
    pub token: Option<String>,
    /// The helper's certificate authority, as PEM.
    pub authority: Option<String>,
}

/// Which task and which of its offers a DAP task is.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct OfferPlace {
    pub task: u32,
    pub offer: u8,
}

/// The one aggregation job of an offer that the helper may have seen. It is sent again until it is answered.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct PendingJob {
    pub id: [u8; 16],
    /// The keys of its shares in the store.
    pub shares: Vec<u64>,
}

/// What an outside collector has asked for.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct CollectionJob {
    /// Its offer's and its own DAP id.
    pub name: String,
    pub start: u64,
    pub end: u64,
    pub created: u64,
}

/// What is wrong between a task and its helper.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HelperNews {
    /// Why the helper's last answer was none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trouble: Option<String>,
    /// When it was last tried in vain, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tried: Option<u64>,
    /// Why the last batch that was lost was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<String>,
}

/// Where a secure task's reports are.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
pub struct SumProgress {
    /// Batches that have their sums.
    pub closed: u64,
    /// Batches that the clock will close.
    pub open: u64,
    /// Batches of recorded times, which wait for `task collect`.
    pub recorded: u64,
    /// Batches that are to close as soon as the helper has done its part.
    pub closing: u64,
    /// Reports in the sums.
    pub reports: u64,
    /// Reports in batches that are not closed.
    pub pending: u64,
    /// Those of them that the helper has not checked yet.
    pub waiting: u64,
    /// Reports that came after their batches had closed.
    pub late: u64,
    /// Reports that were outside the range, damaged, a terminal's second of one time, or an excluded terminal's.
    pub rejected: u64,
    /// Reports that the helper can never add up.
    pub lost: u64,
    /// When the helper's offers expire, in seconds since 1970.
    pub expires: u64,
    #[serde(flatten)]
    pub helper: HelperNews,
    /// What the operator should know of all this, in words.
    pub warnings: Vec<String>,
}

impl Batch {
    /// Its noisy sum, if it is closed.
    pub fn sum(&self) -> Result<Option<Vec<i64>>> {
        let sum = (self.phase == Phase::Closed).then(|| postcard::from_bytes(&self.body));
        sum.transpose().context("a stored sum is damaged")
    }
}

impl SumProgress {
    /// How long before the offers expire the operator is told.
    const NOTICE: u64 = 14 * 86_400;

    /// Why some reports are in no answer, and will not be unless someone acts.
    pub fn obstacles(&self, task: u32) -> Vec<String> {
        let trouble = self
            .helper
            .trouble
            .as_ref()
            .map(|cause| format!("{} reports wait for the helper, and are kept: {cause}", self.pending));
        let recorded = (self.recorded > 0).then(|| {
            format!("{} batches are of recorded times, which no clock closes; run `alpine-edge task collect {task}`", self.recorded)
        });
        let cause = self.helper.loss.as_deref().unwrap_or_default();
        let lost = (self.lost > 0).then(|| format!("{} reports can never be added up: {cause}", self.lost));
        let rejected = (self.rejected > 0).then(|| {
            format!("{} reports were rejected: invalid, a terminal's second of one time, or an excluded terminal's", self.rejected)
        });
        [trouble, recorded, lost, rejected].into_iter().flatten().collect()
    }

    /// Puts all that is amiss into words.
    #[must_use]
    pub fn explained(self, task: u32, is_running: bool, now: u64) -> Self {
        let late = (self.late > 0)
            .then(|| format!("{} reports came after their batches had closed, and are in no sum", self.late));
        let expiry = (is_running && now + Self::NOTICE > self.expires).then(|| {
            format!(
                "terminals stop reporting at {}, when the helper's offers expire; launch the task again",
                date(self.expires)
            )
        });
        Self { warnings: self.obstacles(task).into_iter().chain(late).chain(expiry).collect(), ..self }
    }
}
