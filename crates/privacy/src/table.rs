//! The check that a mechanism's table is ε-locally private.

use std::sync::{Arc, OnceLock};

use alpine_protocol::{Domain, Share};

/// The probability of an output is its weight over `2^TOTAL_BITS`.
pub(crate) const TOTAL_BITS: u32 = 52;
const TOTAL: u64 = 1 << TOTAL_BITS;
/// The uniform share mixed into each row. It pulls a table that meets e^ε exactly far enough inside
/// the bound to survive rounding.
const UNIFORM_SHARE: f64 = 0.999e-6;
/// How far a row's sum may be from 1: room for a mechanism that computes in `f32`.
const SUM_TOLERANCE: f64 = 1e-5;
/// e^ε is a fixed-point number with this many fractional bits. e^10 · 2^(56 + 52) fits a `u128`.
const FRACTION_BITS: u32 = 56;

/// Integer weights that are proven to be ε-locally private. See the [crate](crate) for the argument.
#[derive(Debug)]
pub struct CheckedTable {
    share: Share,
    values: Vec<f64>,
    /// Each row's running sums, row after row. Every row ends in `TOTAL`.
    cumulative: Vec<u64>,
    /// Whether its last input and its last output are "no value".
    has_no_value: bool,
    extended: OnceLock<Option<Arc<Self>>>,
}

/// Why a table was refused.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum TableError {
    #[error(
        "its table has {values} outputs and {entries} entries; {levels} inputs need 1 to 256 outputs and an entry for each pair"
    )]
    Shape { levels: usize, values: usize, entries: usize },
    #[error("its table has an output value that is not a number within ±1e9")]
    Value,
    #[error("row {0} of its table is not a probability distribution")]
    Row(usize),
    #[error("its table for ε = {allowed} leaks ε = {actual:.4} through output {output}")]
    Leak { output: usize, allowed: f64, actual: f64 },
}

impl CheckedTable {
    /// The most outputs that a table may have.
    pub const MAX_OUTPUTS: usize = 256;

    /// Rounds `probabilities` (one row per input) to integer weights, and accepts those only if they
    /// are `share`-locally private. The check itself uses no floating point.
    pub fn check(
        share: Share,
        domain: Domain,
        values: Vec<f64>,
        probabilities: &[f64],
    ) -> Result<Self, TableError> {
        let levels = domain.levels;
        let outputs = values.len();
        if levels < 2
            || !(1..=Self::MAX_OUTPUTS).contains(&outputs)
            || probabilities.len() != levels * outputs
        {
            return Err(TableError::Shape { levels, values: outputs, entries: probabilities.len() });
        }
        if !values.iter().all(|value| value.abs() <= 1e9) {
            return Err(TableError::Value);
        }
        Self::check_columns(share, values, probabilities)
    }

    /// This table with "no value" as one more input and one more output, checked at the same ε.
    ///
    /// Let m(o) be e^−ε times the largest chance of the output o, and S the sum of all m(o). A reading gives
    /// "no value" with the chance q, and else draws as before. No reading gives o with the chance
    /// (1 − q)·m(o), and else "no value". The smallest q that ε allows is e^−ε(1 − S)/(1 − e^−ε·S).
    #[doc(hidden)]
    pub fn with_no_value(&self) -> Option<&Arc<Self>> {
        let extend = || {
            let outputs = 0..self.values.len();
            let ratio = (-self.share.get()).exp();
            let largest =
                |output| (0..self.levels()).map(|x| self.probability(x, output)).fold(0.0, f64::max);
            let least: Vec<f64> = outputs.clone().map(|output| ratio * largest(output)).collect();
            let sum: f64 = least.iter().sum();
            let q = ratio * (1.0 - sum) / (1.0 - ratio * sum);

            let mut rows = Vec::new();
            for level in 0..self.levels() {
                rows.extend(outputs.clone().map(|output| (1.0 - q) * self.probability(level, output)));
                rows.push(q);
            }
            rows.extend(least.iter().map(|least| (1.0 - q) * least));
            rows.push(1.0 - (1.0 - q) * sum);
            let table = Self::check_columns(self.share, [&self.values[..], &[0.5]].concat(), &rows).ok()?;
            Some(Arc::new(Self { has_no_value: true, ..table }))
        };
        self.extended.get_or_init(|| if self.has_no_value { None } else { extend() }).as_ref()
    }

    /// The index of the output "no value", if it has that. The input "no value" is then its last.
    #[doc(hidden)]
    pub fn no_value(&self) -> Option<usize> {
        self.has_no_value.then(|| self.values.len() - 1)
    }

    /// The number of inputs that stand for a value.
    #[doc(hidden)]
    pub fn value_levels(&self) -> usize {
        self.levels() - usize::from(self.has_no_value)
    }

    fn check_columns(share: Share, values: Vec<f64>, probabilities: &[f64]) -> Result<Self, TableError> {
        let outputs = values.len();
        let mut weights = round_to_weights(probabilities, outputs)?;

        let bound = exp_rounded_down(share);
        for output in 0..outputs {
            let column = weights[output..].iter().step_by(outputs);
            let (min, max) =
                column.fold((u64::MAX, 0), |(min, max), &weight| (min.min(weight), max.max(weight)));
            if u128::from(max) << FRACTION_BITS > bound * u128::from(min) {
                return Err(TableError::Leak {
                    output,
                    allowed: share.get(),
                    actual: (max as f64 / min as f64).ln(),
                });
            }
        }

        for row in weights.chunks_mut(outputs) {
            (1..outputs).for_each(|i| row[i] += row[i - 1]);
        }
        Ok(Self { share, values, cumulative: weights, has_no_value: false, extended: OnceLock::new() })
    }

    /// The ε that one draw costs.
    pub fn share(&self) -> Share {
        self.share
    }

    /// What each output stands for, where 0 and 1 are the ends of the field's range.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The number of inputs.
    pub fn levels(&self) -> usize {
        self.cumulative.len() / self.values.len()
    }

    /// The exact probability that input `level` gives `output`.
    pub fn probability(&self, level: usize, output: usize) -> f64 {
        let row = self.row(level);
        (row[output] - output.checked_sub(1).map_or(0, |before| row[before])) as f64 / TOTAL as f64
    }

    /// The largest log ratio between two inputs' chances of one output: at most [`Self::share`].
    pub fn privacy_loss(&self) -> f64 {
        let loss = |output| {
            let column = (0..self.levels()).map(|level| self.probability(level, output));
            (column.clone().fold(0.0, f64::max) / column.fold(1.0, f64::min)).ln()
        };
        // An impossible output gives NaN, which `max` passes over.
        (0..self.values.len()).map(loss).fold(0.0, f64::max)
    }

    pub(crate) fn row(&self, level: usize) -> &[u64] {
        &self.cumulative[level * self.values.len()..][..self.values.len()]
    }
}

/// Rows of integers that each sum to `TOTAL`. An output that no input gives stays impossible.
fn round_to_weights(probabilities: &[f64], outputs: usize) -> Result<Vec<u64>, TableError> {
    let possible: Vec<bool> =
        (0..outputs).map(|o| probabilities[o..].iter().step_by(outputs).any(|&p| p > 0.0)).collect();
    let uniform = UNIFORM_SHARE / possible.iter().filter(|&&possible| possible).count() as f64;

    let mut weights = Vec::with_capacity(probabilities.len());
    for (index, row) in probabilities.chunks(outputs).enumerate() {
        let sum: f64 = row.iter().sum();
        if !(row.iter().all(|&p| p >= 0.0) && (sum - 1.0).abs() <= SUM_TOLERANCE) {
            return Err(TableError::Row(index));
        }
        let mixed = |p: f64, possible| if possible { p / sum * (1.0 - UNIFORM_SHARE) + uniform } else { 0.0 };
        weights.extend(
            row.iter().zip(&possible).map(|(&p, &possible)| (mixed(p, possible) * TOTAL as f64) as u64),
        );

        // The largest weight absorbs the rounding, where it changes a ratio least.
        let row = &mut weights[index * outputs..];
        let rounded: u64 = row.iter().sum();
        if let Some(largest) = row.iter_mut().max() {
            *largest = *largest + TOTAL - rounded;
        }
    }
    Ok(weights)
}

/// A lower bound on e^ε · 2^`FRACTION_BITS`: a Taylor series, all of whose terms are positive and
/// rounded down.
fn exp_rounded_down(share: Share) -> u128 {
    let mut sum = 0;
    let mut term = 1_u128 << FRACTION_BITS;
    let mut n = 0;
    while term > 0 {
        sum += term;
        n += 1;
        term = term * u128::from(share.millionths()) / (u128::from(Share::PER_UNIT) * n);
    }
    sum
}

#[cfg(test)]
mod tests {
    use num_bigint::BigUint;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    /// Whether `numerator / denominator <= e^ε`, by exact arithmetic that shares nothing with the
    /// check: (1 + ε/n)^n <= e^ε for n = 2^100, in 400-bit fixed point.
    fn within_exp(numerator: u128, denominator: u128, share: Share) -> bool {
        let one = BigUint::from(1_u8) << 400_u32;
        let mut power: BigUint = &one + ((&one * share.millionths() / Share::PER_UNIT) >> 100_u32);
        for _ in 0..100 {
            power = (&power * &power) >> 400_u32;
        }
        one * numerator <= power * denominator
    }

    fn exactly_private(weights: &[u64], outputs: usize, share: Share) -> bool {
        let pairs =
            weights.chunks(outputs).flat_map(|a| weights.chunks(outputs).flat_map(move |b| a.iter().zip(b)));
        pairs.filter(|(a, b)| a > b).all(|(&a, &b)| within_exp(a.into(), b.into(), share))
    }

    fn check(epsilon: f64, levels: usize, probabilities: &[f64]) -> Result<CheckedTable, TableError> {
        let values = vec![0.5; probabilities.len() / levels];
        CheckedTable::check(
            Share::nearest(epsilon).unwrap(),
            Domain { levels, categorical: false },
            values,
            probabilities,
        )
    }

    fn coin(epsilon: f64) -> [f64; 4] {
        let lie = 1.0 / (1.0 + epsilon.exp());
        [1.0 - lie, lie, lie, 1.0 - lie]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn exp_is_a_tight_lower_bound(millionths in 1..=10_000_000_u32) {
            let share = Share::from_millionths(millionths).unwrap();
            let bound = exp_rounded_down(share);
            prop_assert!(within_exp(bound, 1 << FRACTION_BITS, share));
            prop_assert!(!within_exp(bound + (bound >> 48), 1 << FRACTION_BITS, share));
        }

        /// ε is put within a millionth or two of each table's own loss, where a wrong check would show.
        #[test]
        fn the_verdict_is_the_exact_one(
            (outputs, logits) in (2..5_usize, 2..5_usize).prop_flat_map(|(l, o)| (Just(o), vec(0.0..4.0_f64, l * o))),
            offset in -2..=2_i32,
        ) {
            let normalise = |row: &[f64]| row.iter().map(|x| x.exp() / row.iter().map(|x| x.exp()).sum::<f64>()).collect::<Vec<_>>();
            let probabilities: Vec<f64> = logits.chunks(outputs).flat_map(normalise).collect();
            let levels = logits.len() / outputs;
            let epsilon = check(10.0, levels, &probabilities).unwrap().privacy_loss() + f64::from(offset) * 1e-6;

            let weights = round_to_weights(&probabilities, outputs).unwrap();
            prop_assert!(weights.chunks(outputs).all(|row| row.iter().sum::<u64>() == TOTAL));
            prop_assert!(weights.iter().zip(&probabilities).all(|(&w, p)| (w as f64 / TOTAL as f64 - p).abs() <= 1e-6));
            let exact = exactly_private(&weights, outputs, Share::nearest(epsilon).unwrap());
            prop_assert_eq!(check(epsilon, levels, &probabilities).is_ok(), exact);
        }

        #[test]
        fn a_tight_table_passes_and_one_percent_more_fails(millionths in 10..=10_000_000_u32) {
            let epsilon = f64::from(millionths) / 1e6;
            prop_assert!(check(epsilon, 2, &coin(epsilon)).is_ok());
            prop_assert!(check(epsilon, 2, &coin(epsilon * 1.01)).is_err());
        }

        #[test]
        fn any_table_can_have_no_value_at_its_own_epsilon(
            millionths in 1000..=10_000_000_u32,
            (outputs, tilts) in (2..5_usize, 1..=256_usize).prop_flat_map(|(l, o)| (Just(o), vec(0.0..=0.5_f64, l * o))),
        ) {
            let epsilon = f64::from(millionths) / 1e6;
            let normalise = |row: &[f64]| {
                let sum: f64 = row.iter().map(|x| (epsilon * x).exp()).sum();
                row.iter().map(|x| (epsilon * x).exp() / sum).collect::<Vec<_>>()
            };
            let probabilities: Vec<f64> = tilts.chunks(outputs).flat_map(normalise).collect();
            for table in [check(epsilon, tilts.len() / outputs, &probabilities), check(epsilon, 2, &coin(epsilon))] {
                let table = table.unwrap();
                let extended = table.with_no_value().unwrap();
                prop_assert_eq!((extended.value_levels(), extended.no_value()), (table.levels(), Some(table.values.len())));
                prop_assert!(extended.privacy_loss() <= epsilon && extended.privacy_loss() >= 0.97 * epsilon);
            }
        }

        #[test]
        fn no_floats_get_past_the_check(cells in vec(any::<f64>(), 3)) {
            let probabilities: Vec<f64> = cells.iter().flat_map(|&p| [p, 1.0 - p]).collect();
            if let Ok(table) = check(1.0, 3, &probabilities) {
                prop_assert!(table.privacy_loss() <= 1.0);
            }
        }
    }

    #[test]
    fn nonsense_is_refused() {
        assert!(matches!(check(10.0, 2, &[1.0, 0.0, 0.0, 1.0]), Err(TableError::Leak { .. })));
        assert_eq!(check(1.0, 2, &[0.5, 0.5, f64::NAN, 0.5]).unwrap_err(), TableError::Row(1));
        assert_eq!(check(1.0, 2, &[1.5, -0.5, 0.5, 0.5]).unwrap_err(), TableError::Row(0));
        assert!(matches!(check(1.0, 2, &[1.0, 1.0, 1.0]), Err(TableError::Shape { .. })));
    }

    #[test]
    fn an_impossible_output_stays_impossible() {
        let table = check(1.0, 2, &[0.5, 0.0, 0.5, 0.4, 0.0, 0.6]).unwrap();
        assert_eq!([table.probability(0, 1), table.probability(1, 1)], [0.0; 2]);
    }
}
