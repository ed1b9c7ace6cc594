//! Trains the actor that turns risk into ε, from rewards alone.
//!
//! | item | value |
//! | --- | --- |
//! | reward | κ 5, s₀ 0.7, δ 0.7, ρ 0.5, g₀ 1, ε from 1 to 5, as in the authors' earlier code |
//! | energy | λ 0.1 times 5.45 W, or times a power sensor's reading; it does not move the optimum |
//! | networks | actor 1-32-32-1 with ReLU; twin critics 2-32-32-1 with SiLU; actions linear in log ε |
//! | learning | 20,000 updates of 64, τ 0.02, Adam on a cosine schedule, the last 20,000 transitions |
//! | episodes | 16 at a time, 25 steps each |
//! | γ | 0.1 where risk drifts: it does not move the optimum, and a small one eases the critics' job. Else 0.9 |

mod agent;
mod mdp;
pub mod oracle;
mod replay;
#[doc(hidden)]
pub mod window;

pub use agent::Algorithm;
use alpine_protocol::component;
use alpine_runtime::{builtin, inference::Vetted};
use anyhow::Result;
pub use mdp::{DEFAULT_POWER_WATTS, Dynamics, EPSILON_RANGE, Mdp};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::Serialize;

use self::{
    agent::Agent,
    replay::{Replay, Transition},
};
use crate::learn::{Graph, matrix};

/// How far from the oracle, in ε, a good actor may be at any risk.
pub const TOLERANCE: f64 = 0.15;
/// How many updates a training makes by default.
pub const DEFAULT_UPDATES: usize = 20_000;

/// Episodes that run side by side, each taking one step for each update.
const EPISODES: usize = 16;
const EPISODE_STEPS: usize = 25;
const RANDOM_STEPS: usize = 200;
/// Small, so that the critics end up fitting the rewards near the actor's choices, and only those.
const REPLAY_CAPACITY: usize = 20_000;
const BATCH: usize = 64;
const LOSS_POINTS: usize = 100;
/// The networks see a risk as `scale · risk + shift`.
const STATE_SCALING: (f32, f32) = (4.0, -2.0);

/// Everything that determines a training's result.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Recipe {
    /// The problem.
    #[serde(flatten)]
    pub mdp: Mdp,
    /// The algorithm.
    pub algorithm: Algorithm,
    /// The seed of the weights, the episodes and the batches.
    pub seed: u64,
    /// How many batches to learn from.
    pub updates: usize,
}

/// A trained actor.
pub struct Actor {
    /// How it was trained.
    pub recipe: Recipe,
    /// The model: one risk in, one ε out.
    pub onnx: Vec<u8>,
    /// The critics' mean loss over each hundredth of the training.
    pub losses: Vec<f64>,
}

/// How an actor compares with the oracle, as tract evaluates it.
pub struct Verdict {
    /// The actor's ε at each of [`oracle::risks`].
    pub curve: Vec<f64>,
    /// The oracle's.
    pub optimum: Vec<f64>,
    /// The largest difference.
    pub error: f64,
}

impl Recipe {
    /// TD3 with the default settings.
    pub fn new(mdp: Mdp, seed: u64) -> Self {
        Self { mdp, algorithm: Algorithm::Td3, seed, updates: DEFAULT_UPDATES }
    }

    /// Trains an actor, asking `go_on` after each update.
    pub fn train(self, mut go_on: impl FnMut() -> bool) -> Result<Actor> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let mut agent = Agent::new(self.algorithm, (1, 1), self.mdp.gamma, &mut rng)?;
        let mut replay = Replay::new(REPLAY_CAPACITY);
        let mut episodes = Episodes { mdp: self.mdp, risks: [0.0; EPISODES], steps: 0 };
        for _ in 0..RANDOM_STEPS {
            episodes.step(&mut replay, &mut rng, |_, rng| {
                Ok((0..EPISODES).map(|_| rng.random_range(-1.0..=1.0)).collect())
            })?;
        }
        // Standardised rewards make one set of learning rates serve every α and β.
        let (mean, deviation) = replay.reward_spread();

        let mut losses = vec![0.0; LOSS_POINTS];
        for update in 0..self.updates {
            episodes
                .step(&mut replay, &mut rng, |states, rng| agent.explore(&matrix(states.into(), 1)?, rng))?;
            let mut batch = replay.sample(BATCH, &mut rng)?;
            batch.rewards = batch.rewards.affine(1.0 / deviation, -mean / deviation)?;
            let loss = agent.update(&batch, update as f64 / self.updates as f64, &mut rng)?;
            losses[update * LOSS_POINTS / self.updates] +=
                f64::from(loss) * LOSS_POINTS as f64 / self.updates as f64;
            anyhow::ensure!(go_on(), "the training was interrupted");
        }

        let mut layers = agent.actor()?;
        layers[0].absorb_input_scaling([STATE_SCALING]);
        let (slope, intercept) = log_epsilon_line();
        let graph = Graph::new("actor", 1)
            .layers(&layers)
            .unary("Tanh")
            .scalar("Mul", slope as f32)
            .scalar("Add", intercept as f32);
        Ok(Actor { recipe: self, onnx: graph.unary("Exp").finish(), losses })
    }
}

impl Actor {
    /// The actor as a policy component, which also records its recipe.
    pub fn pack(&self) -> Result<Vec<u8>> {
        let weights = self.recipe.mdp.preference;
        let preference = component::pair_asset(weights.alpha, weights.beta);
        let recipe = serde_json::to_vec(&self.recipe)?;
        Ok(component::pack(
            builtin::ACTOR_SHELL.bytes,
            [("actor.onnx", &self.onnx[..]), ("preference", &preference), ("recipe.json", &recipe)],
        )?)
    }

    /// Compares the exported model with the oracle.
    pub fn judge(&self) -> Result<Verdict> {
        let mut model = Vetted::new(&self.onnx)?.load_in_tract()?;
        let curve: Vec<f64> =
            oracle::risks().map(|risk| Ok(model.run(vec![risk as f32])?[0].into())).collect::<Result<_>>()?;
        let optimum = oracle::optimum(&self.recipe.mdp);
        let error =
            curve.iter().zip(&optimum).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(f64::NAN);
        Ok(Verdict { curve, optimum, error })
    }
}

/// Actions are linear in log ε, which evens out the steep 1/ε² of the utility loss.
fn log_epsilon_line() -> (f64, f64) {
    let low = EPSILON_RANGE.0.ln();
    let high = EPSILON_RANGE.1.ln();
    ((high - low) / 2.0, (high + low) / 2.0)
}

struct Episodes {
    mdp: Mdp,
    risks: [f64; EPISODES],
    steps: usize,
}

impl Episodes {
    fn step(
        &mut self,
        replay: &mut Replay<1, 1>,
        rng: &mut StdRng,
        act: impl FnOnce(&[f32], &mut StdRng) -> Result<Vec<f32>>,
    ) -> Result<()> {
        if self.steps.is_multiple_of(EPISODE_STEPS) {
            // Reaching past the ends gives them their share of the starts.
            self.risks = self.risks.map(|_| rng.random_range(-0.1..1.1_f64).clamp(0.0, 1.0));
        }
        self.steps += 1;
        let observe = |risk: f64| STATE_SCALING.0 * risk as f32 + STATE_SCALING.1;
        let (actions, (slope, intercept)) = (act(&self.risks.map(observe), rng)?, log_epsilon_line());
        for (risk, action) in self.risks.iter_mut().zip(actions) {
            let epsilon = (slope * f64::from(action) + intercept).exp();
            let next = self.mdp.next(*risk, epsilon, rng);
            replay.push(Transition {
                state: [observe(*risk)],
                action: [action],
                reward: self.mdp.reward(*risk, epsilon) as f32,
                next: Some([observe(next)]),
            });
            *risk = next;
        }
        Ok(())
    }
}
