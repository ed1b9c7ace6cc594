//! Newton's method for a concave function of a distribution, with a log barrier on every share.
//! Steps are relative, `p · (1 + d)`, which keeps the system well scaled as shares approach 0.

const MAX_STEPS: usize = 100;
/// The method stops when a step promises to gain less than this.
const NEGLIGIBLE_GAIN: f64 = 1e-3;

/// A function's slope and negated curvature with respect to `d`.
pub(super) struct Local {
    pub slope: Vec<f64>,
    /// The lower triangle, row by row.
    curvature: Vec<Vec<f64>>,
}

impl Local {
    pub(super) fn zero(size: usize) -> Self {
        Self { slope: vec![0.0; size], curvature: (1..=size).map(|length| vec![0.0; length]).collect() }
    }

    pub(super) fn add_slope(&mut self, v: &[f64], weight: f64) {
        add_scaled(&mut self.slope, v, weight);
    }

    /// Adds `weight · v vᵀ`.
    pub(super) fn add_curvature(&mut self, v: &[f64], weight: f64) {
        self.curvature.iter_mut().zip(v).for_each(|(row, x)| add_scaled(row, v, weight * x));
    }
}

/// Moves `p` to the maximum of `value(p) + Σ ln p` over distributions. `value` is NaN outside its domain.
pub(super) fn maximise(p: &mut [f64], value: impl Fn(&[f64]) -> f64, local: impl Fn(&[f64]) -> Local) {
    let total = |p: &[f64]| value(p) + p.iter().map(|p| p.ln()).sum::<f64>();
    let mut current = total(p);
    for _ in 0..MAX_STEPS {
        let Local { mut slope, mut curvature } = local(p);
        slope.iter_mut().for_each(|slope| *slope += 1.0);
        curvature.iter_mut().enumerate().for_each(|(i, row)| row[i] += 1.0);
        factorise(&mut curvature);
        let mut step = solve(&curvature, &slope);
        let normal = solve(&curvature, p);
        // The multiple of `normal` that keeps the shares' sum at 1.
        let multiplier = dot(p, &step) / dot(p, &normal);
        add_scaled(&mut step, &normal, -multiplier);
        let gain = dot(&slope, &step);
        if gain < NEGLIGIBLE_GAIN {
            return;
        }

        let longest = (0.9 / step.iter().fold(0.0, |most, d| (-d).max(most))).min(1.0);
        let improved = (0..30).map(|halvings| longest / f64::from(1 << halvings)).find_map(|length| {
            let mut next: Vec<f64> = p.iter().zip(&step).map(|(p, d)| p * (1.0 + length * d)).collect();
            let sum: f64 = next.iter().sum();
            next.iter_mut().for_each(|share| *share /= sum);
            Some((total(&next), next)).filter(|(value, _)| *value >= current + 0.1 * length * gain)
        });
        let Some((value, next)) = improved else { return };
        current = value;
        p.copy_from_slice(&next);
    }
}

pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(to: &mut [f64], v: &[f64], weight: f64) {
    to.iter_mut().zip(v).for_each(|(sum, x)| *sum += weight * x);
}

/// Cholesky, in place, of a lower triangle that holds the identity plus a positive matrix. Every pivot
/// is then 1 or more, but for rounding.
pub(super) fn factorise(rows: &mut [Vec<f64>]) {
    for i in 0..rows.len() {
        let (done, rest) = rows.split_at_mut(i);
        let row = &mut rest[0];
        for (j, earlier) in done.iter().enumerate() {
            row[j] = (row[j] - dot(&row[..j], earlier)) / earlier[j];
        }
        row[i] = (row[i] - dot(&row[..i], row)).max(1.0).sqrt();
    }
}

pub(super) fn solve(factor: &[Vec<f64>], right: &[f64]) -> Vec<f64> {
    let mut x = right.to_vec();
    for (i, row) in factor.iter().enumerate() {
        x[i] = (x[i] - dot(&x[..i], row)) / row[i];
    }
    for (i, row) in factor.iter().enumerate().rev() {
        x[i] /= row[i];
        let solved = x[i];
        add_scaled(&mut x[..i], row, -solved);
    }
    x
}
