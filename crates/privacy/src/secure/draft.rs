//! Encodes the slots of one report. Every vector that it gives is within the offer's sensitivity of any other.

use alpine_protocol::{
    Length, Span,
    internal::{Aggregation, Encoding},
};
use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::Reading;

const TOP: usize = Aggregation::TOP as usize;

/// A report's slots so far. It holds raw values, and has no `Debug`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Draft {
    /// The end of the last slot.
    until: i64,
    /// The slots that the clock has ended, and how many of them had no value, or one that was cut off.
    slots: u32,
    missing: u32,
    cut_off: u32,
    /// The level of each, unless only the counts are asked for.
    levels: Vec<u8>,
}

impl Draft {
    /// Whether it is of `span`, and all of it is from before `slot`.
    pub(super) fn goes_on_with(&self, span: Span, slot: Span) -> bool {
        span.start < self.until && self.until <= slot.start
    }

    /// Whether its span is over by `slot`, since none is longer than a day.
    pub(super) fn is_stale(&self, slot: Span) -> bool {
        self.until <= Length::DAY.around(slot.start).start
    }

    pub(super) fn add(
        &mut self,
        sum: &Aggregation,
        slot: Span,
        reading: Option<Reading>,
        rng: &mut impl Rng,
    ) {
        self.until = slot.end;
        self.slots += 1;
        self.missing += u32::from(reading.is_none());
        self.cut_off += u32::from(reading.is_some_and(|reading| reading.is_cut_off(&sum.field)));
        let place = |reading: Reading| match sum.above {
            Some(threshold) => f64::from(reading.clamped() > threshold),
            None => reading.place_in(&sum.field),
        };
        let unit = reading.map_or(0.0, place);
        match sum.encoding {
            Encoding::Counts => {}
            Encoding::Value | Encoding::Vector => self.levels.push(round(unit, TOP, rng)),
            Encoding::OneOf(_) if sum.field.domain().categorical => {
                self.levels.push(sum.field.from_unit(unit).round() as u8)
            }
            Encoding::OneOf(levels) => self.levels.push(round(unit, usize::from(levels) - 1, rng)),
        }
    }

    /// The report's vector. There is none of a span that the clock saw only part of, since a fleet that began at
    /// noon would seem to use nothing in the morning. That follows from the clock alone.
    pub(super) fn finish(self, sum: &Aggregation, rng: &mut impl Rng) -> Option<Vec<u8>> {
        let counts = [self.missing, self.cut_off]
            .map(|count| round(f64::from(count) / f64::from(self.slots), TOP, rng));
        match sum.encoding {
            Encoding::Value => Some(self.levels),
            Encoding::Counts => Some(counts.into()),
            Encoding::Vector => (self.slots == sum.slots()).then(|| [&self.levels[..], &counts].concat()),
            Encoding::OneOf(levels) => {
                let levels = usize::from(levels);
                let place = match (self.missing, self.cut_off) {
                    (0, 0) => usize::from(*self.levels.first()?),
                    (0, _) => levels + 1,
                    _ => levels,
                };
                Some((0..sum.length()).map(|index| u8::from(index == place)).collect())
            }
        }
    }
}

/// One of the two levels next to `unit`, with the chances that keep its mean.
fn round(unit: f64, top: usize, rng: &mut impl Rng) -> u8 {
    ((unit * top as f64 + rng.random::<f64>()) as usize).min(top) as u8
}
