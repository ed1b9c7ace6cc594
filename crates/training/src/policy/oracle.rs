//! The optimal policy, computed from the model. It judges actors; no trainer sees it.

use alpine_readings::statistics::interpolate;

use super::mdp::{DRIFT, Dynamics, EPSILON_RANGE, Mdp};

/// How many evenly spaced risks a policy is judged at.
pub const RISKS: usize = 101;
const ACTIONS: usize = 401;

/// The risks that a policy is judged at.
pub fn risks() -> impl Iterator<Item = f64> + Clone {
    (0..RISKS).map(|i| i as f64 / (RISKS - 1) as f64)
}

/// The best ε at each of [`risks`].
pub fn optimum(mdp: &Mdp) -> Vec<f64> {
    match mdp.dynamics {
        Dynamics::Drifting => risks().map(|risk| lemma_1(mdp, risk)).collect(),
        Dynamics::Coupled => value_iteration(mdp),
    }
}

/// The reward is strictly concave in ε, so ternary search finds its maximum.
fn lemma_1(mdp: &Mdp, risk: f64) -> f64 {
    let (mut low, mut high) = EPSILON_RANGE;
    while high - low > 1e-7 {
        let left = low + (high - low) / 3.0;
        let right = high - (high - low) / 3.0;
        if mdp.reward(risk, left) < mdp.reward(risk, right) { low = left } else { high = right }
    }
    low
}

fn value_iteration(mdp: &Mdp) -> Vec<f64> {
    let (min, max) = EPSILON_RANGE;
    let actions = (0..ACTIONS).map(|i| min + (max - min) * i as f64 / (ACTIONS - 1) as f64);
    let outcomes = |risk| {
        actions.clone().map(|e| (e, mdp.reward(risk, e), mdp.expected_next(risk, e))).collect::<Vec<_>>()
    };
    let outcomes: Vec<_> = risks().map(outcomes).collect();
    let mut values = vec![0.0; RISKS];
    let mut policy = vec![min; RISKS];
    for _ in 0..(1e-6_f64.ln() / mdp.gamma.ln()).ceil().max(1.0) as usize {
        let blurred: Vec<f64> = risks().map(|risk| after_drift(&values, risk)).collect();
        for (state, outcomes) in outcomes.iter().enumerate() {
            let returns = outcomes
                .iter()
                .map(|&(epsilon, reward, next)| (reward + mdp.gamma * interpolate(&blurred, next), epsilon));
            (values[state], policy[state]) =
                returns.fold((f64::MIN, min), |best, next| if next.0 > best.0 { next } else { best });
        }
    }
    policy
}

/// The expected value once noise is added to `risk`.
fn after_drift(values: &[f64], risk: f64) -> f64 {
    let points = (-16..=16).map(|i| f64::from(i) / 4.0).map(|z| (z, (-z * z / 2.0).exp()));
    points.clone().map(|(z, weight)| weight * interpolate(values, risk + DRIFT * z)).sum::<f64>()
        / points.map(|(_, w)| w).sum::<f64>()
}

#[cfg(test)]
mod tests {
    use alpine_protocol::Preference;

    use super::*;

    #[test]
    fn lemma_1_gives_the_known_budgets() {
        for (alpha, beta, known) in
            [(5.0, 20.0, [4.999, 4.938, 4.255, 3.383, 2.852]), (40.0, 5.0, [3.344, 2.270, 1.562, 1.162, 1.0])]
        {
            let curve = optimum(&Mdp::new(Preference { alpha, beta }, Dynamics::Drifting));
            assert!(
                curve.iter().step_by(25).zip(known).all(|(found, known)| (found - known).abs() < 1e-3),
                "{curve:?}"
            );
        }
    }

    #[test]
    fn value_iteration_agrees_with_lemma_1_when_risk_only_drifts() {
        let mdp = Mdp::new(Preference { alpha: 10.0, beta: 10.0 }, Dynamics::Drifting);
        assert!(value_iteration(&mdp).iter().zip(optimum(&mdp)).all(|(a, b)| (a - b).abs() <= 0.01));
    }

    #[test]
    fn coupled_risk_pays_for_a_small_budget() {
        let mdp = Mdp { gamma: 0.99, ..Mdp::new(Preference { alpha: 20.0, beta: 5.0 }, Dynamics::Coupled) };
        let curve = optimum(&mdp);
        // From a separate value iteration in NumPy.
        for (percent, known) in [(0, 1.03), (25, 1.0), (50, 1.0), (75, 1.0), (94, 1.24), (100, 1.16)] {
            assert!((curve[percent] - known).abs() < 0.015, "{curve:?}");
        }
    }
}
