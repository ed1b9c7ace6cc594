//! Keeps a stream to the period, so that no field starves because another device's row came first.

/// What each field is waiting for.
pub(super) struct Turns<T> {
    /// The latest value of a row that came early.
    held: Vec<Option<T>>,
}

impl<T: Copy> Turns<T> {
    pub(super) fn new(fields: usize) -> Self {
        Self { held: vec![None; fields] }
    }

    /// Holds an early row's values, and fills the gaps of a due one with them.
    /// Returns whether the row is to be reported.
    pub(super) fn gather(&mut self, row: &mut [Option<T>], is_due: bool) -> bool {
        for (value, held) in row.iter_mut().zip(&mut self.held) {
            *value = value.or(held.take());
            *held = value.filter(|_| !is_due);
        }
        is_due && row.iter().any(Option::is_some)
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
}
