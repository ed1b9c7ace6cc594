//! Drawing an output for a reading.

use alpine_protocol::{Field, internal::Position};
use anyhow::{Context, Result};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{Charge, CheckedTable, table::TOTAL_BITS};

/// A raw value. It deliberately has no `Debug`, `Display` or `Serialize`.
#[derive(Clone, Copy)]
pub struct Reading {
    /// As it was read. Only a summary uses it, and is then clamped in its turn.
    pub(crate) unclamped: f64,
    /// The range that the owner offers.
    range: (f64, f64),
}

impl Reading {
    /// `value`, which is clamped to the range that the owner offers before it is drawn from. NaN is no reading.
    /// For a place, it is a packed position.
    pub fn new(value: f64, offered: &Field) -> Option<Self> {
        let range = if offered.grid().is_some() { Position::RANGE } else { offered.range() };
        (!value.is_nan()).then_some(Self { unclamped: value, range })
    }

    /// The reading's place in the range, for an owner who chose entropy over raw readings and was
    /// warned that ε then depends on them. Nothing else may call this.
    pub fn disclose_for_raw_entropy(self, field: &Field) -> f64 {
        self.place_in(field)
    }

    /// The value that would be drawn from, for the owner's eyes. Only `preview` and the record of what was sent may show it.
    #[doc(hidden)]
    pub fn disclose_to_the_owner(self) -> f64 {
        self.clamped()
    }

    /// Whether it is above the owner's range, or above `field`'s.
    pub(crate) fn is_cut_off(self, field: &Field) -> bool {
        !field.domain().categorical && self.unclamped > self.range.1.min(field.range().1)
    }

    pub(crate) fn place_in(self, field: &Field) -> f64 {
        field.to_unit(field.grid().map_or(self.clamped(), |grid| grid.category_of(self.clamped()) as f64))
    }

    pub(crate) fn clamped(self) -> f64 {
        self.unclamped.clamp(self.range.0, self.range.1)
    }
}

/// The terminal's source of noise: ChaCha12, seeded by the operating system and by nothing else.
pub struct Sampler(StdRng);

impl Sampler {
    /// Seeds a sampler.
    pub fn new() -> Result<Self> {
        StdRng::try_from_os_rng().map(Self).context("the operating system gives no randomness")
    }

    /// An output of `table` for `reading`, paid for from `charge`; `None` if too little is left.
    pub fn draw(
        &mut self,
        charge: &mut Charge,
        table: &CheckedTable,
        field: &Field,
        reading: Reading,
    ) -> Option<u8> {
        self.draw_index(charge, table, field, Some(reading))?.try_into().ok()
    }

    /// Like [`Self::draw`], for a reading that may be lacking. The index may be that of the table's "no value".
    #[doc(hidden)]
    pub fn draw_index(
        &mut self,
        charge: &mut Charge,
        table: &CheckedTable,
        field: &Field,
        reading: Option<Reading>,
    ) -> Option<usize> {
        let unit = reading.map(|reading| reading.place_in(field));
        charge.take(table.share().into()).then(|| table.simulate_index(unit, &mut self.0))
    }

    /// A uniform index below `count`.
    pub fn choose(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }
}

impl CheckedTable {
    /// The draw itself, for a bare number from 0 to 1. Experiments call it with a seeded generator;
    /// a [`Reading`] reaches it only through [`Sampler::draw`].
    pub fn simulate(&self, unit: f64, rng: &mut impl Rng) -> u8 {
        self.simulate_index(Some(unit), rng) as u8
    }

    /// Like [`Self::simulate`]. No number is the table's last input, which may be "no value".
    #[doc(hidden)]
    pub fn simulate_index(&self, unit: Option<f64>, rng: &mut impl Rng) -> usize {
        let top = self.value_levels() - 1;
        let nudge = rng.random::<f64>();
        let level = unit.map_or(self.levels() - 1, |unit| ((unit * top as f64 + nudge) as usize).min(top));
        let point = rng.next_u64() >> (u64::BITS - TOTAL_BITS);
        self.row(level).partition_point(|&sum| sum <= point)
    }
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{Domain, Epsilon};

    use super::*;

    fn table() -> CheckedTable {
        let domain = Domain { levels: 2, categorical: false };
        CheckedTable::check(
            Epsilon::floor(2.0).unwrap().into(),
            domain,
            vec![0.0, 0.5, 1.0],
            &[0.8, 0.0, 0.2, 0.2, 0.0, 0.8],
        )
        .unwrap()
    }

    #[test]
    fn a_value_between_levels_mixes_their_rows() {
        let table = table();
        let mut rng = StdRng::seed_from_u64(1);
        let mut counts = [0_u32; 3];
        (0..100_000).for_each(|_| counts[usize::from(table.simulate(0.25, &mut rng))] += 1);
        assert_eq!(counts[1], 0);
        assert!(counts[2].abs_diff(35_000) < 600, "{counts:?}");
    }

    #[test]
    fn a_charge_pays_for_no_more_than_its_epsilon() {
        let dir = tempfile::tempdir().unwrap();
        let limits = crate::Limits { per_report: Epsilon::MAX, window: None };
        let mut ledger = crate::Ledger::open(dir.path(), limits).unwrap();
        let mut charge = ledger.charge(Epsilon::floor(5.0).unwrap()).unwrap().unwrap();
        let field: Field = "x:0:1".parse().unwrap();
        let mut sampler = Sampler::new().unwrap();
        let reading = Reading::new(0.5, &field).unwrap();
        let paid = [(); 3].map(|()| sampler.draw(&mut charge, &table(), &field, reading).is_some());
        assert_eq!(paid, [true, true, false]);
    }
}
