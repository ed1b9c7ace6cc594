//! The downstream task, trained and tested on privatised rows.

use alpine_readings::statistics::{mean, mean_and_deviation};
use alpine_training::engine::Engine;
use anyhow::{Context, Result, ensure};
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reference, Target,
    trees::{Goal, Trees},
};
use crate::scores::{auc, f1};

/// Below this share of the rows, a class is oversampled.
const SKEWED: f64 = 0.4;
const NEIGHBOURS: usize = 5;
/// The most rows of the rare class that SMOTE compares with one another.
const MAX_SEEDS: usize = 2000;

/// A downstream task's scores.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[allow(missing_docs, reason = "these are the usual metrics")]
pub enum Utility {
    Classification { f1: f64, auc: f64 },
    Regression { r2: f64, mae: f64 },
}

impl Utility {
    /// What a guess gets that sees no report: always saying yes, or always the mean.
    pub fn of_guessing(reference: &Reference) -> Self {
        let targets = reference.targets();
        let testing = reference.testing(&targets);
        match reference.target {
            Target::Classes(_) => {
                Self::Classification { f1: f1(testing.iter().map(|&class| (true, class > 0.5))), auc: 0.5 }
            }
            Target::Numbers(_) => {
                let centre = mean(testing.iter().copied());
                Self::Regression { r2: 0.0, mae: mean(testing.iter().map(|actual| (actual - centre).abs())) }
            }
        }
    }

    /// The F1 or the R².
    pub fn headline(self) -> f64 {
        match self {
            Self::Classification { f1, .. } => f1,
            Self::Regression { r2, .. } => r2,
        }
    }
}

/// The scores on the testing rows, and the model's output for every row.
pub(super) fn evaluate(
    reference: &Reference,
    released: &[Vec<f64>],
    model: Option<&[u8]>,
    rng: &mut StdRng,
) -> Result<(Utility, Vec<f64>)> {
    let mut rows = reference.training(released);
    let mut targets = reference.training(&reference.targets());
    let predictions = match (model, &reference.target) {
        (Some(onnx), _) => {
            let inputs: Vec<Vec<f32>> =
                released.iter().map(|row| row.iter().map(|&x| x as f32).collect()).collect();
            Engine::best().run(onnx, &inputs).with_context(|| {
                format!(
                    "the model must take float32 [1, {}] and end in a float tensor",
                    reference.fields.len()
                )
            })?
        }
        (None, Target::Numbers(_)) => Trees::fit(Goal::Regress, &rows, &targets)?.predict(released),
        (None, Target::Classes(_)) => {
            smote(reference, &mut rows, &mut targets, rng);
            Trees::fit(Goal::Classify, &rows, &targets)?
                .predict(released)
                .iter()
                .map(|odds| 1.0 / (1.0 + (-odds).exp()))
                .collect()
        }
    };
    ensure!(
        predictions.iter().all(|prediction| prediction.is_finite()),
        "the model gives numbers that are not finite"
    );

    let pairs: Vec<(f64, f64)> =
        reference.testing(&predictions).into_iter().zip(reference.testing(&reference.targets())).collect();
    let utility = match reference.target {
        Target::Classes(_) => {
            let scored = pairs.iter().map(|&(probability, class)| (probability, class > 0.5));
            Utility::Classification {
                f1: f1(scored.clone().map(|(probability, class)| (probability > 0.5, class))),
                auc: auc(scored.collect()),
            }
        }
        Target::Numbers(_) => {
            let (errors, (_, spread)) = (
                pairs.iter().map(|(predicted, actual)| predicted - actual),
                mean_and_deviation(pairs.iter().map(|pair| pair.1)),
            );
            Utility::Regression {
                r2: 1.0 - mean(errors.clone().map(|e| e * e)) / spread.powi(2),
                mae: mean(errors.map(f64::abs)),
            }
        }
    };
    Ok((utility, predictions))
}

/// SMOTE (Chawla et al., 2002): evens out skewed classes with rows between neighbours of the rare one.
fn smote(reference: &Reference, rows: &mut Vec<Vec<f64>>, targets: &mut Vec<f64>, rng: &mut StdRng) {
    let positive_share = mean(targets.iter().copied());
    let rare_class = f64::from(positive_share < 0.5);
    let rare: Vec<&Vec<f64>> =
        rows.iter().zip(&*targets).filter(|&(_, &class)| class == rare_class).map(|(row, _)| row).collect();
    if positive_share.min(1.0 - positive_share) >= SKEWED {
        return;
    }
    let seeds: Vec<&Vec<f64>> = rare.choose_multiple(rng, MAX_SEEDS).copied().collect();
    let widths: Vec<f64> = reference.fields.iter().map(|field| field.range().1 - field.range().0).collect();
    let nearest = |seed: &&Vec<f64>| {
        let distance = |other: &[f64]| {
            seed.iter().zip(other).zip(&widths).map(|((a, b), width)| ((a - b) / width).powi(2)).sum::<f64>()
        };
        let mut others: Vec<(f64, usize)> = seeds.iter().map(|other| distance(other)).zip(0..).collect();
        let last = NEIGHBOURS.min(others.len() - 1);
        others.select_nth_unstable_by(last, |a, b| a.0.total_cmp(&b.0));
        others[..=last].iter().map(|&(_, index)| index).collect::<Vec<_>>()
    };
    let neighbours: Vec<Vec<usize>> = seeds.iter().map(nearest).collect();

    let between = |index: usize| {
        let seed = seeds[index % seeds.len()];
        let near = &neighbours[index % seeds.len()];
        let other = seeds[near[rng.random_range(0..near.len())]];
        let way = rng.random::<f64>();
        seed.iter().zip(other).map(|(a, b)| a + way * (b - a)).collect()
    };
    let made: Vec<Vec<f64>> = (0..rows.len() - 2 * rare.len()).map(between).collect();
    targets.extend(made.iter().map(|_| rare_class));
    rows.extend(made);
}
