//! Experience replay.

use std::collections::VecDeque;

use anyhow::Result;
use candle_core::Tensor;
use rand::Rng;

use crate::learn::matrix;

/// One step of an episode, in the networks' units. A state has `S` numbers, and an action `A`.
#[derive(Clone, Copy)]
pub(super) struct Transition<const S: usize, const A: usize> {
    pub state: [f32; S],
    pub action: [f32; A],
    pub reward: f32,
    /// None after an episode's last step.
    pub next: Option<[f32; S]>,
}

/// Transitions, as a matrix for each part.
pub(super) struct Batch {
    pub states: Tensor,
    pub actions: Tensor,
    pub rewards: Tensor,
    pub nexts: Tensor,
    /// 1 where there is a next state, and else 0.
    pub goes_on: Tensor,
}

/// The most recent transitions.
pub(super) struct Replay<const S: usize, const A: usize> {
    transitions: VecDeque<Transition<S, A>>,
    capacity: usize,
}

impl<const S: usize, const A: usize> Replay<S, A> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { transitions: VecDeque::new(), capacity }
    }

    pub(super) fn push(&mut self, transition: Transition<S, A>) {
        if self.transitions.len() == self.capacity {
            self.transitions.pop_front();
        }
        self.transitions.push_back(transition);
    }

    /// The mean and the standard deviation of the rewards.
    pub(super) fn reward_spread(&self) -> (f64, f64) {
        alpine_readings::statistics::mean_and_deviation(
            self.transitions.iter().map(|transition| f64::from(transition.reward)),
        )
    }

    pub(super) fn sample(&self, size: usize, rng: &mut impl Rng) -> Result<Batch> {
        let chosen: Vec<_> =
            (0..size).map(|_| self.transitions[rng.random_range(0..self.transitions.len())]).collect();
        Ok(Batch {
            states: matrix(chosen.iter().flat_map(|t| t.state).collect(), S)?,
            actions: matrix(chosen.iter().flat_map(|t| t.action).collect(), A)?,
            rewards: matrix(chosen.iter().map(|t| t.reward).collect(), 1)?,
            nexts: matrix(chosen.iter().flat_map(|t| t.next.unwrap_or(t.state)).collect(), S)?,
            goes_on: matrix(chosen.iter().map(|t| t.next.is_some().into()).collect(), 1)?,
        })
    }
}
