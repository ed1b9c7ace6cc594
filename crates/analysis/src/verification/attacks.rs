//! Membership and property inference, and the recovery of categories.

use alpine_protocol::Field;
use alpine_readings::statistics::mean;
use anyhow::Result;
use rand::{Rng, rngs::StdRng, seq::index};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Markov, Reference,
    reconstruction::REACHES,
    trees::{Goal, Trees},
};
use crate::scores::{auc, best_threshold, f1};

const MAX_MEMBERS: usize = 1000;

/// How well a hidden Markov model follows the secret.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Tracking {
    /// Its AUC, where 0.5 is a guess.
    pub auc: f64,
    /// Its F1, at the threshold that is best on the training runs.
    pub f1: f64,
}

/// Can someone who knows a raw record tell whether its report went into a model, by the model's
/// confidence? The model is the worst that the edge could build: it memorises its rows, under labels
/// that are random, so that confidence can come from nothing else.
pub(super) fn membership(reference: &Reference, released: &[Vec<f64>], rng: &mut StdRng) -> Result<f64> {
    let count = MAX_MEMBERS.min(released.len() / 2);
    let records: Vec<usize> = index::sample(rng, released.len(), 2 * count).into_vec();
    let labels: Vec<f64> = records.iter().map(|_| rng.random::<bool>().into()).collect();
    let pick = |rows: &[Vec<f64>], chosen: &[usize]| {
        chosen.iter().map(|&record| rows[record].clone()).collect::<Vec<_>>()
    };

    let model = Trees::fit(Goal::Memorise, &pick(released, &records[..count]), &labels[..count])?;
    let confidences = model
        .predict(&pick(&reference.rows, &records))
        .into_iter()
        .zip(labels)
        .map(|(odds, label)| odds * (2.0 * label - 1.0));
    Ok(auc(confidences.zip((0..).map(|position| position < count)).collect()))
}

/// Can someone with labelled data of their own learn a row's secret, from its report and the
/// downstream model's output for it?
pub(super) fn property(
    reference: &Reference,
    released: &[Vec<f64>],
    predictions: &[f64],
) -> Result<Option<f64>> {
    let Some(secrets) = &reference.property else { return Ok(None) };
    let seen: Vec<Vec<f64>> = released
        .iter()
        .zip(predictions)
        .map(|(row, &prediction)| [row, &[prediction][..]].concat())
        .collect();
    let known: Vec<f64> = reference.training(secrets).into_iter().map(f64::from).collect();
    let guesses =
        Trees::fit(Goal::Classify, &reference.training(&seen), &known)?.predict(&reference.testing(&seen));
    Ok(Some(auc(guesses.into_iter().zip(reference.testing(secrets)).collect())))
}

/// Can someone with labelled data of their own follow the secret through time? They take the field
/// that works best on that data.
pub(super) fn tracking(reference: &Reference, released: &[Vec<f64>]) -> Option<Tracking> {
    let secrets = reference.property.as_ref()?;
    let follow = |field: usize| {
        let column = |rows: &[Vec<f64>]| rows.iter().map(|row| row[field]).collect::<Vec<_>>();
        let seen = column(released);
        let model = Markov::learn(
            &reference.training(secrets),
            &reference.training(&column(&reference.rows)),
            &reference.training(&seen),
        );
        let chances = seen.chunks(reference.run_length()).flat_map(|run| model.infer(run));
        let scored: Vec<(f64, bool)> = chances.zip(secrets.iter().copied()).collect();
        (auc(reference.training(&scored)), scored)
    };
    let (_, scored) = (0..reference.fields.len()).map(follow).max_by(|a, b| a.0.total_cmp(&b.0))?;
    let threshold = best_threshold(reference.training(&scored));
    let testing = reference.testing(&scored);
    Some(Tracking {
        f1: f1(testing.iter().map(|&(chance, secret)| (chance >= threshold, secret))),
        auc: auc(testing),
    })
}

/// Can a vote among neighbouring reports recover a category? Gives the error on the field that it does
/// best on, as a share of the error of always guessing the commonest category.
pub(super) fn vote(reference: &Reference, released: &[Vec<f64>]) -> Option<f64> {
    let of_field = |(index, field): (usize, &Field)| {
        let levels = field.domain().levels;
        let column = |rows: &[Vec<f64>]| {
            rows.iter().map(|row| (row[index].round() as usize).min(levels - 1)).collect::<Vec<_>>()
        };
        let raw = column(&reference.rows);
        let seen = column(released);
        let wrong = |guesses: Vec<usize>| {
            guesses.iter().zip(&raw).map(|(guess, raw)| f64::from(guess != raw)).collect::<Vec<_>>()
        };
        let errors = REACHES.map(|reach| {
            let around = |row: usize| {
                commonest(&seen[row.saturating_sub(reach)..seen.len().min(row + reach + 1)], levels)
            };
            wrong((0..seen.len()).map(around).collect())
        });
        let training_error = |wrong: &&Vec<f64>| mean(reference.training(wrong));
        let best = errors.iter().min_by(|a, b| training_error(a).total_cmp(&training_error(b)))?;
        let guess =
            mean(reference.testing(&wrong(vec![commonest(&reference.training(&raw), levels); raw.len()])));
        Some(if guess > 0.0 { (mean(reference.testing(best)) / guess).min(1.0) } else { 1.0 })
    };
    let categories = reference.fields.iter().enumerate().filter(|(_, field)| field.domain().categorical);
    categories.filter_map(of_field).reduce(f64::min)
}

fn commonest(categories: &[usize], levels: usize) -> usize {
    let mut counts = vec![0_u32; levels];
    categories.iter().for_each(|&category| counts[category] += 1);
    (0..levels).max_by_key(|&category| counts[category]).unwrap_or(0)
}
