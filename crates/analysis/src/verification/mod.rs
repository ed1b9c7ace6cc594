//! The paper's verification module: how useful privatised data is, and how much it gives away.
//!
//! The edge never has raw readings, so it measures on reference data that the operator supplies,
//! privatised by the terminals' own tables and sampler.

mod attacks;
mod findings;
mod markov;
mod noise;
mod reconstruction;
mod reference;
mod stream;
mod trees;
mod utility;

use anyhow::Result;
pub use attacks::Tracking;
pub use findings::{Findings, Trial};
pub use markov::Markov;
pub use noise::{Noise, Tabulate};
use rand::{SeedableRng, rngs::StdRng};
pub use reconstruction::Denoisers;
pub use reference::{Label, Reference, Source, Target};
use serde::{Deserialize, Serialize};
pub use stream::{Setting, Stream};
pub use utility::Utility;
use utoipa::ToSchema;

/// How privatised data did.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Measurement {
    /// 1 less the advantage of the best attack: 1 when all fail, 0 when one is perfect.
    pub privacy: f64,
    /// F1 for a classification, R² for a regression.
    pub utility: f64,
    /// The downstream task's scores.
    pub task: Utility,
    /// The AUC of membership inference, where 0.5 is a guess.
    pub membership_auc: f64,
    /// The AUC of property inference, if the reference data has a property.
    pub property_auc: Option<f64>,
    /// Each denoiser's error on the field that it does best on, as a share of a guess's error.
    pub reconstruction: Denoisers,
}

/// Runs the downstream task and the paper's attacks on `released`, the privatised rows of `reference`.
/// `model` is the operator's ONNX, which is used instead of training trees. It takes each attack at its
/// word; a [`Trial`] is judged by a control.
pub fn measure(
    reference: &Reference,
    released: &[Vec<f64>],
    model: Option<&[u8]>,
    seed: u64,
) -> Result<Measurement> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let (task, predictions) = utility::evaluate(reference, released, model, rng)?;
    let membership_auc = attacks::membership(reference, released, rng)?;
    let property_auc = attacks::property(reference, released, &predictions)?;
    let reconstruction = reconstruction::attack(reference, released, rng)?;

    let advantages = [Some(membership_auc), property_auc].into_iter().flatten().map(|auc| 2.0 * auc - 1.0);
    let errors = attacks::vote(reference, released).into_iter().chain([reconstruction.best()]);
    let privacy = 1.0 - advantages.chain(errors.map(|error| 1.0 - error)).fold(0.0, f64::max);
    Ok(Measurement { privacy, utility: task.headline(), task, membership_auc, property_auc, reconstruction })
}
