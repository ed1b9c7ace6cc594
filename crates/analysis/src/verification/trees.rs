//! Gradient-boosted trees, from forust.

use anyhow::Result;
use forust_ml::{GradientBooster, Matrix, objective::ObjectiveType};

/// What trees are grown for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// The log odds of a yes.
    Classify,
    /// A number.
    Regress,
    /// Like `Classify`, but with no restraint: the model learns its rows by heart.
    Memorise,
}

pub(super) struct Trees(GradientBooster);

impl Trees {
    pub(super) fn fit(goal: Goal, rows: &[Vec<f64>], targets: &[f64]) -> Result<Self> {
        let objective =
            if goal == Goal::Regress { ObjectiveType::SquaredLoss } else { ObjectiveType::LogLoss };
        let booster =
            GradientBooster::default().set_objective_type(objective).set_parallel(false).set_iterations(60);
        let mut booster = match goal {
            Goal::Memorise => {
                booster.set_nbins(1024).set_max_depth(12).set_learning_rate(0.5).set_min_leaf_weight(0.0)
            }
            _ => booster.set_nbins(128).set_max_depth(4).set_learning_rate(0.1).set_min_leaf_weight(10.0),
        };
        booster.fit_unweighted(&Matrix::new(&by_column(rows), rows.len(), rows[0].len()), targets, None)?;
        Ok(Self(booster))
    }

    pub(super) fn predict(&self, rows: &[Vec<f64>]) -> Vec<f64> {
        self.0.predict(&Matrix::new(&by_column(rows), rows.len(), rows[0].len()), false)
    }
}

fn by_column(rows: &[Vec<f64>]) -> Vec<f64> {
    (0..rows[0].len()).flat_map(|column| rows.iter().map(move |row| row[column])).collect()
}
