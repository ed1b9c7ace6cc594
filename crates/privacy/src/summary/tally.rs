//! What is known of one field in one slot.

use alpine_protocol::Summary;
use rand::Rng;
use serde::{Deserialize, Serialize};

/// Every summary at once, since a task may change its mind.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    /// The milliseconds that have a value. Format 1 of the checkpoint counts rows.
    #[serde(alias = "count")]
    time: u64,
    /// The sum of a level over that time, or of the amounts.
    sum: f64,
    min: f64,
    max: f64,
    /// The latest number, or the category of an instant that was taken at random.
    one: f64,
}

impl Tally {
    /// Adds a level that has lasted for `time`, after all that it has had so far.
    pub(super) fn hold(&mut self, value: f64, time: u64, is_category: bool, rng: &mut impl Rng) {
        if self.time == 0 {
            *self = Self { time: 0, sum: 0.0, min: value, max: value, one: value };
        }
        self.time += time;
        self.sum += value * time as f64;
        self.min = self.min.min(value);
        self.max = self.max.max(value);
        if !is_category || rng.random_range(0..self.time) < time {
            self.one = value;
        }
    }

    /// Adds what was used or counted in `time`.
    pub(super) fn add(&mut self, amount: f64, time: u64) {
        self.sum += amount;
        self.time += time;
    }

    pub(super) fn time(self) -> u64 {
        self.time
    }

    pub(super) fn total(self) -> f64 {
        self.sum
    }

    pub(super) fn level(self, summary: Summary, is_category: bool) -> f64 {
        match summary {
            _ if is_category => self.one,
            Summary::Mean => (self.sum / self.time as f64).max(self.min).min(self.max),
            Summary::Min => self.min,
            Summary::Max => self.max,
            Summary::Last => self.one,
        }
    }

    /// The same mean over `time`, and the latest number; `None` if it has had nothing.
    pub(super) fn stretched(self, time: u64) -> Option<(Self, f64)> {
        (self.time > 0)
            .then(|| (Self { time, sum: self.sum / self.time as f64 * time as f64, ..self }, self.one))
    }
}
