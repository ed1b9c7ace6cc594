//! A score for each output of a table, whose expectation is the reading, whatever that was.
//!
//! With such scores each report is unbiased alone, so no link between ε and the readings can tilt an
//! average of them. Of all scores `w` with `Σ P(o|x)·w(o) = x` at every level, these have the least
//! variance for evenly spread readings.
//!
//! Some tables, such as bounded Laplace's, tell the very ends of the range only through a few rare
//! outputs, and exact scores for them are very noisy. They get a ladder of scores that allow less and
//! less bias, and an estimate takes the rung that its number of reports calls for.
//!
//! The intervals include that bias. Where one such table has a quarter of the weight and 2,500 reports, the overall
//! mean takes that part from its likelihood, which is then more precise.

use alpine_privacy::CheckedTable;

use super::newton::{dot, factorise, solve};

/// The price of squared bias on the first rung, against variance, and its growth from rung to rung.
const FIRST_PRICE: f64 = 1e4;
const GROWTH: f64 = 4.0;
pub(super) const RUNGS: usize = 13;
/// Exact scores are always used if they have at most this many times the first rung's variance.
const AFFORDABLE: f64 = 2.0;

/// What an average needs of one table. A mean is the ratio of two averages: of a statistic where there is a value,
/// and of whether there is one.
pub(super) struct Scorer {
    /// Its target for "no value" is [`MIDDLE`].
    pub statistic: Ladder,
    /// Each output's score for whether there was a value.
    pub presence: Vec<f64>,
    /// The variance of that score for a reading.
    pub presence_variance: f64,
}

/// The middle of a statistic's range.
pub(super) const MIDDLE: f64 = 0.5;

impl Scorer {
    /// For a statistic that is `target[level]` for a reading at that level, from 0 to 1.
    pub(super) fn new(table: &CheckedTable, target: &[f64]) -> Self {
        Self::of(table, Ladder::new(table, target))
    }

    /// One for the share of each level, with the most exact scores. They share the work of one regression.
    pub(super) fn of_each_level(table: &CheckedTable) -> Vec<Self> {
        let (regression, levels) = (Regression::new(table), table.value_levels());
        let fit = regression.fit(RUNGS - 1);
        let is_it = |index| (0..levels).map(|level| f64::from(level == index)).collect::<Vec<_>>();
        (0..levels).map(|index| Self::of(table, Ladder(vec![fit(&is_it(index))]))).collect()
    }

    fn of(table: &CheckedTable, statistic: Ladder) -> Self {
        if table.no_value().is_none() {
            return Self { statistic, presence: vec![1.0; table.values().len()], presence_variance: 0.0 };
        }
        // Every reading gives "no value" with one chance, so that output alone tells the two apart.
        let no_value = table.values().len() - 1;
        let [with, without] = [0, table.levels() - 1].map(|level| table.probability(level, no_value));
        let score = |output| (without - f64::from(output == no_value)) / (without - with);
        let presence_variance = with * (1.0 - with) / (without - with).powi(2);
        Self { statistic, presence: (0..=no_value).map(score).collect(), presence_variance }
    }
}

/// A table's scores, from the least noisy to the most exact.
pub(super) struct Ladder(Vec<Scores>);

/// One score for each output, and what is known of them for any reading.
pub(super) struct Scores {
    pub of_output: Vec<f64>,
    pub largest_bias: f64,
    /// The variance that the noise adds: at the level where it is least, and on average.
    pub least_variance: f64,
    pub mean_variance: f64,
}

/// Kernel ridge regression: scores are a combination of the likelihood ratios of a table's rows.
struct Regression {
    /// Those of the readings come first.
    rows: Vec<Vec<f64>>,
    readings: usize,
    ratios: Vec<Vec<f64>>,
    kernel: Vec<Vec<f64>>,
}

impl Regression {
    fn new(table: &CheckedTable) -> Self {
        let levels = table.levels();
        let outputs = table.values().len();
        let rows: Vec<Vec<f64>> = (0..levels)
            .map(|level| (0..outputs).map(|output| table.probability(level, output)).collect())
            .collect();
        let chances: Vec<f64> = (0..outputs)
            .map(|output| rows.iter().map(|row| row[output]).sum::<f64>() / levels as f64)
            .collect();
        let ratios =
            |row: &Vec<f64>| row.iter().zip(&chances).map(|(p, q)| p / q.max(f64::MIN_POSITIVE)).collect();
        let ratios: Vec<Vec<f64>> = rows.iter().map(ratios).collect();
        let kernel =
            (0..levels).map(|i| rows[..=i].iter().map(|row| dot(&ratios[i], row)).collect()).collect();
        Self { rows, readings: table.value_levels(), ratios, kernel }
    }

    /// What gives one rung's scores for a target of each reading. That of "no value" is [`MIDDLE`].
    fn fit(&self, rung: usize) -> impl Fn(&[f64]) -> Scores {
        let levels = self.rows.len();
        let price = FIRST_PRICE * GROWTH.powi(rung as i32) / levels as f64;
        let mut system: Vec<Vec<f64>> =
            self.kernel.iter().map(|row| row.iter().map(|k| price * k).collect()).collect();
        system.iter_mut().enumerate().for_each(|(i, row)| row[i] += 1.0);
        factorise(&mut system);
        move |of_readings| {
            let target = &[of_readings, &[MIDDLE]].concat()[..levels];
            let centre = target.iter().sum::<f64>() / levels as f64;
            let combination = solve(&system, &target.iter().map(|value| value - centre).collect::<Vec<_>>());
            let score = |output: usize| {
                centre
                    + price
                        * self.ratios.iter().zip(&combination).map(|(row, c)| row[output] * c).sum::<f64>()
            };
            Scores::new((0..self.rows[0].len()).map(score).collect(), &self.rows, target, self.readings)
        }
    }
}

impl Ladder {
    /// Scores for a statistic that is `target[level]` for a reading at that level, from 0 to 1.
    fn new(table: &CheckedTable, target: &[f64]) -> Self {
        let regression = Regression::new(table);
        let rung = |index: usize| regression.fit(index)(target);
        let exact = rung(RUNGS - 1);
        if exact.mean_variance <= AFFORDABLE * rung(0).mean_variance {
            return Self(vec![exact]);
        }
        Self((0..RUNGS).map(rung).collect())
    }

    /// Whether its exact scores are cheap enough to serve any number of reports.
    pub(super) fn is_exact(&self) -> bool {
        self.0.len() == 1
    }

    pub(super) fn rung(&self, index: usize) -> &Scores {
        &self.0[index.min(self.0.len() - 1)]
    }
}

impl Scores {
    /// Only the first `readings` rows count for the variance.
    fn new(of_output: Vec<f64>, rows: &[Vec<f64>], target: &[f64], readings: usize) -> Self {
        let squares: Vec<f64> = of_output.iter().map(|score| score * score).collect();
        let mut scores =
            Self { of_output, largest_bias: 0.0, least_variance: f64::INFINITY, mean_variance: 0.0 };
        for (level, (row, target)) in rows.iter().zip(target).enumerate() {
            let expected = dot(row, &scores.of_output);
            let variance = (dot(row, &squares) - expected * expected).max(0.0);
            scores.largest_bias = scores.largest_bias.max((expected - target).abs());
            if level < readings {
                scores.least_variance = scores.least_variance.min(variance);
                scores.mean_variance += variance / readings as f64;
            }
        }
        scores
    }
}

/// Each level's place in the range, from 0 to 1.
pub(super) fn units(levels: usize) -> Vec<f64> {
    (0..levels).map(|level| level as f64 / (levels - 1) as f64).collect()
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{Domain, Share};

    use super::*;

    #[test]
    fn randomised_response_gets_the_textbook_scores() {
        let domain = Domain { levels: 2, categorical: true };
        let table = CheckedTable::check(
            Share::nearest(1.1).unwrap(),
            domain,
            vec![0.0, 1.0],
            &[0.75, 0.25, 0.25, 0.75],
        );
        let ladder = Ladder::new(&table.unwrap(), &units(2));
        let Scores { of_output, largest_bias, mean_variance, .. } = ladder.rung(0);
        assert!((of_output[0] + 0.5).abs() < 1e-4 && (of_output[1] - 1.5).abs() < 1e-4, "{of_output:?}");
        assert!(*largest_bias < 1e-6 && (mean_variance - 0.75).abs() < 1e-4);
    }

    #[test]
    fn both_scores_are_unbiased_with_and_without_a_value() {
        let domain = Domain { levels: 2, categorical: true };
        let table = CheckedTable::check(
            Share::nearest(1.1).unwrap(),
            domain,
            vec![0.0, 1.0],
            &[0.75, 0.25, 0.25, 0.75],
        );
        let table = table.unwrap().with_no_value().unwrap().clone();
        let Scorer { statistic, presence, .. } = Scorer::new(&table, &units(2));
        for (level, (value, present)) in [(0.0, 1.0), (1.0, 1.0), (MIDDLE, 0.0)].into_iter().enumerate() {
            let row: Vec<f64> = (0..3).map(|output| table.probability(level, output)).collect();
            assert!((dot(&row, &statistic.rung(RUNGS).of_output) - value).abs() < 1e-6);
            assert!((dot(&row, &presence) - present).abs() < 1e-6);
        }
    }

    #[test]
    fn a_table_that_tells_nothing_says_so_by_its_bias() {
        let domain = Domain { levels: 2, categorical: false };
        let table =
            CheckedTable::check(Share::nearest(1.0).unwrap(), domain, vec![0.0, 1.0], &[0.5; 4]).unwrap();
        assert!((Ladder::new(&table, &units(2)).rung(RUNGS).largest_bias - 0.5).abs() < 1e-3);
    }
}
