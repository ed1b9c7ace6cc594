//! The first half of a round: from the signals to ε. No reading is in reach here.

use alpine_diagnostics::Throttle;
use alpine_privacy::internal::Prospect;
use alpine_protocol::{Epsilon, Preference, Risk};
use alpine_runtime::{components::ComponentSet, internal::Situation, sandbox::Fault, signals::Signals};

use super::succession::Succession;

/// The components, and the ε that they ask for within the owner's limits.
pub struct Chooser {
    /// What scorers see.
    pub signals: Signals,
    /// The running set, and the one to fall back to.
    pub sets: Succession,
    /// The owner's own set, whose ε the running one cannot exceed.
    ceiling: Option<ComponentSet>,
    preference: Option<Preference>,
    /// Calls into components that failed.
    pub(super) faults: u64,
    warnings: Throttle,
    has_warned_of_cap: bool,
}

pub(super) struct Decision<T> {
    pub risk: Risk,
    /// What the policy asks for, within the owner's limit for a report.
    pub proposed: Epsilon,
    /// What the mechanism gave, unless it failed.
    pub tables: Option<T>,
    pub is_faulty: bool,
}

impl Chooser {
    pub fn new(signals: Signals, set: ComponentSet, ceiling: Option<ComponentSet>) -> Self {
        let (sets, warnings) = (Succession::new(set), Throttle::warnings());
        Self { signals, sets, ceiling, preference: None, faults: 0, warnings, has_warned_of_cap: false }
    }

    /// Makes `set` the running set. The caller drops the one that this retires, off the hot path.
    #[must_use]
    pub fn install(&mut self, set: ComponentSet) -> Option<ComponentSet> {
        let retired = self.sets.install(set);
        self.follow(self.preference);
        self.has_warned_of_cap = false;
        retired
    }

    /// Follows the edge's feedback, in this set and in later ones.
    pub fn follow(&mut self, preference: Option<Preference>) {
        self.preference = preference;
        if let Some(preference) = preference {
            self.sets.active_mut().follow(preference);
        }
    }

    /// Proposes an ε of at most `cap`, and lets `fetch` get the tables for it. All come from one set.
    pub(super) fn decide<T>(
        &mut self,
        cap: Epsilon,
        mut fetch: impl FnMut(&mut Succession, Epsilon) -> Result<T, Fault>,
    ) -> Decision<T> {
        self.signals.collect();
        let mut faults = Vec::new();
        let set = self.sets.active_mut();
        let risk = set.assess(&self.signals).unwrap_or_else(|fault| {
            faults.push((fault, "the risk counts as 1"));
            Risk::MAX
        });
        let asked = set.propose(risk).unwrap_or_else(|fault| {
            faults.push((fault, "the smallest ε is used"));
            Epsilon::MIN.get()
        });
        if asked >= cap.get() + Epsilon::MIN.get() && !std::mem::replace(&mut self.has_warned_of_cap, true) {
            let policy = set.policy().label();
            tracing::warn!(
                "{policy} asks for ε = {asked:.2}; it is capped at this terminal's limit of {cap}"
            );
        }
        let proposed = Epsilon::floor(asked).unwrap_or(Epsilon::MIN).min(cap).min(self.owners_ceiling());
        let tables = fetch(&mut self.sets, proposed);
        let tables = tables.map_err(|fault| faults.push((fault, "the report is withheld"))).ok();

        self.faults += faults.len() as u64;
        for (fault, consequence) in faults.iter().filter(|_| self.warnings.admit()) {
            tracing::warn!("{fault}; {consequence}");
        }
        if self.sets.record(faults.first().map(|(fault, _)| fault)) {
            self.follow(self.preference);
            return self.decide(cap, fetch);
        }
        Decision { risk, proposed, tables, is_faulty: !faults.is_empty() }
    }

    /// What the policy asks for a slot: an ε of at most `cap`, and a chance. It follows a round at the same signals.
    pub(crate) fn plan(&mut self, prospect: Prospect, cap: Epsilon) -> Option<(Epsilon, f64)> {
        let Prospect { budget, budget_left, slots, slots_left } = prospect;
        let set = self.sets.active_mut();
        let assessed = set.assess(&self.signals);
        let risk = assessed.as_ref().map_or(1.0, |risk| risk.get());
        match set.plan(Situation { risk, dimensions: Vec::new(), budget, budget_left, slots, slots_left }) {
            Ok(None) => None,
            Ok(Some(intent)) if assessed.is_ok() => Some((
                Epsilon::floor(intent.epsilon).unwrap_or(Epsilon::MIN).min(cap).min(self.owners_ceiling()),
                intent.chance,
            )),
            Ok(Some(_)) => Some((Epsilon::MIN, 0.0)),
            Err(fault) => {
                self.faults += 1;
                if self.warnings.admit() {
                    tracing::warn!("{fault}; this slot has the least chance and the smallest ε");
                }
                if self.sets.record(Some(&fault)) {
                    self.follow(self.preference);
                }
                Some((Epsilon::MIN, 0.0))
            }
        }
    }

    /// A fault here is the owner's, so it fails closed but is no strike against the running set.
    fn owners_ceiling(&mut self) -> Epsilon {
        let Some(set) = &mut self.ceiling else { return Epsilon::MAX };
        match set.assess(&self.signals).and_then(|risk| set.propose(risk)) {
            Ok(ceiling) => Epsilon::floor(ceiling).unwrap_or(Epsilon::MIN),
            Err(fault) => {
                if self.warnings.admit() {
                    tracing::warn!("{fault}; the ceiling is the smallest ε");
                }
                Epsilon::MIN
            }
        }
    }
}
