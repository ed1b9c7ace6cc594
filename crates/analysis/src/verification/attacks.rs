//! Membership and property inference.

use anyhow::Result;
use rand::{Rng, rngs::StdRng, seq::index};

use super::{
    Reference,
    trees::{Goal, Trees},
};
use crate::scores::auc;

const MAX_MEMBERS: usize = 1000;

/// Can someone who knows a raw record tell whether its report went into a model, by the model's
/// confidence? The model is the worst that the edge could build: it memorises its rows, under labels
/// that are random, so that confidence can come from nothing else.
pub fn membership(reference: &Reference, released: &[Vec<f64>], rng: &mut StdRng) -> Result<f64> {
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
pub fn property(reference: &Reference, released: &[Vec<f64>], predictions: &[f64]) -> Result<Option<f64>> {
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
