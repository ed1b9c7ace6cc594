//! One round: from signals and a row of readings to a report, within the owner's limits.
//!
//! The `chooser` settles ε, the ledger pays, and a task's `reporter` draws. A secure task has no
//! round: the owner's `consent` fixes its cost, and the reporter has each slot sharded. The `division` gives each of
//! several tasks its part of the budget.

mod chooser;
mod consent;
mod division;
mod entropy;
mod occasion;
mod plan;
mod reporter;
mod succession;
mod terms;

use alpine_privacy::{Ledger, Reading};
use alpine_protocol::{Epsilon, Failure, Field, Manifest, Preference};
use alpine_runtime::components::ComponentSet;
use anyhow::Result;

pub use self::{
    chooser::Chooser,
    entropy::{Entropies, Entropy, EntropySettings, EntropySource},
    occasion::Occasion,
    plan::Plan,
    reporter::{Counters, Released, Reporter},
    succession::Succession,
    terms::Terms,
};

/// A terminal's state between readings.
pub struct Terminal {
    /// The fields that the owner offers.
    pub offer: Vec<Field>,
    pub chooser: Chooser,
    pub ledger: Ledger,
    pub entropies: Entropies,
    pub reporter: Reporter,
}

/// What a terminal tells the edge of itself. Nothing here depends on a reading's value.
#[derive(Clone, Default)]
pub struct Running {
    pub active: Option<Manifest>,
    pub fallback: Option<Manifest>,
    pub proven: bool,
    pub policy: Option<Preference>,
    /// A release that it has given up since it was last observed.
    pub failure: Option<Failure>,
    pub spent: f64,
    pub counters: Counters,
}

impl Terminal {
    pub fn release(
        &mut self,
        readings: &[Option<Reading>],
        occasion: Occasion,
    ) -> Result<Option<Released<'_>>> {
        self.reporter.release(&mut self.chooser, &mut self.ledger, &mut self.entropies, readings, occasion)
    }

    pub fn rehearse(&mut self) -> Option<Epsilon> {
        self.reporter.rehearse(&mut self.chooser, &self.ledger)
    }

    pub fn plan(&self) -> &Plan {
        self.reporter.plan()
    }

    pub fn counters(&self) -> Counters {
        self.reporter.counters(&self.chooser)
    }

    pub fn observe(&mut self) -> Running {
        let manifest = |set: &ComponentSet| set.release().manifest.clone();
        let counters = self.counters();
        let sets = &mut self.chooser.sets;
        Running {
            failure: sets.take_failure(),
            active: manifest(sets.active()),
            fallback: sets.fallback().and_then(manifest),
            proven: sets.is_proven(),
            policy: sets.active().policy().preference(),
            spent: self.ledger.spent(),
            counters,
        }
    }
}
