//! A denoising autoencoder in blocks, and each block's smaller descendants.
//!
//! A block is two dense layers. Descendants shrink only the layer between them, so that any variant
//! of one block fits any variant of the next.

use anyhow::Result;
use candle_core::Tensor;
use candle_nn::loss::mse;
use rand::rngs::StdRng;

use super::Trace;
use crate::learn::{Activation, Adam, Layer, Mlp};

const BLOCKS: usize = 4;
/// Each descendant keeps one in this many of its block's hidden units.
const SHRINKAGE: [usize; 3] = [2, 4, 8];
const BATCH: usize = 128;
const TRAINING_STEPS: usize = 2000;
const DISTILLATION_STEPS: usize = 400;
/// Rows whose passage through the blocks is kept for distillation.
const CACHED_ROWS: usize = 64 * BATCH;
pub(super) const STEPS: usize = TRAINING_STEPS + BLOCKS * SHRINKAGE.len() * DISTILLATION_STEPS;

/// How large the full autoencoder is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Size {
    /// About 20 kB of weights
    Small,
    /// About 2 MB of weights, as in the paper
    Paper,
}

/// How descendants are made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Descent {
    /// LightAE's way.
    PruneAndDistil,
    /// For comparison: units are removed, and nothing is retrained.
    PruneOnly,
    /// For comparison: a small block learns from random weights.
    DistilOnly,
}

pub(super) struct Autoencoder {
    blocks: Vec<Mlp>,
    rate: f64,
}

impl Autoencoder {
    pub(super) fn train(trace: &Trace, size: Size, rng: &mut StdRng, advanced: &dyn Fn()) -> Result<Self> {
        let (joint, hidden, rate) = if size == Size::Small { (16, 64, 5e-3) } else { (128, 960, 5e-4) };
        let features = trace.features.len();
        let widths: [usize; BLOCKS + 1] = [features, joint, features.max(2), joint, features];
        let blocks: Vec<Mlp> = widths
            .windows(2)
            .map(|ends| Mlp::new(&[ends[0], hidden, ends[1]], Activation::Relu, rng))
            .collect::<Result<_>>()?;

        let mut optimiser = Adam::new(blocks.iter().flat_map(Mlp::variables).collect(), rate)?;
        for step in 0..TRAINING_STEPS {
            let (noisy, clean) = trace.batch(BATCH, rng)?;
            let output = blocks.iter().try_fold(noisy, |x, block| block.forward(&x))?;
            optimiser.descend(&mse(&output, &clean)?, step as f64 / TRAINING_STEPS as f64)?;
            advanced();
        }
        Ok(Self { blocks, rate })
    }

    /// For each block: the original, then its descendants.
    pub(super) fn descendants(
        &self,
        trace: &Trace,
        descent: Descent,
        rng: &mut StdRng,
        advanced: &dyn Fn(),
    ) -> Result<Vec<Vec<Mlp>>> {
        let mut input = trace.batch(CACHED_ROWS, rng)?.0;
        let mut families = Vec::new();
        for block in &self.blocks {
            let output = block.frozen(&input)?;
            let layers = block.layers()?;
            let usage = unit_usage(&layers[0], &input)?;
            let mut variants = vec![block.duplicate()?];
            for shrinkage in SHRINKAGE {
                let units = layers[0].bias.len() / shrinkage;
                let student = match descent {
                    Descent::DistilOnly => {
                        Mlp::new(&[input.dim(1)?, units, output.dim(1)?], Activation::Relu, rng)?
                    }
                    _ => Mlp::from_layers(&prune(&layers, &usage, units))?,
                };
                if descent != Descent::PruneOnly {
                    distil(&student, (&input, &output), 4.0 * self.rate, advanced)?;
                }
                variants.push(student);
            }
            families.push(variants);
            input = output;
        }
        Ok(families)
    }
}

/// The mean and the variance of each hidden unit's activation.
fn unit_usage(layer: &Layer, input: &Tensor) -> Result<Vec<(f32, f32)>> {
    let activations = Mlp::from_layers(std::slice::from_ref(layer))?.frozen(input)?.t()?.contiguous()?;
    Ok(activations.mean(1)?.to_vec1()?.into_iter().zip(activations.var(1)?.to_vec1()?).collect())
}

/// Structured pruning: keeps the units that move the block's output most. The others' mean
/// contribution goes into the bias.
fn prune(layers: &[Layer], usage: &[(f32, f32)], units: usize) -> [Layer; 2] {
    let mut first = layers[0].clone();
    let mut second = layers[1].clone();
    let influence =
        |unit: usize| usage[unit].1 * second.weights[unit].iter().map(|weight| weight * weight).sum::<f32>();
    let mut ranked: Vec<usize> = (0..usage.len()).collect();
    ranked.sort_by(|&a, &b| influence(b).total_cmp(&influence(a)));
    let (kept, dropped) = ranked.split_at(units);
    for &unit in dropped {
        second
            .bias
            .iter_mut()
            .zip(&second.weights[unit])
            .for_each(|(bias, weight)| *bias += weight * usage[unit].0);
    }
    first.keep_outputs(kept);
    second.weights = kept.iter().map(|&unit| second.weights[unit].clone()).collect();
    [first, second]
}

/// Local distillation: the student regresses its own block's output from that block's input.
fn distil(student: &Mlp, (input, output): (&Tensor, &Tensor), rate: f64, advanced: &dyn Fn()) -> Result<()> {
    let mut optimiser = Adam::new(student.variables(), rate)?;
    for step in 0..DISTILLATION_STEPS {
        let rows = |all: &Tensor| all.narrow(0, step * BATCH % CACHED_ROWS, BATCH);
        optimiser.descend(
            &mse(&student.forward(&rows(input)?)?, &rows(output)?)?,
            step as f64 / DISTILLATION_STEPS as f64,
        )?;
        advanced();
    }
    Ok(())
}
