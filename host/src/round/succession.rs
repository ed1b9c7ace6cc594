//! The running set, and the last good one behind it.

use alpine_privacy::{Code, PublicText};
use alpine_protocol::Failure;
use alpine_runtime::{components::ComponentSet, sandbox::Fault};

/// Rounds without a fault after which a set counts as good.
const PROBATION: u32 = 10;
/// Faulty rounds after which a set is given up, unless `FORGIVENESS` clean rounds come between two.
const STRIKES: u32 = 3;
const FORGIVENESS: u32 = 100;

/// Which set runs. The last good set stays loaded, so that falling back costs no reading.
pub struct Succession {
    active: ComponentSet,
    fallback: Option<ComponentSet>,
    proven: bool,
    clean: u32,
    strikes: u32,
    failure: Option<Failure>,
    /// Rises whenever another set takes over.
    pub(super) turn: u64,
}

impl Succession {
    pub(super) fn new(active: ComponentSet) -> Self {
        Self { active, fallback: None, proven: true, clean: 0, strikes: 0, failure: None, turn: 0 }
    }

    pub fn active(&self) -> &ComponentSet {
        &self.active
    }

    /// The set that takes over if the running one faults.
    pub fn fallback(&self) -> Option<&ComponentSet> {
        self.fallback.as_ref()
    }

    /// Whether the running set counts as good.
    pub fn is_proven(&self) -> bool {
        self.proven
    }

    /// Counts the running set as good, because it was before a restart.
    pub fn vouch(&mut self) {
        self.proven = true;
    }

    /// That a set was given up, once. The fault's own text may hold real signals, and is only logged.
    pub fn take_failure(&mut self) -> Option<Failure> {
        self.failure.take()
    }

    pub(super) fn active_mut(&mut self) -> &mut ComponentSet {
        &mut self.active
    }

    pub(super) fn install(&mut self, set: ComponentSet) -> Option<ComponentSet> {
        let previous = std::mem::replace(&mut self.active, set);
        self.clean = 0;
        self.strikes = 0;
        self.turn += 1;
        if std::mem::take(&mut self.proven) { self.fallback.replace(previous) } else { Some(previous) }
    }

    /// Notes how a round went. Returns whether that made the fallback the running set.
    pub(super) fn record(&mut self, fault: Option<&Fault>) -> bool {
        let Some(fault) = fault else {
            self.clean = self.clean.saturating_add(1);
            self.proven |= self.clean >= PROBATION;
            if self.clean >= FORGIVENESS {
                self.strikes = 0;
            }
            return false;
        };
        self.clean = 0;
        self.strikes = self.strikes.saturating_add(1);
        let Some(fallback) = self.fallback.take_if(|_| self.strikes >= STRIKES) else { return false };
        tracing::warn!("falling back to the last good components: {fault}");
        let failure = Failure {
            release: self.active.release().counter(),
            reason: PublicText::from(Code::Faulted).into(),
        };
        *self = Self { failure: Some(failure), turn: self.turn + 1, ..Self::new(fallback) };
        true
    }
}
