//! The decision problem under a budget: in each slot of a window, with what chance to report, and at which ε.
//!
//! A slot's reward is the paper's, on average over whether it is reported. Let r be its chance, over the chance that one
//! report a window would give it. The privacy that a report costs is lost r times as often. Its error counts 1/r times,
//! since an unbiased estimate weighs it by the inverse of its chance. At r = 1 this is equations 5 and 6.

use alpine_privacy::internal::Floor;
use alpine_protocol::Preference;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::policy::mdp::{DELTA, EPSILON_RANGE, G0, RHO, S0};

/// Twice as steep as for single reports: a calm slot must cost next to nothing, or the budget goes unused.
const KAPPA: f64 = 10.0;
/// The least and the most that a slot spends, as shares of an even part of the budget.
pub(super) const PACES: (f64, f64) = (0.08, 2.5);
const MAX_SLOTS: u32 = 288;

/// The problem for one preference and one budget.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Problem {
    /// The reward's α and β.
    pub preference: Preference,
    /// The ε for a window.
    pub budget: f64,
    /// The slots in a window.
    pub slots: u32,
    /// The least and the most ε for a report.
    pub epsilons: (f64, f64),
}

/// What a slot begins with.
#[derive(Debug, Clone, Copy)]
pub(super) struct State {
    pub threat: f64,
    /// The ε that is left, on average over the draws.
    pub left: f64,
    /// The slots after this one.
    pub following: u32,
}

/// An ε for a report, and how much to spend as a share of an even part of the budget.
#[derive(Debug, Clone, Copy)]
pub(super) struct Action {
    pub epsilon: f64,
    pub pace: f64,
}

impl Problem {
    /// With a slot for each hour of a day, at ε 4.
    pub fn new(preference: Preference) -> Self {
        Self { preference, budget: 4.0, slots: 24, epsilons: EPSILON_RANGE }
    }

    /// Refuses what cannot be trained for.
    pub fn validate(&self) -> Result<()> {
        let (low, high) = self.epsilons;
        ensure!(0.05 <= low && low < high && high <= 10.0, "the range of ε must rise, within 0.05 to 10");
        ensure!(
            low <= self.budget && self.budget <= 100.0,
            "the budget must be from the least ε, {low}, to 100"
        );
        ensure!((2..=MAX_SLOTS).contains(&self.slots), "a window must have 2 to {MAX_SLOTS} slots");
        Ok(())
    }

    /// A slot's reward, and the ε that is then left. The host's limits apply, with its default floor.
    pub(super) fn step(&self, State { threat, left, following }: State, action: Action) -> (f64, f64) {
        let (slots, floor) = (f64::from(self.slots), Floor::default().get());
        let epsilon = action.epsilon.min(self.budget);
        let free = left - floor * self.budget * f64::from(following) / slots;
        let reports = (action.pace * self.budget / epsilon).min(free / epsilon * slots).min(slots).max(floor);
        (self.reward(threat, epsilon, reports), left - reports * epsilon / slots)
    }

    /// `reports` is r. The energy is left out, since it is the same for every action.
    pub(super) fn reward(&self, threat: f64, epsilon: f64, reports: f64) -> f64 {
        // No report is ε 0, so the share of ε that is left unspent is measured from there.
        let exposure = 1.0 - (1.0 - epsilon / self.epsilons.1).max(0.0).powf(DELTA);
        let privacy_gain = (1.0 - reports * exposure) / (1.0 + (-KAPPA * (threat - S0)).exp());
        let utility_loss = (1.0 - RHO * threat) * (G0 / epsilon).powi(2) / reports;
        self.preference.alpha * privacy_gain - self.preference.beta * utility_loss
    }

    /// Actions on a grid, with so many steps for each of their two numbers.
    pub(super) fn grid(&self, epsilons: u32, paces: u32) -> impl Iterator<Item = Action> + Clone + use<> {
        let spread = |(low, high): (f64, f64), steps| {
            (0..=steps).map(move |step| low * (high / low).powf(f64::from(step) / f64::from(steps)))
        };
        let useful = (self.epsilons.0, self.epsilons.1.min(self.budget));
        spread(useful, epsilons)
            .flat_map(move |epsilon| spread(PACES, paces).map(move |pace| Action { epsilon, pace }))
    }

    /// The mean reward of a slot, over these windows of threats.
    pub(super) fn value(
        &self,
        windows: &[Vec<f64>],
        mut policy: impl FnMut(State) -> Result<Action>,
    ) -> Result<f64> {
        let mut total = 0.0;
        for threats in windows {
            let mut left = self.budget;
            for (&threat, following) in threats.iter().zip((0..self.slots).rev()) {
                let state = State { threat, left, following };
                let (reward, rest) = self.step(state, policy(state)?);
                (total, left) = (total + reward, rest);
            }
        }
        Ok(total / (windows.len() as f64 * f64::from(self.slots)))
    }
}
