//! Keeps a stream to the period, so that no field starves because another device's row came first.

use std::time::{Duration, Instant};

/// What each field is waiting for.
pub(super) struct Turns<T> {
    /// The latest value of a row that came early.
    held: Vec<Option<T>>,
    /// When a value was last taken into a slot.
    taken: Vec<Option<Instant>>,
}

impl<T: Copy> Turns<T> {
    pub(super) fn new(fields: usize) -> Self {
        Self { held: vec![None; fields], taken: vec![None; fields] }
    }

    /// For rows that are reports: holds an early row's values, and fills the gaps of a due one with them.
    /// Returns whether the row is to be reported.
    pub(super) fn gather(&mut self, row: &mut [Option<T>], is_due: bool) -> bool {
        for (value, held) in row.iter_mut().zip(&mut self.held) {
            *value = value.or(held.take());
            *held = value.filter(|_| !is_due);
        }
        is_due && row.iter().any(Option::is_some)
    }

    /// For rows that go into slots: leaves out each field that had a value within the period. Nothing is
    /// held, since a reading must never reach a later window. Returns whether the row is still of use.
    pub(super) fn thin(&mut self, row: &mut [Option<T>], now: Instant, period: Duration) -> bool {
        for (value, taken) in row.iter_mut().zip(&mut self.taken) {
            *value = value.filter(|_| taken.is_none_or(|taken| now >= taken + period));
            *taken = value.map(|_| now).or(*taken);
        }
        period.is_zero() || row.iter().any(Option::is_some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_early_value_is_reported_once_with_the_next_due_row() {
        let mut turns = Turns::new(2);
        let mut step = |mut row: [Option<f64>; 2], is_due| turns.gather(&mut row, is_due).then_some(row);
        assert_eq!(step([Some(1.0), None], true), Some([Some(1.0), None]));
        assert_eq!([step([None, Some(5.0)], false), step([Some(2.0), Some(6.0)], false)], [None, None]);
        assert_eq!(step([Some(3.0), None], true), Some([Some(3.0), Some(6.0)]));
        assert_eq!(step([None, None], true), None);
    }

    #[test]
    fn in_slots_each_field_keeps_its_own_period() {
        let mut turns = Turns::new(2);
        let start = Instant::now();
        let mut step = |second, mut row: [Option<f64>; 2]| {
            turns.thin(&mut row, start + Duration::from_secs(second), Duration::from_secs(60)).then_some(row)
        };
        assert_eq!(step(0, [Some(1.0), None]), Some([Some(1.0), None]));
        assert_eq!(step(1, [Some(2.0), Some(5.0)]), Some([None, Some(5.0)]));
        assert_eq!(
            [step(59, [Some(3.0), None]), step(60, [Some(4.0), Some(6.0)])],
            [None, Some([Some(4.0), None])]
        );
    }
}
