//! A component set: everything between the signals and the table, swapped as a whole.

mod loader;

use std::sync::{Arc, Mutex};

use alpine_diagnostics::Lock;
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Field, Manifest, Preference, Risk, Share};
pub use loader::Loader;

use crate::{
    internal::{Intent, Situation},
    sandbox::{Component, Fault, Fusion, Mechanism, Policy, Sandbox, Scorer, Surroundings},
    signals::{Signal, Signals},
};

/// Feedback must favour another policy by this much, in log(α/β), before the terminal switches.
const HYSTERESIS: f64 = 0.1;

/// Components from the edge. The default has none, and leaves every role to the terminal.
#[derive(Clone, Default)]
pub struct Release {
    /// What the edge signed.
    pub manifest: Option<Manifest>,
    /// The components that it names.
    pub components: Vec<Component>,
}

impl Release {
    /// The release's number, or 0 for none.
    pub fn counter(&self) -> u32 {
        self.manifest.as_ref().map_or(0, |manifest| manifest.counter)
    }

    /// Runs a terminal's self-test with these fields, and with no signal, setting or component of any
    /// owner's. So what it says holds nothing of any terminal.
    pub fn try_out(self, sandbox: &Sandbox, fields: &[Field]) -> anyhow::Result<()> {
        let surroundings = Surroundings {
            fields: fields.iter().map(|field| (field.name().into(), "other".into())).collect(),
            signals: Vec::new(),
        };
        // There is no need to hear of each signal that is lacking.
        tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
            let mut set =
                Loader::new(sandbox.clone(), surroundings, Vec::new(), Default::default()).assemble(self)?;
            let domains: Vec<_> = fields.iter().map(Field::domain).chain([Domain::NUMERIC]).collect();
            Ok(set.self_test(&Signals::default(), Epsilon::MAX, &domains)?)
        })
    }
}

/// Running components for every role.
pub struct ComponentSet {
    release: Release,
    /// Shared with other sets that have the same scorer, so that a swap does not erase what it learned.
    scorers: Vec<Arc<Mutex<Scoring>>>,
    fusion: Fusion,
    policies: Vec<Policy>,
    chosen: usize,
    mechanism: Mechanism,
    /// Each scorer's dimension, and its last risk.
    dimensions: Vec<String>,
    risks: Vec<f64>,
    /// The signals' clock at the last fusion, and its result.
    fused: Option<(u64, Risk)>,
    proposed: Option<(Risk, f64)>,
}

impl ComponentSet {
    /// The overall risk. A component runs only if its input has changed.
    pub fn assess(&mut self, signals: &Signals) -> Result<Risk, Fault> {
        let mut known = match self.fused.take() {
            Some((clock, risk)) if clock == signals.clock() => {
                self.fused = Some((clock, risk));
                return Ok(risk);
            }
            other => other.map(|(_, risk)| risk),
        };
        for (scorer, last) in self.scorers.iter().zip(&mut self.risks) {
            let risk = scorer.locked().score(signals)?.get();
            if std::mem::replace(last, risk) != risk {
                known = None;
            }
        }
        let risk = known.map_or_else(|| self.fusion.fuse(&self.risks), Ok)?;
        self.fused = Some((signals.clock(), risk));
        Ok(risk)
    }

    /// The ε that the chosen policy asks for.
    pub fn propose(&mut self, risk: Risk) -> Result<f64, Fault> {
        let epsilon = match self.proposed {
            Some((last, epsilon)) if last == risk => epsilon,
            _ => self.policies[self.chosen].propose(risk)?,
        };
        self.proposed = Some((risk, epsilon));
        Ok(epsilon)
    }

    /// What the chosen policy asks for a slot. The situation gets the dimensions' risks as they were last assessed.
    #[doc(hidden)]
    pub fn plan(&mut self, mut situation: Situation) -> Result<Option<Intent>, Fault> {
        situation.dimensions = self.dimensions.iter().cloned().zip(self.risks.iter().copied()).collect();
        self.policies[self.chosen].plan(&situation)
    }

    /// Switches to the policy nearest to `wanted`, if it is clearly nearer than the current one.
    pub fn follow(&mut self, wanted: Preference) {
        let distance =
            |index: usize| self.policies[index].preference().map_or(f64::INFINITY, |p| p.distance(wanted));
        let nearest = (0..self.policies.len()).min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        if let Some(nearest) =
            nearest.filter(|&nearest| distance(nearest) + HYSTERESIS < distance(self.chosen))
        {
            self.chosen = nearest;
            self.proposed = None;
        }
    }

    /// Tries the set before it goes live: its new scorers, the fusion, every policy across the range
    /// of risks, and the tables for the budgets that they ask for.
    pub fn self_test(&mut self, signals: &Signals, cap: Epsilon, domains: &[Domain]) -> Result<(), Fault> {
        for scorer in self.scorers.iter().filter(|scorer| Arc::strong_count(scorer) == 1) {
            let mut scoring = scorer.locked();
            scoring.score(signals)?;
            // What it learned from the test's sample must not colour the real ones.
            scoring.scorer.renew()?;
            scoring.scored = None;
        }
        let mut budgets = vec![Epsilon::MIN, cap];
        for risk in (0..=10).filter_map(|tenths| Risk::new(f64::from(tenths) / 10.0).ok()) {
            self.fusion.fuse(&vec![risk.get(); self.scorers.len()])?;
            for (index, policy) in self.policies.iter_mut().enumerate() {
                let proposed = policy.propose(risk)?;
                budgets.extend(Epsilon::floor(proposed.min(cap.get())).filter(|_| index == self.chosen));
            }
        }
        // The last is calm, so that a policy which remembers is left with nothing to fear.
        for (index, risk) in (0..20).map(|index| (index, 1.0 - index as f64 / 19.0)) {
            let situation = Situation::made_up(index, risk, self.dimensions.iter().cloned());
            self.policies.iter_mut().try_for_each(|policy| policy.plan(&situation).map(drop))?;
        }
        for &domain in domains {
            budgets.iter().try_for_each(|&budget| self.mechanism.table(budget.into(), domain).map(drop))?;
        }
        Ok(())
    }

    /// The release that it came from.
    pub fn release(&self) -> &Release {
        &self.release
    }

    /// The policy in use.
    pub fn policy(&self) -> &Policy {
        &self.policies[self.chosen]
    }

    /// The mechanism.
    pub fn mechanism(&self) -> &Mechanism {
        &self.mechanism
    }

    /// The mechanism's checked table for one field's share of the budget.
    pub fn table(&mut self, share: Share, domain: Domain) -> Result<Arc<CheckedTable>, Fault> {
        self.mechanism.table(share, domain)
    }

    /// The components in use, for people.
    pub fn labels(&self) -> Vec<String> {
        let scorers = self.scorers.iter().map(|scoring| scoring.locked().scorer.label().to_owned());
        scorers
            .chain([self.fusion.label(), self.policy().label(), self.mechanism.label()].map(Into::into))
            .collect()
    }
}

/// A scorer, wired to the terminal's signals.
struct Scoring {
    scorer: Scorer,
    inputs: Vec<Option<Signal>>,
    sample: Vec<Option<f64>>,
    /// The signals' clock at the last score, and its result.
    scored: Option<(u64, Risk)>,
}

impl Scoring {
    fn score(&mut self, signals: &Signals) -> Result<Risk, Fault> {
        if let Some((clock, risk)) = self.scored
            && !self.inputs.iter().flatten().any(|&signal| signals.sampled_after(signal, clock))
        {
            return Ok(risk);
        }
        self.sample.clear();
        self.sample.extend(self.inputs.iter().map(|input| input.and_then(|signal| signals.get(signal))));
        let risk = self.scorer.score(&self.sample)?.risk;
        self.scored = Some((signals.clock(), risk));
        Ok(risk)
    }
}
