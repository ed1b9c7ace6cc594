//! Experience replay.

use std::collections::VecDeque;

use anyhow::Result;
use candle_core::Tensor;
use rand::Rng;

use crate::learn::matrix;

/// One step of an episode, in the networks' units.
#[derive(Clone, Copy)]
pub(super) struct Transition {
    pub state: f32,
    pub action: f32,
    pub reward: f32,
    pub next: f32,
}

/// Transitions, as a column for each part.
pub(super) struct Batch {
    pub states: Tensor,
    pub actions: Tensor,
    pub rewards: Tensor,
    pub nexts: Tensor,
}

/// The most recent transitions.
pub(super) struct Replay {
    transitions: VecDeque<Transition>,
    capacity: usize,
}

impl Replay {
    pub(super) fn new(capacity: usize) -> Self {
        Self { transitions: VecDeque::new(), capacity }
    }

    pub(super) fn push(&mut self, transition: Transition) {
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
        let chosen: Vec<Transition> =
            (0..size).map(|_| self.transitions[rng.random_range(0..self.transitions.len())]).collect();
        let column = |part: fn(&Transition) -> f32| matrix(chosen.iter().map(part).collect(), 1);
        Ok(Batch {
            states: column(|t| t.state)?,
            actions: column(|t| t.action)?,
            rewards: column(|t| t.reward)?,
            nexts: column(|t| t.next)?,
        })
    }
}
