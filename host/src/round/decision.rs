//! The first half of a round: from the signals to ε and its tables. No reading is in reach here.

use alpine_protocol::{Epsilon, Risk, Split};
use alpine_runtime::sandbox::Fault;

use super::{Draw, Plan, Terminal};

/// What the components and the owner's limits have settled.
pub(super) struct Decision {
    pub risk: Risk,
    /// What the policy asks for, within the owner's limit for a report.
    pub proposed: Epsilon,
    /// What the report may cost; `None` if the rolling window is spent.
    pub epsilon: Option<Epsilon>,
    /// Whether the mechanism gave a checked table for each field.
    pub has_tables: bool,
    pub is_faulty: bool,
}

impl Terminal {
    /// A round that releases nothing. It keeps the scorers up to date, and shows whether new
    /// components work. Returns the ε that a report would ask for, unless a component failed.
    pub(crate) fn rehearse(&mut self) -> Option<Epsilon> {
        let served = self.plan.fields.iter().enumerate().filter(|(_, (_, offered))| offered.is_some());
        let served = served.fold(0_u32, |mask, (index, _)| mask | 1 << index);
        let mask =
            if self.plan.split == Split::OneAtRandom { served & served.wrapping_neg() } else { served };
        let budget = self.plan.pacing().and_then(|pacing| Epsilon::floor(pacing.budget?.epsilon()));
        let decision = self.decide(mask, budget.unwrap_or(Epsilon::MAX));
        (!decision.is_faulty).then_some(decision.proposed)
    }

    /// Settles an ε of at most `most`, and fetches the tables of the fields in `mask`, all from one set.
    pub(super) fn decide(&mut self, mask: u32, most: Epsilon) -> Decision {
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
        let cap = self.ledger.limits().per_report;
        if asked >= cap.get() + Epsilon::MIN.get() && !std::mem::replace(&mut self.capped, true) {
            tracing::warn!(
                "{} asks for ε = {asked:.2}; it is capped at this terminal's limit of {cap}",
                set.policy().label()
            );
        }

        let proposed = Epsilon::floor(asked).unwrap_or(Epsilon::MIN).min(cap).min(self.owners_ceiling());
        let epsilon = self.ledger.allowance().map(|allowed| proposed.min(most).min(allowed));
        let unchecked = epsilon.and_then(|epsilon| self.fetch_tables(mask, epsilon).err());
        let has_tables = unchecked.is_none();
        faults.extend(unchecked.map(|fault| (fault, "the report is withheld")));

        self.counters.faults += faults.len() as u64;
        for (fault, consequence) in faults.iter().filter(|_| self.warnings.admit()) {
            tracing::warn!("{fault}; {consequence}");
        }
        if self.sets.record(faults.first().map(|(fault, _)| fault)) {
            self.follow(self.preference);
            self.fetched = None;
            return self.decide(mask, most);
        }
        Decision { risk, proposed, epsilon, has_tables, is_faulty: !faults.is_empty() }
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

    fn fetch_tables(&mut self, mask: u32, epsilon: Epsilon) -> Result<(), Fault> {
        if self.fetched == Some((mask, epsilon)) {
            return Ok(());
        }
        self.fetched = None;
        let Plan { fields, split, .. } = &self.plan;
        let chosen = (0..fields.len()).filter(|i| mask >> i & 1 == 1);
        let total = chosen.clone().map(|i| split.weight(i)).sum();
        self.draws.clear();
        for field in chosen {
            let share = epsilon.share(split.weight(field), total);
            let table = self.sets.active_mut().table(share, fields[field].0.domain())?;
            self.draws.push(Draw { field, table });
        }
        self.fetched = Some((mask, epsilon));
        Ok(())
    }
}
