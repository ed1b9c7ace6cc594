//! TD3 (Fujimoto et al., 2018), and for comparison DDPG and SAC. Actions run from -1 to 1.

use anyhow::Result;
use candle_core::Tensor;
use rand::{Rng, rngs::StdRng};
use rand_distr::StandardNormal;
use serde::Serialize;

use super::replay::Batch;
use crate::learn::{Activation, Adam, Layer, Mlp, matrix};

const HIDDEN: usize = 32;
const TAU: f64 = 0.02;
const EXPLORATION: f32 = 0.2;
/// The deviation of the noise on the target's action, and where it is cut off.
const SMOOTHING: (f32, f32) = (0.05, 0.1);
/// Keeps the actor off tanh's plateaus, from which no gradient would bring it back.
const SATURATION_PENALTY: f64 = 1e-5;
/// The entropy that SAC steers toward: about that of the others' exploration noise.
const TARGET_ENTROPY: f32 = -1.0;

/// A learning algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    /// Twin critics, delayed actor updates and target smoothing
    Td3,
    /// One critic, with none of those
    Ddpg,
    /// Twin critics and a stochastic actor with a learned temperature
    Sac,
}

pub(super) struct Agent {
    algorithm: Algorithm,
    gamma: f64,
    /// The numbers in an action.
    actions: usize,
    actor: Trained,
    critics: Vec<Trained>,
    log_temperature: f64,
    updates: usize,
}

/// A network, its slowly following target, and its optimiser.
struct Trained {
    network: Mlp,
    target: Mlp,
    optimiser: Adam,
}

impl Trained {
    fn new(network: Mlp, rate: f64) -> Result<Self> {
        Ok(Self { target: network.duplicate()?, optimiser: Adam::new(network.variables(), rate)?, network })
    }
}

impl Agent {
    /// For states and actions of so many numbers.
    pub(super) fn new(
        algorithm: Algorithm,
        (states, actions): (usize, usize),
        gamma: f64,
        rng: &mut StdRng,
    ) -> Result<Self> {
        let outputs = if algorithm == Algorithm::Sac { 2 * actions } else { actions };
        let actor = Trained::new(Mlp::new(&[states, HIDDEN, HIDDEN, outputs], Activation::Relu, rng)?, 2e-3)?;
        let critic =
            |_| Trained::new(Mlp::new(&[states + actions, HIDDEN, HIDDEN, 1], Activation::Silu, rng)?, 1e-2);
        let critics =
            (0..if algorithm == Algorithm::Ddpg { 1 } else { 2 }).map(critic).collect::<Result<_>>()?;
        Ok(Self { algorithm, gamma, actions, actor, critics, log_temperature: -3.0, updates: 0 })
    }

    /// Exploring actions for rows of states.
    pub(super) fn explore(&self, states: &Tensor, rng: &mut StdRng) -> Result<Vec<f32>> {
        let output = self.actor.network.frozen(states)?;
        let actions = match self.algorithm {
            Algorithm::Sac => sample_squashed(&output, rng)?.0,
            _ => perturb(&output.tanh()?, (EXPLORATION, 3.0 * EXPLORATION), rng)?,
        };
        Ok(actions.flatten_all()?.to_vec1()?)
    }

    /// Learns from one batch. Returns the critics' mean loss.
    pub(super) fn update(&mut self, batch: &Batch, progress: f64, rng: &mut StdRng) -> Result<f32> {
        let target =
            (&batch.rewards + ((self.next_value(&batch.nexts, rng)? * &batch.goes_on)? * self.gamma)?)?;
        let input = critic_input(&batch.states, &batch.actions)?;
        let mut loss = 0.0;
        for critic in &mut self.critics {
            loss += critic
                .optimiser
                .descend(&candle_nn::loss::mse(&critic.network.forward(&input)?, &target)?, progress)?;
        }

        self.updates += 1;
        if self.algorithm != Algorithm::Td3 || self.updates.is_multiple_of(2) {
            self.improve_actor(&batch.states, progress, rng)?;
            for trained in self.critics.iter().chain([&self.actor]) {
                trained.target.approach(&trained.network, TAU)?;
            }
        }
        Ok(loss / self.critics.len() as f32)
    }

    /// The actor up to its tanh; for SAC, its mean.
    pub(super) fn actor(&self) -> Result<Vec<Layer>> {
        let mut layers = self.actor.network.layers()?;
        layers.last_mut().into_iter().for_each(|last| last.keep_outputs(&Vec::from_iter(0..self.actions)));
        Ok(layers)
    }

    fn next_value(&self, nexts: &Tensor, rng: &mut StdRng) -> Result<Tensor> {
        let value = |actions: &Tensor| self.least_value(nexts, actions, |critic| &critic.target);
        match self.algorithm {
            Algorithm::Td3 => value(&perturb(&self.actor.target.frozen(nexts)?.tanh()?, SMOOTHING, rng)?),
            Algorithm::Ddpg => value(&self.actor.target.frozen(nexts)?.tanh()?),
            Algorithm::Sac => {
                let (actions, log_density) = sample_squashed(&self.actor.network.frozen(nexts)?, rng)?;
                Ok((value(&actions)? - (log_density * self.log_temperature.exp())?)?)
            }
        }
    }

    fn improve_actor(&mut self, states: &Tensor, progress: f64, rng: &mut StdRng) -> Result<()> {
        let output = self.actor.network.forward(states)?;
        let cost = if self.algorithm == Algorithm::Sac {
            let (actions, log_density) = sample_squashed(&output, rng)?;
            let shortfall =
                log_density.mean_all()?.to_scalar::<f32>()? + TARGET_ENTROPY * self.actions as f32;
            self.log_temperature += 0.003 * f64::from(shortfall.clamp(-1.0, 1.0));
            ((log_density * self.log_temperature.exp())?
                - self.least_value(states, &actions, |critic| &critic.network)?)?
        } else {
            ((output.sqr()?.sum_keepdim(1)? * SATURATION_PENALTY)?
                - self.critics[0].network.frozen(&critic_input(states, &output.tanh()?)?)?)?
        };
        self.actor.optimiser.descend(&cost.mean_all()?, progress).map(drop)
    }

    /// The lower of the twins' estimates, which curbs overestimation.
    fn least_value(&self, states: &Tensor, actions: &Tensor, pick: fn(&Trained) -> &Mlp) -> Result<Tensor> {
        let input = critic_input(states, actions)?;
        let first = pick(&self.critics[0]).frozen(&input)?;
        self.critics[1..]
            .iter()
            .try_fold(first, |least, critic| Ok(least.minimum(&pick(critic).frozen(&input)?)?))
    }
}

/// Stretches the action, so that a young critic can already bend across the range that is explored.
fn critic_input(states: &Tensor, actions: &Tensor) -> Result<Tensor> {
    Ok(Tensor::cat(&[states, &(actions * 3.0)?], 1)?)
}

fn normal_like(other: &Tensor, rng: &mut StdRng) -> Result<Tensor> {
    matrix(rng.sample_iter(StandardNormal).take(other.elem_count()).collect(), other.dim(1)?)
}

/// Adds truncated Gaussian noise.
fn perturb(actions: &Tensor, (deviation, cut): (f32, f32), rng: &mut StdRng) -> Result<Tensor> {
    let noise = (normal_like(actions, rng)? * f64::from(deviation))?.clamp(-cut, cut)?;
    Ok((actions + noise)?.clamp(-1_f32, 1_f32)?)
}

/// Actions from a tanh-squashed Gaussian, given columns of means and log deviations, and their log density.
fn sample_squashed(output: &Tensor, rng: &mut StdRng) -> Result<(Tensor, Tensor)> {
    let width = output.dim(1)? / 2;
    let mean = output.narrow(1, 0, width)?;
    let log_deviation = output.narrow(1, width, width)?.clamp(-5_f32, 1_f32)?;
    let noise = normal_like(&mean, rng)?;
    let actions = (mean + (log_deviation.exp()? * &noise)?)?.tanh()?;
    let gaussian = (noise.sqr()?.affine(-0.5, -0.5 * std::f64::consts::TAU.ln())? - log_deviation)?;
    let log_density = (gaussian - actions.sqr()?.affine(-1.0, 1.0 + 1e-6)?.log()?)?;
    Ok((actions, log_density.sum_keepdim(1)?))
}
