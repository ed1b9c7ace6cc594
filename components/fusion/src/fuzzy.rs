//! Fuzzy comprehensive evaluation (equations 3 and 4).

use alpine_sdk::{is_unit, require};
use serde::Deserialize;

/// A grade of risk. Membership is 1 at `peak` and falls linearly to 0 at the neighbouring peaks.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grade {
    peak: f64,
    /// The a_i of equation 4.
    value: f64,
}

/// Grades in rising order.
pub struct Grades(Vec<Grade>);

impl Grades {
    pub fn new(grades: Vec<Grade>) -> Result<Self, String> {
        let rising =
            grades.windows(2).all(|pair| pair[0].peak < pair[1].peak && pair[0].value <= pair[1].value);
        let in_range = grades.iter().all(|grade| is_unit(&grade.peak) && is_unit(&grade.value));
        require(
            grades.len() >= 2 && rising && in_range,
            "`grades` needs two or more grades whose peaks and values rise within 0 to 1",
        )?;
        Ok(Self(grades))
    }

    /// B = ω · W, defuzzified by its weighted average.
    pub fn evaluate(&self, weights: &[f64], risks: &[f64]) -> f64 {
        let (mut valued, mut total) = (0.0, 0.0);
        for (index, grade) in self.0.iter().enumerate() {
            let b: f64 = weights.iter().zip(risks).map(|(w, &risk)| w * self.membership(index, risk)).sum();
            valued += grade.value * b;
            total += b;
        }
        (valued / total).clamp(0.0, 1.0)
    }

    fn membership(&self, index: usize, risk: f64) -> f64 {
        let peak = self.0[index].peak;
        let neighbour = if risk < peak { index.checked_sub(1) } else { Some(index + 1) };
        match neighbour.and_then(|i| self.0.get(i)) {
            Some(neighbour) => (1.0 - (risk - peak) / (neighbour.peak - peak)).max(0.0),
            None => 1.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_a_worked_example() {
        let grades = [(0.2, 0.1), (0.5, 0.5), (0.8, 0.9)].map(|(peak, value)| Grade { peak, value });
        // W = [[0.5, 0.5, 0], [0, 0, 1]] and ω = (0.75, 0.25) give B = (0.375, 0.375, 0.25).
        let risk = Grades::new(grades.into()).unwrap().evaluate(&[0.75, 0.25], &[0.35, 0.95]);
        assert!((risk - 0.45).abs() < 1e-12);
    }
}
