//! One round: from signals and a row of readings to a report, within the owner's limits.

mod decision;
mod entropy;
mod plan;
mod succession;

use std::sync::Arc;

use alpine_diagnostics::Throttle;
use alpine_privacy::{CheckedTable, Ledger, Reading, Sampler, Timeline};
use alpine_protocol::{Epsilon, Field, Length, Preference, Report, Risk, Span, Split, Timing};
use alpine_runtime::{
    components::ComponentSet,
    signals::{Signal, Signals},
};
use anyhow::{Context, Result};
pub use entropy::{Entropy, EntropySettings, EntropySource};
pub use plan::{OwnerPace, Plan};
pub use succession::Succession;

/// A terminal's state between readings.
pub struct Terminal {
    /// What scorers see.
    pub signals: Signals,
    /// The budget.
    pub ledger: Ledger,
    /// The running set, and the one to fall back to.
    pub sets: Succession,
    /// The owner's own set, whose ε the running one cannot exceed.
    pub(crate) ceiling: Option<ComponentSet>,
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
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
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
    /// What its time means.
    pub timing: Timing,
    /// The risk that its ε answers.
    pub risk: Risk,
    /// The name of the mechanism that gave the tables.
    pub mechanism: &'a str,
    plan: &'a Plan,
    draws: &'a [Draw],
}

/// What a report is of.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    /// A reading that was just taken.
    Now,
    /// A reading with a time of its own.
    Recorded(i64),
    /// A slot that has ended, and may cost at most `share`.
    Slot { slot: Span, timeline: Timeline, share: Epsilon },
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
            ceiling: None,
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
        self.release(readings, Occasion::Now)
    }

    /// A [round](Self::round), for any occasion.
    pub(crate) fn release(
        &mut self,
        readings: &[Option<Reading>],
        occasion: Occasion,
    ) -> Result<Option<Released<'_>>> {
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
        let most = if let Occasion::Slot { share, .. } = occasion { share } else { Epsilon::MAX };
        let decision = self.decide(mask, most);
        if !decision.has_tables {
            self.counters.unchecked += 1;
            return Ok(None);
        }
        let charge = match (decision.epsilon, occasion) {
            (Some(epsilon), Occasion::Slot { slot, timeline, .. }) => {
                self.ledger.charge_slot(slot, timeline, epsilon)?
            }
            (Some(epsilon), _) => self.ledger.charge(epsilon)?,
            (None, _) => None,
        };
        let Some((epsilon, mut charge)) = decision.epsilon.zip(charge) else {
            self.withhold(occasion);
            return Ok(None);
        };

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

        let (time, timing) = occasion.time();
        let set = self.sets.active();
        self.report = Report {
            seq: charge.seq(),
            time: time.clamp(0, u32::MAX.into()) as u32,
            task: self.plan.task,
            release: set.release().counter(),
            epsilon,
            mask,
            outputs: std::mem::take(&mut self.report.outputs),
        };
        self.counters.released += 1;
        Ok(Some(Released {
            report: &self.report,
            timing: self.plan.readable(timing),
            risk: decision.risk,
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
        self.capped = false;
        self.fetched = None;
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
        self.plan = plan;
        self.fetched = None;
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

    fn withhold(&mut self, occasion: Occasion) {
        self.counters.over_budget += 1;
        let count = self.counters.over_budget;
        if count.is_power_of_two() && self.warnings.admit() {
            let cause = match occasion {
                Occasion::Slot { slot, timeline: Timeline::Live, .. } if !self.ledger.is_earned(slot) => {
                    "the date is ahead of the time that this terminal has run"
                }
                _ => "the window's budget is spent",
            };
            tracing::warn!("{cause}; reports withheld so far: {count}");
        }
    }
}

impl Occasion {
    /// The report's time, and what that means.
    fn time(self) -> (i64, Timing) {
        match self {
            Self::Now => (alpine_privacy::unix_time() as i64, Timing::default()),
            Self::Recorded(time) => (time, Timing { slot: None, recorded: true }),
            Self::Slot { slot, timeline, .. } => {
                let length = Length::from_seconds((slot.end - slot.start) as u32);
                (slot.start, Timing { slot: length, recorded: timeline == Timeline::Recorded })
            }
        }
    }
}
