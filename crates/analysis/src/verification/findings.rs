//! A verdict on privatised data, which counts only attacks that are shown to work.

use std::collections::BTreeMap;

use alpine_readings::statistics::mean;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Denoisers, Measurement, Reference, Tracking, Utility, attacks};

/// An attack works if, with no noise, it has this advantage: an AUC of 0.6, or a fifth less error than a guess.
const LEAST_CONTROL: f64 = 0.2;

/// A way to learn too much from reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Attack {
    /// Whether a known record's report went into a model.
    Membership,
    /// The secret, from one row.
    Property,
    /// The secret, from the whole stream.
    Markov,
    /// Numbers, by denoising.
    Reconstruction,
    /// Categories, by a vote.
    Vote,
}

/// The scores of the task and of every attack, whether or not they mean anything.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Trial {
    /// Those of the paper.
    pub measurement: Measurement,
    markov: Option<Tracking>,
    vote: Option<f64>,
}

/// What a trial shows. An attack that fails even with no noise proves nothing, so it has no score.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Findings {
    /// 1 less the advantage of the best attack. There is none unless an attack on the readings works,
    /// and one on the secret, if there is a secret.
    pub privacy: Option<f64>,
    /// What a terminal spends in a day, where that is known.
    pub epsilon_per_day: Option<f64>,
    /// What has no score, and why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// F1 for a classification, R² for a regression.
    pub utility: f64,
    /// The downstream task's scores.
    pub task: Utility,
    /// What guessing gets.
    pub guess: Utility,
    /// The AUC of membership inference.
    pub membership_auc: Option<f64>,
    /// The AUC of property inference.
    pub property_auc: Option<f64>,
    /// How well a hidden Markov model follows the secret.
    pub markov: Option<Tracking>,
    /// Each denoiser's error, as a share of a guess's.
    pub reconstruction: Option<Denoisers>,
    /// A vote's error on categories, as a share of a guess's.
    pub vote: Option<f64>,
}

impl Trial {
    /// Runs the task and the attacks, as [`measure`](super::measure) does, and those on the stream.
    pub fn run(
        reference: &Reference,
        released: &[Vec<f64>],
        model: Option<&[u8]>,
        seed: u64,
    ) -> Result<Self> {
        Ok(Self {
            measurement: super::measure(reference, released, model, seed)?,
            markov: attacks::tracking(reference, released),
            vote: attacks::vote(reference, released),
        })
    }

    /// The mean scores of some trials on the same reference data.
    pub(super) fn mean(trials: &[Self]) -> Self {
        let of =
            |score: &dyn Fn(&Measurement) -> f64| mean(trials.iter().map(|trial| score(&trial.measurement)));
        let if_all = |score: &dyn Fn(&Self) -> Option<f64>| {
            trials.iter().map(score).collect::<Option<Vec<_>>>().map(mean)
        };
        let utility = of(&|measured| measured.utility);
        let second_score = of(&|measured| match measured.task {
            Utility::Classification { auc, .. } => auc,
            Utility::Regression { mae, .. } => mae,
        });
        let measurement = Measurement {
            privacy: of(&|measured| measured.privacy),
            utility,
            task: match trials[0].measurement.task {
                Utility::Classification { .. } => Utility::Classification { f1: utility, auc: second_score },
                Utility::Regression { .. } => Utility::Regression { r2: utility, mae: second_score },
            },
            membership_auc: of(&|measured| measured.membership_auc),
            property_auc: if_all(&|trial| trial.measurement.property_auc),
            reconstruction: Denoisers {
                moving_average: of(&|measured| measured.reconstruction.moving_average),
                savitzky_golay: of(&|measured| measured.reconstruction.savitzky_golay),
                wiener: of(&|measured| measured.reconstruction.wiener),
                autoencoder: of(&|measured| measured.reconstruction.autoencoder),
            },
        };
        let markov = if_all(&|trial| Some(trial.markov?.auc)).zip(if_all(&|trial| Some(trial.markov?.f1)));
        Self {
            measurement,
            markov: markov.map(|(auc, f1)| Tracking { auc, f1 }),
            vote: if_all(&|trial| trial.vote),
        }
    }

    /// Judges this trial by its `control`, the trial with no noise.
    pub fn judge(&self, control: &Self, reference: &Reference, epsilon_per_day: Option<f64>) -> Findings {
        let controls = control.advantages(reference);
        let works = |attack| controls.get(&attack).is_some_and(|&advantage| advantage >= LEAST_CONTROL);
        let failed = controls.keys().filter(|&&attack| !works(attack));
        let mut notes: Vec<String> = failed
            .map(|attack| {
                format!("{attack:?}: not measured, because the attack fails even with no noise")
                    .to_lowercase()
            })
            .collect();
        let unattacked = match reference.property {
            _ if !works(Attack::Reconstruction) && !works(Attack::Vote) => Some("the readings"),
            Some(_) if !works(Attack::Property) && !works(Attack::Markov) => Some("the property"),
            _ => None,
        };
        notes.extend(unattacked.map(|aim| {
            format!("privacy: not measured, because no attack on {aim} works even with no noise")
        }));

        let best = self.advantages(reference).into_values().fold(0.0, f64::max);
        let Measurement { utility, task, membership_auc, property_auc, reconstruction, .. } =
            self.measurement;
        Findings {
            privacy: unattacked.is_none().then_some(1.0 - best),
            epsilon_per_day,
            notes,
            utility,
            task,
            guess: Utility::of_guessing(reference),
            membership_auc: works(Attack::Membership).then_some(membership_auc),
            property_auc: property_auc.filter(|_| works(Attack::Property)),
            markov: self.markov.filter(|_| works(Attack::Markov)),
            reconstruction: works(Attack::Reconstruction).then_some(reconstruction),
            vote: self.vote.filter(|_| works(Attack::Vote)),
        }
    }

    /// The advantage of each attack that applies: 0 for a guess, and 1 for a perfect one.
    fn advantages(&self, reference: &Reference) -> BTreeMap<Attack, f64> {
        let of_auc = |auc: f64| 2.0 * auc - 1.0;
        let has_numbers = reference.fields.iter().any(|field| !field.domain().categorical);
        let advantages = [
            (Attack::Membership, Some(of_auc(self.measurement.membership_auc))),
            (Attack::Property, self.measurement.property_auc.map(of_auc)),
            (Attack::Markov, self.markov.map(|tracking| of_auc(tracking.auc))),
            (Attack::Reconstruction, has_numbers.then(|| 1.0 - self.measurement.reconstruction.best())),
            (Attack::Vote, self.vote.map(|error| 1.0 - error)),
        ];
        advantages.into_iter().filter_map(|(attack, advantage)| Some((attack, advantage?))).collect()
    }
}

impl Findings {
    /// A warning if reports that tell nothing would meet this threshold of utility.
    pub fn warn_of_threshold(&self, utility: f64) -> Option<String> {
        let guess = self.guess.headline();
        let is_met = 0.0 < utility && utility <= guess;
        is_met.then(|| {
            format!(
                "guessing gets a utility of {guess:.3}, so the threshold of {utility} is met by reports \
                 that tell nothing"
            )
        })
    }
}
