//! One round: from signals and a row of readings to a report, within the owner's limits.

mod entropy;
mod plan;
mod succession;

use std::sync::Arc;

use alpine_diagnostics::Throttle;
use alpine_privacy::{CheckedTable, Ledger, Reading, Sampler};
use alpine_protocol::{Epsilon, Field, Preference, Report, Risk, Split};
use alpine_runtime::{
    components::ComponentSet,
    sandbox::Fault,
    signals::{Signal, Signals},
};
use anyhow::{Context, Result};
pub use entropy::{Entropy, EntropySettings, EntropySource};
pub use plan::Plan;
pub use succession::Succession;

/// A terminal's state between readings.
pub struct Terminal {
    /// What scorers see.
    pub signals: Signals,
    /// The budget.
    pub ledger: Ledger,
    /// The running set, and the one to fall back to.
    pub sets: Succession,
    offer: Vec<Field>,
    plan: Plan,
    preference: Option<Preference>,
    sampler: Sampler,
    entropy: Vec<(Signal, Entropy)>,
    entropy_source: EntropySource,
    counters: Counters,
    warnings: Throttle,
    capped: bool,
    report: Report,
    draws: Vec<Draw>,
    /// The fields and the ε that `draws` are for. A new set or plan clears it.
    fetched: Option<(u32, Epsilon)>,
}

/// What a terminal has done since it started. None of it depends on a reading's value.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    /// Reports released.
    pub released: u64,
    /// Reports withheld because the window's budget was spent.
    pub over_budget: u64,
    /// Reports withheld because the mechanism gave no checked table.
    pub unchecked: u64,
    /// Calls into components that failed.
    pub faults: u64,
}

impl Counters {
    /// The reports that were not released, for either cause.
    pub fn withheld(&self) -> u64 {
        self.over_budget + self.unchecked
    }
}

/// A report, and how it came about.
pub struct Released<'a> {
    /// What goes to the edge.
    pub report: &'a Report,
    /// The risk that its ε answers.
    pub risk: Risk,
    /// The name of the mechanism that gave the tables.
    pub mechanism: &'a str,
    plan: &'a Plan,
    draws: &'a [Draw],
}

struct Draw {
    /// The field's index in the plan.
    field: usize,
    table: Arc<CheckedTable>,
}

impl Released<'_> {
    /// Each field that is present, with its table and the output that was drawn.
    pub fn fields(&self) -> impl Iterator<Item = (&Field, &CheckedTable, u8)> {
        let drawn = self.draws.iter().zip(&self.report.outputs);
        drawn.map(|(draw, &output)| (&self.plan.fields[draw.field].0, &*draw.table, output))
    }
}

impl Terminal {
    /// Registers the entropy signals. Call it before making the loader, so that scorers can find them.
    pub fn register_entropy(
        signals: &mut Signals,
        offer: &[Field],
        settings: EntropySettings,
    ) -> Vec<Signal> {
        let register = |field: &Field| {
            let signal = signals.register(&format!("entropy.{}", field.name()));
            signals.set(signal, Some(settings.prior));
            signal
        };
        offer.iter().map(register).collect()
    }

    /// A terminal that reports nothing until it has a [`Plan`].
    pub fn new(
        offer: Vec<Field>,
        mut signals: Signals,
        entropy: EntropySettings,
        set: ComponentSet,
        ledger: Ledger,
    ) -> Result<Self> {
        let registered = Self::register_entropy(&mut signals, &offer, entropy);
        Ok(Self {
            signals,
            ledger,
            sets: Succession::new(set),
            offer,
            plan: Plan::default(),
            preference: None,
            sampler: Sampler::new()?,
            entropy: registered.into_iter().map(|signal| (signal, Entropy::default())).collect(),
            entropy_source: entropy.source,
            counters: Counters::default(),
            warnings: Throttle::warnings(),
            capped: false,
            report: Report {
                seq: 0,
                time: 0,
                task: 0,
                release: 0,
                epsilon: Epsilon::MIN,
                mask: 0,
                outputs: Vec::new(),
            },
            draws: Vec::new(),
            fetched: None,
        })
    }

    /// Privatises one reading of each offered field. Gives no report if none of the plan's fields is
    /// present, or the report is withheld. Fails only if the ledger cannot be written.
    pub fn round(&mut self, readings: &[Option<Reading>]) -> Result<Option<Released<'_>>> {
        let reading = |plan: &Plan, field: usize| {
            plan.fields[field].1.and_then(|offered| readings.get(offered).copied()?)
        };
        let mask = self.choose_fields(
            (0..self.plan.fields.len())
                .fold(0, |mask, i| mask | u32::from(reading(&self.plan, i).is_some()) << i),
        );
        if mask == 0 {
            return Ok(None);
        }
        let Some((risk, epsilon)) = self.prepare(mask) else { return Ok(None) };
        let Some(mut charge) = self.ledger.charge(epsilon)? else { return Ok(None) };

        self.report.outputs.clear();
        for Draw { field: index, table } in &self.draws {
            let (field, offered) = &self.plan.fields[*index];
            let (offered, reading) =
                offered.zip(reading(&self.plan, *index)).context("a chosen field has no reading")?;
            let output = self
                .sampler
                .draw(&mut charge, table, field, reading)
                .context("the shares exceed the charge")?;
            self.report.outputs.push(output);

            let unit = match self.entropy_source {
                EntropySource::Released => table.values()[usize::from(output)],
                EntropySource::Raw => reading.disclose_for_raw_entropy(field),
                EntropySource::Prior => continue,
            };
            let (signal, entropy) = &mut self.entropy[offered];
            if let Some(entropy) = entropy.add(unit) {
                self.signals.set(*signal, Some(entropy));
            }
        }

        let set = self.sets.active();
        self.report = Report {
            seq: charge.seq(),
            time: alpine_privacy::unix_time() as u32,
            task: self.plan.task,
            release: set.release().counter(),
            epsilon,
            mask,
            outputs: std::mem::take(&mut self.report.outputs),
        };
        self.counters.released += 1;
        Ok(Some(Released {
            report: &self.report,
            risk,
            mechanism: &set.mechanism().about().name,
            plan: &self.plan,
            draws: &self.draws,
        }))
    }

    /// Makes `set` the running set. The caller drops the one that this retires, off the hot path.
    #[must_use]
    pub fn install(&mut self, set: ComponentSet) -> Option<ComponentSet> {
        let retired = self.sets.install(set);
        self.follow(self.preference);
        (self.capped, self.fetched) = (false, None);
        retired
    }

    /// Follows the edge's feedback, in this set and in later ones.
    pub fn follow(&mut self, preference: Option<Preference>) {
        self.preference = preference;
        if let Some(preference) = preference {
            self.sets.active_mut().follow(preference);
        }
    }

    /// Reports by `plan` from now on.
    pub fn adopt(&mut self, plan: Plan) {
        (self.plan, self.fetched) = (plan, None);
    }

    /// What it reports.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The fields that the owner offers.
    pub fn offer(&self) -> &[Field] {
        &self.offer
    }

    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    fn choose_fields(&mut self, present: u32) -> u32 {
        if self.plan.split != Split::OneAtRandom || present == 0 {
            return present;
        }
        let skipped = self.sampler.choose(present.count_ones() as usize);
        let rest = (0..skipped).fold(present, |mask, _| mask & (mask - 1));
        1 << rest.trailing_zeros()
    }

    /// Settles ε and fetches the tables, all from one set. No reading is in reach here.
    fn prepare(&mut self, mask: u32) -> Option<(Risk, Epsilon)> {
        self.signals.collect();
        let mut faults = Vec::new();
        let set = self.sets.active_mut();
        let risk = set.assess(&self.signals).unwrap_or_else(|fault| {
            faults.push((fault, "the risk counts as 1"));
            Risk::MAX
        });
        let proposed = set.propose(risk).unwrap_or_else(|fault| {
            faults.push((fault, "the smallest ε is used"));
            Epsilon::MIN.get()
        });
        let cap = self.ledger.limits().per_report;
        if proposed >= cap.get() + Epsilon::MIN.get() && !std::mem::replace(&mut self.capped, true) {
            tracing::warn!(
                "{} asks for ε = {proposed:.2}; it is capped at this terminal's limit of {cap}",
                set.policy().label()
            );
        }

        let epsilon = self
            .ledger
            .allowance()
            .map(|allowed| Epsilon::floor(proposed).unwrap_or(Epsilon::MIN).min(allowed));
        let unchecked = epsilon.and_then(|epsilon| self.fetch_tables(mask, epsilon).err());
        let checked = unchecked.is_none();
        faults.extend(unchecked.map(|fault| (fault, "the report is withheld")));

        self.counters.faults += faults.len() as u64;
        for (fault, consequence) in faults.iter().filter(|_| self.warnings.admit()) {
            tracing::warn!("{fault}; {consequence}");
        }
        if self.sets.record(faults.first().map(|(fault, _)| fault)) {
            self.follow(self.preference);
            self.fetched = None;
            return self.prepare(mask);
        }
        self.counters.unchecked += u64::from(!checked);
        self.counters.over_budget += u64::from(epsilon.is_none());
        if epsilon.is_none() && self.counters.over_budget.is_power_of_two() && self.warnings.admit() {
            tracing::warn!(
                "the window's budget is spent; reports withheld so far: {}",
                self.counters.over_budget
            );
        }
        Some((risk, epsilon.filter(|_| checked)?))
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
            self.draws
                .push(Draw { field, table: self.sets.active_mut().table(share, fields[field].0.domain())? });
        }
        self.fetched = Some((mask, epsilon));
        Ok(())
    }
}
