//! Trains an actor that plans a window under a budget: spend now, or wait for a safer slot. It is not offered.
//!
//! | item | value |
//! | --- | --- |
//! | state | the threat; the budget that is left, over an even share of it; and the time that is left |
//! | threat | the channel's risk, or three quarters of the last slot's threat if that is more, so that one missed sample ends no attack |
//! | action | ε, and from 0.08 to 2.5 times an even share of the budget |
//! | reward | the paper's, with α 10, β 5 and κ 10. With κ 5, calm slots would cost so much that a part of the budget went unused |
//! | learning | as a policy's, with episodes of a whole window and γ 1. The critics learn the inverse hyperbolic sine of the reward's shortfall from the best at an even pace |
//! | oracle | dynamic programming over 21 threats and 81 levels of budget |

mod oracle;
mod problem;
mod risks;

use alpine_protocol::component::{self, Parts};
use alpine_readings::statistics::interpolate;
use alpine_runtime::{builtin, inference::Vetted};
use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use self::{
    oracle::Oracle,
    problem::{Action, PACES, State},
    risks::FADING,
};
pub use self::{problem::Problem, risks::Risks};
use super::{
    Algorithm, BATCH, EPISODES, EPSILON_RANGE, RANDOM_STEPS,
    agent::Agent,
    replay::{Replay, Transition},
};
use crate::learn::{Activation, Graph, Layer, matrix};

/// The share of the oracle's gain over a fixed ε that a good actor has.
pub const ENOUGH_GAIN: f64 = 0.9;

const REPLAY_CAPACITY: usize = 100_000;
/// The bound on the logarithm of the budget that is left, over an even share of it.
const SURPLUS: f64 = 1.5;
/// The networks see each number of a state as `scale · x + shift`.
const SCALING: [(f32, f32); 3] = [(4.0, -2.0), (2.0, 0.0), (3.0, -1.5)];
/// The most windows that an actor is judged on.
const JUDGED_WINDOWS: usize = 1000;

/// All that determines a training's result, besides its risks.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Recipe {
    /// The problem.
    #[serde(flatten)]
    pub problem: Problem,
    /// The algorithm.
    pub algorithm: Algorithm,
    /// The seed of the weights, the episodes and the batches.
    pub seed: u64,
    /// How many batches to learn from.
    pub updates: usize,
}

/// A trained actor.
pub struct Planner {
    recipe: Recipe,
    /// The model. The shell in `components/actor` says what goes in and comes out.
    pub onnx: Vec<u8>,
}

/// A slot's mean reward on windows that were not learned from.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    /// Under the actor.
    pub actor: f64,
    /// Under the oracle.
    pub oracle: f64,
    /// Under the fixed ε that is best on those very windows.
    pub fixed: f64,
}

/// One window under way.
struct Episode {
    threats: Vec<f64>,
    state: State,
}

impl Recipe {
    /// Trains an actor, asking `go_on` after each update.
    pub fn train(self, risks: &Risks, mut go_on: impl FnMut() -> bool) -> Result<Planner> {
        let Self { problem, algorithm, seed, updates } = self;
        problem.validate()?;
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut agent = Agent::new(algorithm, (3, 2), 1.0, rng)?;
        let mut replay = Replay::<3, 2>::new(REPLAY_CAPACITY);
        let mut episodes: Vec<_> = (0..EPISODES).map(|_| Episode::new(&problem, risks, rng)).collect();
        let shape = shaping(&problem);
        for step in 0..RANDOM_STEPS + updates {
            let states: Vec<_> = episodes.iter().map(|episode| scaled(&problem, episode.state)).collect();
            let actions = match step {
                0..RANDOM_STEPS => (0..2 * EPISODES).map(|_| rng.random_range(-1.0..=1.0)).collect(),
                _ => agent.explore(&matrix(states.concat(), 3)?, rng)?,
            };
            for ((episode, state), &action) in episodes.iter_mut().zip(states).zip(actions.as_chunks().0) {
                let [epsilon, pace] = [0, 1].map(|place| {
                    let (slope, intercept) = lines(&problem)[place];
                    f64::from(slope * action[place] + intercept).exp()
                });
                let (reward, left) = problem.step(episode.state, Action { epsilon, pace });
                let (reward, next) = (shape(episode.state.threat, reward), episode.next(left));
                replay.push(Transition {
                    state,
                    action,
                    reward,
                    next: next.map(|next| scaled(&problem, next)),
                });
                match next {
                    Some(next) => episode.state = next,
                    None => *episode = Episode::new(&problem, risks, rng),
                }
            }
            if let Some(update) = step.checked_sub(RANDOM_STEPS) {
                agent.update(&replay.sample(BATCH, rng)?, update as f64 / updates as f64, rng)?;
                ensure!(go_on(), "the training was interrupted");
            }
        }

        let mut layers = agent.actor()?;
        layers[0].absorb_input_scaling(SCALING);
        let [(a, b), (c, d)] = lines(&problem);
        let to_logarithms = Layer {
            weights: vec![vec![a, 0.0], vec![0.0, c]],
            bias: vec![b, d],
            activation: Activation::Linear,
        };
        let graph =
            Graph::new("planner", 3).layers(&layers).unary("Tanh").layers(&[to_logarithms]).unary("Exp");
        Ok(Planner { recipe: self, onnx: graph.finish() })
    }
}

impl Planner {
    /// As a policy component. Where it cannot plan, and as a cap when a report is made, that answers as the default
    /// policy does, stretched to its range of ε.
    pub fn pack(&self) -> Result<Vec<u8>> {
        let Problem { preference, epsilons: (low, high), .. } = self.recipe.problem;
        let default = Parts::parse(builtin::POLICIES[0].bytes)?;
        let scale = (high - low) / (EPSILON_RANGE.1 - EPSILON_RANGE.0);
        let assets: [(&str, &[u8]); 6] = [
            ("actor.onnx", default.assets.get("actor.onnx").context("the default policy has no actor")?),
            ("rescale", &component::pair_asset(scale, low - scale * EPSILON_RANGE.0)),
            ("planner.onnx", &self.onnx),
            ("planner", &component::pair_asset(FADING, SURPLUS)),
            ("preference", &component::pair_asset(preference.alpha, preference.beta)),
            ("recipe.json", &serde_json::to_vec(&self.recipe)?),
        ];
        Ok(component::pack(builtin::ACTOR_SHELL.bytes, assets)?)
    }

    /// Compares the exported model with an oracle that has `learned` from the same risks, on those that are `held_out`.
    pub fn judge(&self, learned: &Risks, held_out: &Risks) -> Result<Verdict> {
        let problem = &self.recipe.problem;
        let mut windows = held_out.windows(problem.slots);
        windows.truncate(JUDGED_WINDOWS);
        let oracle = Oracle::new(*problem, &learned.windows(problem.slots));
        let mut model = Vetted::new(&self.onnx)?.load()?;
        let act = |state| {
            let output = model.run(observe(problem, state).into())?;
            Ok(Action { epsilon: output[0].into(), pace: output[1].into() })
        };
        Ok(Verdict {
            actor: problem.value(&windows, act)?,
            oracle: problem.value(&windows, |state| Ok(oracle.best(state).1))?,
            fixed: oracle::best_fixed(problem, &windows),
        })
    }
}

impl Problem {
    /// The one that a policy component was trained for, if it is a planner of this trainer's.
    pub fn of_component(bytes: &[u8]) -> Option<Self> {
        Self::deserialize(&mut serde_json::Deserializer::from_slice(
            Parts::parse(bytes).ok()?.assets.get("recipe.json")?,
        ))
        .ok()
    }
}

impl Verdict {
    /// Whether the actor has [`ENOUGH_GAIN`], or where there is none to have, loses at most a tenth.
    pub fn is_good(&self) -> bool {
        self.gain().map_or(self.actor >= self.oracle - (1.0 - ENOUGH_GAIN) * self.oracle.abs(), |gain| {
            gain >= ENOUGH_GAIN
        })
    }

    /// The actor's share of what the oracle gains over the fixed ε; none where that gains next to nothing.
    pub fn gain(&self) -> Option<f64> {
        let possible = self.oracle - self.fixed;
        (possible > 0.01 * self.fixed.abs()).then(|| (self.actor - self.fixed) / possible)
    }
}

impl Episode {
    /// A third begin in mid-window with any budget left, so that the actor knows states that it does not get into itself.
    fn new(problem: &Problem, risks: &Risks, rng: &mut StdRng) -> Self {
        let threats = risks.any_window(problem.slots, rng);
        let (slot, surplus) = if rng.random_bool(1.0 / 3.0) {
            (rng.random_range(0..problem.slots), rng.random_range(-1.0..SURPLUS))
        } else {
            (0, 0.0)
        };
        let share = f64::from(problem.slots - slot) / f64::from(problem.slots) * f64::exp(surplus);
        let state = State {
            threat: threats[slot as usize],
            left: problem.budget * share.min(1.0),
            following: problem.slots - 1 - slot,
        };
        Self { threats, state }
    }

    fn next(&self, left: f64) -> Option<State> {
        let following = self.state.following.checked_sub(1)?;
        Some(State { threat: self.threats[self.threats.len() - 1 - following as usize], left, following })
    }
}

/// What the model is given.
fn observe(problem: &Problem, State { threat, left, following }: State) -> [f32; 3] {
    let (slots, following) = (f64::from(problem.slots), f64::from(following));
    let surplus = (left.max(0.0) / problem.budget * slots / (following + 1.0)).ln().clamp(-SURPLUS, SURPLUS);
    [threat, surplus, following / slots].map(|number| number as f32)
}

fn scaled(problem: &Problem, state: State) -> [f32; 3] {
    let numbers = observe(problem, state);
    [0, 1, 2].map(|place| SCALING[place].0 * numbers[place] + SCALING[place].1)
}

/// The slopes and intercepts that turn an action's numbers into the logarithms of ε and of the pace.
fn lines(problem: &Problem) -> [(f32, f32); 2] {
    [problem.epsilons, PACES]
        .map(|(low, high)| (((high / low).ln() / 2.0) as f32, ((high * low).ln() / 2.0) as f32))
}

/// What the critics learn from in place of a reward: how far it falls short of the best at an even pace or less. No
/// action changes that baseline, and without it the luck of a window would drown what an action does. Large shortfalls
/// count by their logarithm, so that the first random actions do not set the critics' scale.
fn shaping(problem: &Problem) -> impl Fn(f64, f64) -> f32 {
    let reward = |threat, Action { epsilon, pace }| {
        problem.reward(threat, epsilon, pace.min(1.0) * problem.budget / epsilon)
    };
    let best = |step| {
        problem.grid(8, 40).map(|action| reward(f64::from(step) / 100.0, action)).fold(f64::MIN, f64::max)
    };
    let baselines: Vec<f64> = (0..=100).map(best).collect();
    let unit = 2.0 * problem.preference.beta / (problem.budget * problem.epsilons.1.min(problem.budget));
    move |threat, reward| ((reward - interpolate(&baselines, threat)) / unit).asinh() as f32
}
