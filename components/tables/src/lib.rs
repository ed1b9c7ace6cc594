//! Probability tables of local differential privacy mechanisms, on inputs from 0 to 1.

/// How many equal bins stand for a continuous output.
const BINS: usize = 64;

/// What each output stands for, and each input's distribution over the outputs, row after row.
pub struct Table {
    pub values: Vec<f64>,
    pub probabilities: Vec<f64>,
}

/// Implements the `noise-mechanism` world with one function for numbers. Categories have no order
/// for such a mechanism to use, so they get [`randomised_response`].
#[macro_export]
macro_rules! export_mechanism {
    ($numeric:path) => {
        use alpine_sdk::{Domain, Mechanism, NoSettings, Result, Table};

        alpine_sdk::export_mechanism!(Tabulated);

        struct Tabulated;

        impl Mechanism for Tabulated {
            type Settings = NoSettings;

            fn configure(_: NoSettings) -> Result<Self> {
                Ok(Self)
            }

            fn tabulate(&self, epsilon: f64, domain: Domain) -> Result<Table> {
                let tabulate = if domain.categorical { $crate::randomised_response } else { $numeric };
                let $crate::Table { values, probabilities } = tabulate(epsilon, domain.levels as usize);
                Ok(Table { values, probabilities })
            }
        }
    };
}

/// Equation 7 with b = 1/ε, integrated over equal bins of [0, 1].
pub fn bounded_laplace(epsilon: f64, levels: usize) -> Table {
    // An antiderivative of exp(-ε|y - x|), up to a factor that normalising removes.
    binned(levels, (0.0, 1.0), |x, y| -(y - x).signum() * (-epsilon * (y - x).abs()).exp_m1())
}

/// k-ary randomised response: the true level is e^ε times as likely as each other one.
pub fn randomised_response(epsilon: f64, levels: usize) -> Table {
    let truth = epsilon.exp();
    from_rows(inputs(levels).collect(), levels, |x, values| {
        values.iter().map(|&value| if value == x { truth } else { 1.0 }).collect()
    })
}

/// Square Wave (Li et al., 2020): outputs within b of the input are e^ε times as likely as others.
pub fn square_wave(epsilon: f64, levels: usize) -> Table {
    let growth = epsilon.exp_m1();
    // The closed form cancels to nothing for small ε, where its series is exact enough.
    let b = if epsilon < 1e-3 {
        0.5 - epsilon / 3.0
    } else {
        (epsilon * epsilon.exp() - growth) / (2.0 * epsilon.exp() * (growth - epsilon))
    };
    binned(levels, (-b, 1.0 + b), |x, y| y + growth * (y - x + b).clamp(0.0, 2.0 * b))
}

/// Piecewise (Wang et al., 2019), moved from [-1, 1] to [0, 1].
pub fn piecewise(epsilon: f64, levels: usize) -> Table {
    let width = 1.0 / (epsilon / 2.0).exp_m1();
    binned(levels, (-width, 1.0 + width), |x, y| {
        y + epsilon.exp_m1() * (y + width - x * (1.0 + width)).clamp(0.0, width)
    })
}

/// Duchi, Jordan and Wainwright (2018): one of two outputs, whose mean is the input.
pub fn duchi(epsilon: f64, levels: usize) -> Table {
    let growth = epsilon.exp_m1();
    from_rows(vec![-1.0 / growth, 1.0 + 1.0 / growth], levels, |x, _| {
        vec![1.0 + growth * (1.0 - x), 1.0 + growth * x]
    })
}

/// Whichever table estimates the mean of uniform inputs with the least variance.
pub fn best(epsilon: f64, levels: usize) -> Table {
    let candidates = [duchi, piecewise, square_wave].map(|tabulate| tabulate(epsilon, levels));
    let scored = candidates.into_iter().map(|table| (variance_of_mean(&table, levels), table));
    scored.reduce(|best, next| if next.0 < best.0 { next } else { best }).expect("there are candidates").1
}

/// The noise in one output, once it is rescaled to follow the input with slope 1.
fn variance_of_mean(table: &Table, levels: usize) -> f64 {
    let moment = |row: &[f64], power| {
        row.iter().zip(&table.values).map(|(p, value)| p * value.powi(power)).sum::<f64>()
    };
    let rows: Vec<&[f64]> = table.probabilities.chunks(table.values.len()).collect();
    let slope = moment(rows[levels - 1], 1) - moment(rows[0], 1);
    rows.iter().map(|row| moment(row, 2) - moment(row, 1).powi(2)).sum::<f64>()
        / (levels as f64 * slope * slope)
}

fn inputs(levels: usize) -> impl Iterator<Item = f64> {
    (0..levels).map(move |i| i as f64 / (levels - 1) as f64)
}

/// The table of a density on `low..high`, given its unnormalised `cumulative(input, output)`.
fn binned(levels: usize, (low, high): (f64, f64), cumulative: impl Fn(f64, f64) -> f64) -> Table {
    let at = |bins: f64| low + (high - low) * bins / BINS as f64;
    from_rows((0..BINS).map(|bin| at(bin as f64 + 0.5)).collect(), levels, |x, _| {
        let edges: Vec<f64> = (0..=BINS).map(|edge| cumulative(x, at(edge as f64))).collect();
        edges.windows(2).map(|pair| pair[1] - pair[0]).collect()
    })
}

/// The table whose rows are `masses(input, values)`, normalised.
fn from_rows(values: Vec<f64>, levels: usize, masses: impl Fn(f64, &[f64]) -> Vec<f64>) -> Table {
    let rows = inputs(levels).flat_map(|x| {
        let row = masses(x, &values);
        let total: f64 = row.iter().sum();
        row.into_iter().map(move |mass| mass / total)
    });
    Table { probabilities: rows.collect(), values }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duchi_and_piecewise_are_unbiased() {
        for table in [duchi(2.0, 5), piecewise(2.0, 5)] {
            for (x, row) in inputs(5).zip(table.probabilities.chunks(table.values.len())) {
                let mean: f64 = row.iter().zip(&table.values).map(|(p, value)| p * value).sum();
                assert!((mean - x).abs() < 1e-3, "{mean} for {x}");
            }
        }
    }

    #[test]
    fn the_best_mechanism_is_one_bit_only_for_small_budgets() {
        assert_eq!([0.5, 3.0].map(|epsilon| best(epsilon, 64).values.len()), [2, BINS]);
    }
}
