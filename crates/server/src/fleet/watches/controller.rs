//! Equation 8, and when to retrain. It does no I/O: it is told a measurement and says what to do.

use std::f64::consts::LN_2;

use alpine_protocol::Preference;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::request::Thresholds;

/// Equation 8's bounds on α and on β.
const WEIGHTS: (f64, f64) = (1.0, 64.0);
/// η. A miss of 0.07 doubles a weight.
const RATE: f64 = 10.0;
/// The least that a first step changes log α or log β, and the most that any does.
const STEP: (f64, f64) = (0.15, LN_2);
/// A policy this near, in log(α/β), serves a preference.
pub(crate) const NEAR: f64 = 0.2;
/// How far the weights may run ahead of the nearest policy. Until there is a nearer one, moving them
/// further changes nothing, and would only overshoot later.
const LEAD: f64 = 2.0 * LN_2;
const MAX_REVERSALS: u32 = 4;
const MAX_RETRAININGS: u32 = 4;

/// What the controller remembers.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Controller {
    /// Why the thresholds cannot be met, once that is clear.
    pub conflict: Option<String>,
    /// Measurements with the same miss, and those in a row with none.
    misses: u32,
    #[serde(default)]
    passes: u32,
    missed_privacy: Option<bool>,
    reversals: u32,
    retrainings: u32,
    /// The last weights that met the privacy threshold.
    private: Option<Preference>,
    /// The share of reports at each step of ε when the weights last settled.
    settled: Vec<f64>,
    drifts: u32,
    /// How many more measurements must meet the privacy threshold before a miss is news again.
    #[serde(default)]
    alarmed: u32,
}

/// What was measured, and under which policies.
pub struct Observation<'a> {
    pub privacy: f64,
    pub utility: f64,
    /// The share of reports at each step of ε.
    pub usage: &'a [f64],
    pub preference: Preference,
    pub policies: &'a [Preference],
}

/// What to do, and why.
#[derive(Debug, PartialEq)]
pub enum Decision {
    Prefer(Preference, String),
    Retrain(Preference, String),
    Missed(String),
    Conflict(String),
    Recovered(String),
}

impl Controller {
    pub fn step(&mut self, thresholds: &Thresholds, seen: &Observation<'_>) -> Vec<Decision> {
        let privacy_miss = thresholds.privacy - seen.privacy;
        let utility_miss = thresholds.utility - seen.utility;
        let [privacy, utility] =
            [("privacy", seen.privacy, thresholds.privacy), ("utility", seen.utility, thresholds.utility)]
                .map(|(what, value, threshold)| {
                    format!(
                        "{what} {value:.3} is {} {threshold}",
                        if value < threshold { "below" } else { "at or above" }
                    )
                });

        self.passes = if privacy_miss <= 0.0 && utility_miss <= 0.0 { self.passes + 1 } else { 0 };
        // At the very threshold, passes and misses alternate. That is still one lasting miss.
        if self.misses > 0 && (1..thresholds.patience).contains(&self.passes) {
            return Vec::new();
        } else if self.passes > 0 {
            let recovered = (self.misses > 0 || self.conflict.is_some())
                .then(|| Decision::Recovered(format!("{privacy}, and {utility}")));
            *self = Self {
                private: Some(seen.preference),
                settled: std::mem::take(&mut self.settled),
                drifts: self.drifts,
                ..Self::default()
            };
            return recovered.into_iter().chain(self.watch_drift(thresholds, seen)).collect();
        }
        if self.conflict.is_some() {
            return Vec::new();
        }

        let missed_privacy = privacy_miss > 0.0;
        if self.missed_privacy.replace(missed_privacy).is_some_and(|before| before != missed_privacy) {
            self.reversals += 1;
            self.misses = 0;
        }
        self.misses += 1;
        self.settled.clear();
        if !missed_privacy {
            self.private = Some(seen.preference);
        }
        let (miss, cause) = if missed_privacy { (privacy_miss, &privacy) } else { (utility_miss, &utility) };
        // A miss that persists widens the search, and each reversal narrows it, as in bisection.
        let step =
            (RATE * miss).max(STEP.0 * f64::from(self.misses)).min(STEP.1 / f64::from(1 + self.reversals));
        let gap = |preference: Preference| {
            seen.policies.iter().map(|policy| policy.distance(preference)).fold(f64::INFINITY, f64::min)
        };
        let raised = raise(seen.preference, missed_privacy, step);
        let next =
            if gap(raised) > LEAD && gap(raised) > gap(seen.preference) { seen.preference } else { raised };
        let stuck = next.distance(seen.preference) < 1e-9;
        let persistent = self.misses >= thresholds.patience;

        let hopeless = match () {
            () if persistent && missed_privacy && utility_miss > 0.0 => {
                Some(format!("{privacy}, and {utility} too"))
            }
            () if self.reversals > MAX_REVERSALS => {
                Some(format!("meeting one threshold keeps missing the other; now {cause}"))
            }
            () if persistent && stuck && gap(next) <= NEAR => {
                Some(format!("{cause}, with α and β at their bounds"))
            }
            () if persistent && self.retrainings >= MAX_RETRAININGS => {
                Some(format!("{cause} after {MAX_RETRAININGS} retrainings"))
            }
            () => None,
        };
        if let Some(cause) = hopeless {
            self.conflict = Some(cause.clone());
            let retreat = self
                .private
                .filter(|_| missed_privacy)
                .map(|safe| Decision::Prefer(safe, "privacy comes first".into()));
            return [Decision::Conflict(cause)].into_iter().chain(retreat).collect();
        }

        let mut decisions: Vec<_> =
            (!stuck).then(|| Decision::Prefer(next, cause.clone())).into_iter().collect();
        // A preference between two policies is served by moving on, unless that has already overshot.
        let beyond_all =
            seen.policies.iter().all(|policy| (policy.log_ratio() < next.log_ratio()) == missed_privacy);
        if gap(next) > NEAR && ((persistent && beyond_all) || self.reversals >= 2) {
            decisions.push(Decision::Retrain(
                next,
                format!(
                    "{cause}, the miss persists, and no policy is near α {:.2}, β {:.2}",
                    next.alpha, next.beta
                ),
            ));
            self.misses = 1;
            self.retrainings += 1;
        }
        decisions
    }

    /// Says that privacy is missed, once for each spell of misses.
    pub fn alarm(&mut self, thresholds: &Thresholds, privacy: f64) -> Option<Decision> {
        let is_missed = privacy < thresholds.privacy;
        let is_news = is_missed && self.alarmed == 0;
        self.alarmed = if is_missed { thresholds.patience } else { self.alarmed.saturating_sub(1) };
        is_news.then(|| Decision::Missed(format!("privacy {privacy:.3} is below {}", thresholds.privacy)))
    }

    /// Forgets the distribution of ε, because a new release changes it on purpose.
    pub fn unsettle(&mut self) {
        self.settled.clear();
    }

    fn watch_drift(&mut self, thresholds: &Thresholds, seen: &Observation<'_>) -> Option<Decision> {
        if self.settled.is_empty() {
            self.settled = seen.usage.into();
        }
        let moved = earth_movers_distance(&self.settled, seen.usage);
        self.drifts = if moved > thresholds.drift { self.drifts + 1 } else { 0 };
        (self.drifts >= thresholds.patience).then(|| {
            (self.settled, self.drifts) = Default::default();
            Decision::Retrain(
                seen.preference,
                format!("the fleet's ε has drifted by {moved:.2}, more than {}", thresholds.drift),
            )
        })
    }
}

/// Equation 8. Only α/β matters, so a weight at its upper bound lowers the other instead.
fn raise(Preference { alpha, beta }: Preference, privacy: bool, step: f64) -> Preference {
    let (alpha, beta) = if privacy { (alpha * step.exp(), beta) } else { (alpha, beta * step.exp()) };
    let excess = (alpha.max(beta) / WEIGHTS.1).max(1.0);
    Preference {
        alpha: (alpha / excess).clamp(WEIGHTS.0, WEIGHTS.1),
        beta: (beta / excess).clamp(WEIGHTS.0, WEIGHTS.1),
    }
}

/// In units of ε, between two distributions over the ladder.
fn earth_movers_distance(a: &[f64], b: &[f64]) -> f64 {
    let carried = a.iter().zip(b).scan(0.0, |carried: &mut f64, (a, b)| {
        *carried += a - b;
        Some(carried.abs())
    });
    carried.sum::<f64>() * alpine_protocol::Epsilon::MIN.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fleet in which privacy is the logistic of log(α/β), and utility is the rest.
    fn simulate(privacy: f64, utility: f64) -> (Vec<Decision>, f64) {
        let thresholds = Thresholds { privacy, utility, patience: 3, drift: 0.5 };
        let mut controller = Controller::default();
        let mut preference = Preference::DEFAULT;
        let mut policies = vec![Preference::DEFAULT];
        let mut log = Vec::new();
        let mut privacy = 0.0;
        for round in 0..200 {
            let used = policies
                .iter()
                .min_by(|a, b| a.distance(preference).total_cmp(&b.distance(preference)))
                .unwrap();
            privacy = used.alpha / (used.alpha + used.beta);
            for decision in controller.step(
                &thresholds,
                &Observation {
                    privacy,
                    utility: 1.0 - privacy,
                    usage: &[1.0],
                    preference,
                    policies: &policies,
                },
            ) {
                assert!(round < 60, "it must settle, not chase: {decision:?}");
                match decision {
                    Decision::Prefer(next, _) => preference = next,
                    Decision::Retrain(next, _) => policies.push(next),
                    _ => {}
                }
                log.push(decision);
            }
        }
        (log, privacy)
    }

    #[test]
    fn finds_thresholds_that_can_be_met() {
        for (privacy, utility) in [(0.7, 0.1), (0.0, 0.9), (0.45, 0.45), (0.3, 0.6)] {
            let (log, reached) = simulate(privacy, utility);
            assert!(
                matches!(log.last(), Some(Decision::Recovered(_)))
                    && (privacy..=1.0 - utility).contains(&reached),
                "{log:#?}"
            );
        }
    }

    #[test]
    fn reports_once_those_that_cannot() {
        for (privacy, utility) in [(0.9, 0.9), (0.55, 0.5), (0.0, 0.999), (0.999, 0.0)] {
            let (log, _) = simulate(privacy, utility);
            assert_eq!(
                log.iter().filter(|decision| matches!(decision, Decision::Conflict(_))).count(),
                1,
                "{log:#?}"
            );
        }
    }

    #[test]
    fn misses_at_the_very_threshold_raise_one_alarm() {
        let thresholds = Thresholds { privacy: 0.5, patience: 2, ..Thresholds::default() };
        let mut controller = Controller::default();
        let alarms = [0.6, 0.4, 0.6, 0.4, 0.6, 0.6, 0.4]
            .map(|privacy| controller.alarm(&thresholds, privacy).is_some());
        assert_eq!(alarms, [false, true, false, false, false, false, true]);
    }

    #[test]
    fn lasting_drift_retrains_once() {
        let thresholds = Thresholds { privacy: 0.0, utility: 0.0, patience: 2, drift: 0.5 };
        let mut controller = Controller::default();
        let mut retrains_at = |step: usize| {
            let usage: Vec<f64> = (0..200).map(|i| f64::from(i == step)).collect();
            !controller
                .step(
                    &thresholds,
                    &Observation {
                        privacy: 1.0,
                        utility: 1.0,
                        usage: &usage,
                        preference: Preference::DEFAULT,
                        policies: &[],
                    },
                )
                .is_empty()
        };
        assert_eq!(
            [80, 75, 40, 80, 40, 40, 40, 40].map(&mut retrains_at),
            [false, false, false, false, false, true, false, false]
        );
    }
}
