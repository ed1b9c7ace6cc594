//! What a planning actor is judged by: dynamic programming on a grid, and the best fixed ε. No trainer sees either.

use alpine_readings::statistics::interpolate;

use super::problem::{Action, Problem, State};

/// The grid's steps: of the threat, of the budget that is left, and of an action's two numbers.
const THREATS: usize = 20;
const LEFTS: usize = 80;
const ACTIONS: (u32, u32) = (8, 40);

pub(super) struct Oracle {
    problem: Problem,
    actions: Vec<Action>,
    /// By the slots that follow, the present threat and the budget that is left: what those slots are worth.
    futures: Vec<Vec<Vec<f64>>>,
}

impl Oracle {
    /// Takes the threat for a Markov chain, whose steps are counted in these windows.
    pub(super) fn new(problem: Problem, windows: &[Vec<f64>]) -> Self {
        // A threat that was never seen is taken to stay.
        let mut steps: Vec<Vec<f64>> =
            (0..=THREATS).map(|from| (0..=THREATS).map(|to| f64::from(from == to)).collect()).collect();
        windows
            .iter()
            .flat_map(|threats| threats.windows(2))
            .for_each(|pair| steps[level(pair[0])][level(pair[1])] += 1.0);
        let actions = problem.grid(ACTIONS.0, ACTIONS.1).collect();
        let mut oracle = Self { problem, actions, futures: vec![vec![vec![0.0; LEFTS + 1]; THREATS + 1]] };
        for following in 0..problem.slots - 1 {
            let value = |threat: usize, left: usize| {
                let left = problem.budget * left as f64 / LEFTS as f64;
                oracle.best(State { threat: threat as f64 / THREATS as f64, left, following }).0
            };
            let values: Vec<Vec<f64>> =
                (0..=THREATS).map(|threat| (0..=LEFTS).map(|left| value(threat, left)).collect()).collect();
            let expected = |counts: &Vec<f64>| {
                let all: f64 = counts.iter().sum();
                (0..=LEFTS)
                    .map(|left| {
                        counts.iter().zip(&values).map(|(count, values)| count / all * values[left]).sum()
                    })
                    .collect()
            };
            oracle.futures.push(steps.iter().map(expected).collect());
        }
        oracle
    }

    /// The best action, and what the rest of the window is worth with it.
    pub(super) fn best(&self, state: State) -> (f64, Action) {
        let future = &self.futures[state.following as usize][level(state.threat)];
        let worth = |&action: &Action| {
            let (reward, left) = self.problem.step(state, action);
            (reward + interpolate(future, (left / self.problem.budget).max(0.0)), action)
        };
        self.actions
            .iter()
            .map(worth)
            .fold((f64::MIN, self.actions[0]), |best, next| if next.0 > best.0 { next } else { best })
    }
}

/// The best mean reward on these windows of any fixed ε, with any whole number of reports a window that the budget allows.
pub(super) fn best_fixed(problem: &Problem, windows: &[Vec<f64>]) -> f64 {
    let threats = windows.concat();
    let value = |epsilon, reports| {
        threats.iter().map(|&threat| problem.reward(threat, epsilon, reports)).sum::<f64>()
            / threats.len() as f64
    };
    let (low, high) = (problem.epsilons.0, problem.epsilons.1.min(problem.budget));
    let epsilons = (0..=60).map(|step| low + (high - low) * f64::from(step) / 60.0);
    let counts = |epsilon: f64| {
        (1..=problem.slots)
            .map(f64::from)
            .take_while(move |reports| reports * epsilon <= problem.budget + 1e-9)
    };
    epsilons
        .flat_map(|epsilon| counts(epsilon).map(move |reports| value(epsilon, reports)))
        .fold(f64::MIN, f64::max)
}

fn level(threat: f64) -> usize {
    (threat * THREATS as f64).round() as usize
}
