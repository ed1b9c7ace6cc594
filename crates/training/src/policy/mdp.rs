//! The paper's decision problem: the state is the risk, and the action is ε.

use alpine_protocol::Preference;
use rand::Rng;
use rand_distr::StandardNormal;
use serde::Serialize;

/// The least and the most ε that an actor proposes.
pub const EPSILON_RANGE: (f64, f64) = (1.0, 5.0);
/// The paper's measurement of a Raspberry Pi 5 that runs ALPINE.
pub const DEFAULT_POWER_WATTS: f64 = 5.45;
/// The standard deviation of the risk's drift in one step.
pub(super) const DRIFT: f64 = 0.03;

const KAPPA: f64 = 5.0;
pub(super) const S0: f64 = 0.7;
pub(super) const DELTA: f64 = 0.7;
pub(super) const RHO: f64 = 0.5;
pub(super) const G0: f64 = 1.0;
const LAMBDA_ENERGY: f64 = 0.1;

/// How risk moves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Dynamics {
    /// Risk drifts, whatever ε is
    Drifting,
    /// The authors' earlier model, in which a small ε raises the risk
    Coupled,
}

/// The problem for one preference.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Mdp {
    /// The reward's α and β.
    pub preference: Preference,
    /// How risk moves.
    pub dynamics: Dynamics,
    /// The discount.
    pub gamma: f64,
    /// The terminal's power. It does not depend on ε, so it shifts the reward but not the optimum.
    pub power_watts: f64,
}

impl Mdp {
    /// The default problem. Under drifting risk γ does not move the optimum, and a small one makes
    /// the critics' job easier.
    pub fn new(preference: Preference, dynamics: Dynamics) -> Self {
        let gamma = if dynamics == Dynamics::Drifting { 0.1 } else { 0.9 };
        Self { preference, dynamics, gamma, power_watts: DEFAULT_POWER_WATTS }
    }

    /// Equations 5 and 6.
    pub fn reward(&self, risk: f64, epsilon: f64) -> f64 {
        let privacy_gain = thrift(epsilon).powf(DELTA) / (1.0 + (-KAPPA * (risk - S0)).exp());
        let utility_loss = (1.0 - RHO * risk) * (G0 / epsilon).powi(2);
        self.preference.alpha * privacy_gain
            - self.preference.beta * utility_loss
            - LAMBDA_ENERGY * self.power_watts
    }

    /// Where the risk goes before noise.
    pub fn expected_next(&self, risk: f64, epsilon: f64) -> f64 {
        let gap = thrift(epsilon) - risk;
        match self.dynamics {
            Dynamics::Drifting => risk,
            Dynamics::Coupled => risk + 0.2 * gap * gap.abs(),
        }
    }

    /// A sample of the next risk.
    pub fn next(&self, risk: f64, epsilon: f64, rng: &mut impl Rng) -> f64 {
        (self.expected_next(risk, epsilon) + DRIFT * rng.sample::<f64, _>(StandardNormal)).clamp(0.0, 1.0)
    }
}

/// The share of the range of ε that is left unspent.
fn thrift(epsilon: f64) -> f64 {
    let (min, max) = EPSILON_RANGE;
    ((max - epsilon) / (max - min)).max(0.0)
}
