//! A slot's readings of one field, summarised as they come.

use alpine_protocol::{Field, Summary};
use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::Reading;

/// Readings are held within ± this, so that no sum of them is infinite or NaN.
const LARGEST: f64 = 1e200;

/// Every summary at once, since a task may change its mind. Like a [`Reading`], it has no `Debug`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    count: u64,
    sum: f64,
    min: f64,
    max: f64,
    /// The latest number, or a category that was taken at random.
    one: f64,
}

impl Tally {
    /// Adds a reading. `is_latest` says that none so far has a later time.
    pub(crate) fn add(&mut self, reading: Reading, field: &Field, is_latest: bool, rng: &mut impl Rng) {
        let value = reading.unclamped.clamp(-LARGEST, LARGEST);
        if self.count == 0 {
            *self = Self { count: 0, sum: 0.0, min: value, max: value, one: value };
        }
        self.count += 1;
        self.sum += value;
        self.min = self.min.min(value);
        self.max = self.max.max(value);
        let replaces =
            if field.domain().categorical { rng.random_range(0..self.count) == 0 } else { is_latest };
        if replaces {
            self.one = value;
        }
    }

    /// The summary, clamped to the field's range; `None` if there was no reading.
    pub(crate) fn reading(&self, summary: Summary, field: &Field) -> Option<Reading> {
        let value = match summary {
            _ if self.count == 0 => return None,
            _ if field.domain().categorical => self.one,
            Summary::Mean => self.sum / self.count as f64,
            Summary::Min => self.min,
            Summary::Max => self.max,
            Summary::Last => self.one,
        };
        Reading::new(value, field)
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    fn summarise(values: &[f64], summary: Summary, field: &str, seed: u64) -> f64 {
        let field: Field = field.parse().unwrap();
        let mut rng = StdRng::seed_from_u64(seed);
        let mut tally = Tally::default();
        let readings = values.iter().filter_map(|&value| Reading::new(value, &field));
        readings.for_each(|reading| tally.add(reading, &field, true, &mut rng));
        field.from_unit(tally.reading(summary, &field).unwrap().disclose_for_raw_entropy(&field))
    }

    #[test]
    fn the_summary_is_clamped_and_the_readings_are_not() {
        let summaries = [Summary::Mean, Summary::Min, Summary::Max, Summary::Last];
        assert_eq!(
            summaries.map(|s| summarise(&[1.0, 20.0, f64::NAN, 1.0, 2.0], s, "x:0:8", 0)),
            [6.0, 1.0, 8.0, 2.0]
        );
        assert_eq!(summarise(&[f64::INFINITY, f64::NEG_INFINITY], Summary::Mean, "x:-1:1", 0), 0.0);
    }

    #[test]
    fn each_category_is_taken_as_often_as_it_was_read() {
        let thirds =
            (0..4000).filter(|&seed| summarise(&[0.0, 2.0, 0.0, 0.0], Summary::Max, "x:a|b|c", seed) == 2.0);
        assert!(thirds.count().abs_diff(1000) < 90);
    }
}
