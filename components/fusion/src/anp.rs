//! Saaty's analytic network process.

use std::collections::BTreeMap;

use alpine_sdk::require;
use serde::Deserialize;

/// Saaty's random consistency index, for matrices of 1 to 10 rows.
const RANDOM_INDEX: [f64; 10] = [0.0, 0.0, 0.58, 0.90, 1.12, 1.24, 1.32, 1.41, 1.45, 1.49];
const MAX_CONSISTENCY_RATIO: f64 = 0.1;
const ITERATIONS: usize = 200;

/// Pairwise comparisons on the 1-9 scale: entry (i, j) says how much more i matters than j.
pub type Matrix = Vec<Vec<f64>>;

/// The dimensions that influence one dimension, compared by the strength of that influence.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dependency {
    on: Vec<String>,
    comparisons: Matrix,
}

/// The dimensions' weights in the limit supermatrix.
///
/// The network has a goal and the dimensions. The goal's column holds the direct priorities. A
/// dimension's column gives the share `interdependence` to the dimensions that influence it, and
/// the rest back to the goal.
pub fn limit_weights(
    dimensions: &[String],
    comparisons: &Matrix,
    dependencies: &BTreeMap<String, Dependency>,
    interdependence: f64,
) -> Result<Vec<f64>, String> {
    require((0.0..1.0).contains(&interdependence), "`interdependence` must be from 0 to below 1")?;
    let goal = dimensions.len();
    let node = |name: &String| {
        let index = dimensions.iter().position(|d| d == name);
        index.ok_or_else(|| format!("`dependencies` names `{name}`, which is not in `dimensions`"))
    };
    let mut supermatrix = vec![vec![0.0; goal + 1]; goal + 1];
    for (i, priority) in priorities(comparisons, goal, "`comparisons`")?.into_iter().enumerate() {
        supermatrix[i][goal] = priority;
        supermatrix[goal][i] = 1.0;
    }
    for (name, Dependency { on, comparisons }) in dependencies {
        let column = node(name)?;
        supermatrix[goal][column] = 1.0 - interdependence;
        for (source, priority) in
            on.iter().zip(priorities(comparisons, on.len(), &format!("`dependencies.{name}`"))?)
        {
            supermatrix[node(source)?][column] += interdependence * priority;
        }
    }
    Ok(normalised(principal_eigenvector(&supermatrix)[..goal].to_vec()))
}

/// The eigenvector method, refusing judgements that contradict one another.
fn priorities(matrix: &Matrix, n: usize, what: &str) -> Result<Vec<f64>, String> {
    if !(1..=RANDOM_INDEX.len()).contains(&n) || matrix.len() != n || matrix.iter().any(|row| row.len() != n)
    {
        return Err(format!("{what} must be a {n} by {n} matrix, for 1 to 10 dimensions"));
    }
    for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
        if !(0.11..=9.0).contains(&matrix[i][j]) || (matrix[i][j] * matrix[j][i] - 1.0).abs() > 0.05 {
            let (row, column) = (i + 1, j + 1);
            return Err(format!(
                "{what}: row {row}, column {column} must be from 1/9 to 9, and the reciprocal of its mirror"
            ));
        }
    }
    let weights = principal_eigenvector(matrix);
    let eigenvalue: f64 = product(matrix, &weights).iter().sum();
    let ratio = if n > 2 { (eigenvalue - n as f64) / (n - 1) as f64 / RANDOM_INDEX[n - 1] } else { 0.0 };
    if ratio > MAX_CONSISTENCY_RATIO {
        return Err(format!(
            "{what} contradicts itself: its consistency ratio is {ratio:.2}, above {MAX_CONSISTENCY_RATIO}"
        ));
    }
    Ok(weights)
}

/// Iterates A + I, which has A's eigenvectors and converges even where A's powers cycle.
fn principal_eigenvector(matrix: &Matrix) -> Vec<f64> {
    (0..ITERATIONS).fold(vec![1.0; matrix.len()], |v, _| {
        normalised(product(matrix, &v).iter().zip(&v).map(|(av, v)| av + v).collect())
    })
}

fn product(matrix: &Matrix, v: &[f64]) -> Vec<f64> {
    matrix.iter().map(|row| row.iter().zip(v).map(|(a, b)| a * b).sum()).collect()
}

fn normalised(mut v: Vec<f64>) -> Vec<f64> {
    let total: f64 = v.iter().sum();
    v.iter_mut().for_each(|x| *x /= total);
    v
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consistent_judgements_give_their_ratios() {
        let matrix = vec![vec![1.0, 2.0, 4.0], vec![0.5, 1.0, 2.0], vec![0.25, 0.5, 1.0]];
        let weights = priorities(&matrix, 3, "m").unwrap();
        assert!((weights[0] - 4.0 / 7.0).abs() < 1e-9 && (weights[2] - 1.0 / 7.0).abs() < 1e-9);
    }

    #[test]
    fn circular_judgements_are_refused() {
        let matrix = vec![vec![1.0, 5.0, 0.2], vec![0.2, 1.0, 5.0], vec![5.0, 0.2, 1.0]];
        assert!(priorities(&matrix, 3, "m").unwrap_err().contains("consistency ratio"));
    }

    #[test]
    fn influence_moves_weight_to_its_source() {
        // The stationary equations are a = g/2 and b = g/2 + a/2, so a : b is 2 : 3.
        let names = ["a", "b"].map(String::from);
        let dependency = Dependency { on: vec!["b".into()], comparisons: vec![vec![1.0]] };
        let dependencies = BTreeMap::from([("a".to_owned(), dependency)]);
        let weights = limit_weights(&names, &vec![vec![1.0; 2]; 2], &dependencies, 0.5).unwrap();
        assert!((weights[0] - 0.4).abs() < 1e-9);
    }
}
