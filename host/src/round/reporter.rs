//! The second half of a round, for each task: fetch the tables, charge the ledger, and draw.

use std::sync::Arc;

use alpine_diagnostics::Throttle;
use alpine_privacy::{
    Charge, CheckedTable, Ledger, Reading, Sampler, Timeline,
    internal::{Portion, Release, Sharder},
    unix_time,
};
use alpine_protocol::{Domain, Epsilon, Field, Risk, Span, internal::Report};
use alpine_runtime::sandbox::Fault;
use anyhow::{Context, Result};

use super::{
    chooser::{Chooser, Decision},
    entropy::{Entropies, EntropySource},
    occasion::Occasion,
    plan::{Accepted, Plan, Served},
    succession::Succession,
};
use crate::internal::wishes::Wishes;

/// Makes the reports of a plan. Whoever calls it lends it the terminal's chooser and ledger.
pub struct Reporter {
    /// No report is made against them.
    pub(crate) wishes: Wishes,
    /// Whether the policy has a say in which slots are reported.
    pub(crate) is_planned: bool,
    plan: Arc<Plan>,
    sampler: Sampler,
    tables: Tables,
    /// The last report, whose buffer the next one takes over.
    last: Report,
    counters: Counters,
    warnings: Throttle,
}

/// What a terminal has done since it started. None of it depends on a reading's value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Counters {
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
#[derive(Clone, Copy)]
pub struct Released<'a> {
    /// What goes to the edge.
    pub report: &'a Report,
    /// The risk that its ε answers.
    pub risk: Risk,
    /// The name of the mechanism that gave the tables.
    pub mechanism: &'a str,
    draws: &'a [(Served, Arc<CheckedTable>)],
}

/// The tables of the last round, which the next one most often needs again.
#[derive(Default)]
struct Tables {
    /// The turn of the set that gave them, their task, the mask of their fields, and the report's ε.
    key: Option<(u64, u32, u32, Epsilon)>,
    mechanism: String,
    draws: Vec<(Served, Arc<CheckedTable>)>,
}

impl<'a> Released<'a> {
    /// The fields for which "no value" was drawn, if their tables had that.
    pub fn without_value(self) -> Option<Vec<&'a Field>> {
        let lacking = self.draws.iter().filter(|(served, _)| self.report.has_no_value(served.index));
        self.report.no_value.map(|_| lacking.map(|(served, _)| &served.field).collect())
    }

    /// Each field that is present, with its index in the owner's offer.
    pub(crate) fn sources(self) -> impl Iterator<Item = (&'a Field, usize)> {
        self.draws.iter().map(|(served, _)| (&served.field, served.offered))
    }

    /// Each field that is present, with its mechanism's table and the output that was drawn.
    pub fn fields(self) -> impl Iterator<Item = (&'a Field, &'a CheckedTable, u8)> {
        let drawn = self.draws.iter().zip(&self.report.outputs);
        drawn.map(|((served, table), &output)| (&served.field, &**table, output))
    }
}

impl Reporter {
    /// A reporter that reports nothing until it has a [`Plan`].
    pub fn new() -> Result<Self> {
        Ok(Self {
            wishes: Wishes::default(),
            is_planned: false,
            plan: Arc::default(),
            sampler: Sampler::new()?,
            tables: Tables::default(),
            last: Report::of(0, 0, Epsilon::MIN, 0),
            counters: Counters::default(),
            warnings: Throttle::warnings(),
        })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn shared_plan(&self) -> Arc<Plan> {
        self.plan.clone()
    }

    pub fn adopt(&mut self, plan: Plan) {
        self.plan = plan.into();
        self.tables.key = None;
    }

    pub fn counters(&self, chooser: &Chooser) -> Counters {
        Counters { faults: chooser.faults, ..self.counters }
    }

    /// A round that releases nothing. It keeps the scorers up to date, and shows whether new
    /// components work. Returns the ε that a report would ask for, unless a component failed.
    pub fn rehearse(&mut self, chooser: &mut Chooser, ledger: &Ledger) -> Option<Epsilon> {
        let all = self.plan.clone();
        let plan = all.working().min_by_key(|plan| plan.is_secure()).unwrap_or(&all);
        let fields = plan.split_among(|_| true, |_| 0);
        let budget = plan.pacing().and_then(|pacing| Epsilon::floor(pacing.budget?.epsilon()));
        let decision = self.decide(plan, chooser, ledger, fields, budget.unwrap_or(Epsilon::MAX));
        (!decision.is_faulty).then_some(decision.proposed)
    }

    /// Privatises one reading of each offered field. A slot's report has every field, with or without
    /// a value. Any other has those that are present. Gives none if it has no field, or is withheld.
    /// Fails only if the ledger cannot be written.
    pub fn release(
        &mut self,
        chooser: &mut Chooser,
        ledger: &mut Ledger,
        entropies: &mut Entropies,
        readings: &[Option<Reading>],
        occasion: Occasion,
    ) -> Result<Option<Released<'_>>> {
        let all = self.plan.clone();
        let plan = all.spending(occasion.portion());
        if plan.is_secure() || self.wishes.forbids(occasion.span()) {
            return Ok(None);
        }
        let reading = |served: &Served| readings.get(served.offered).copied().flatten();
        let is_of_slot = matches!(occasion, Occasion::Slot { .. });
        let is_present = |served: &Served| is_of_slot || reading(served).is_some();
        let mask = plan.split_among(is_present, |count| self.sampler.choose(count));
        if mask == 0 {
            return Ok(None);
        }
        let most = if let Occasion::Slot { share, .. } = occasion { share } else { Epsilon::MAX };
        let Decision { risk, tables, .. } = self.decide(plan, chooser, ledger, mask, most);
        let are_checked =
            !is_of_slot || self.tables.draws.iter().all(|(_, table)| table.with_no_value().is_some());
        let Some(affordable) = tables.filter(|_| are_checked) else {
            self.counters.unchecked += 1;
            return Ok(None);
        };
        let Some((epsilon, mut charge)) = self.charge(ledger, affordable, occasion)? else { return Ok(None) };

        let mut outputs = std::mem::take(&mut self.last.outputs);
        outputs.clear();
        let mut no_value = 0;
        for (served, table) in &self.tables.draws {
            let drawn_from =
                if is_of_slot { table.with_no_value().context("a table is unchecked")? } else { table };
            let output = self.sampler.draw_index(&mut charge, drawn_from, &served.field, reading(served));
            let output = output.context("the shares exceed the charge")?;
            if drawn_from.no_value() == Some(output) {
                no_value |= 1 << served.index;
                outputs.push(filler(table, &served.field, &mut self.sampler));
                continue;
            }
            outputs.push(output as u8);
            let unit = match (entropies.source, reading(served)) {
                (EntropySource::Released, _) => table.values()[output],
                (EntropySource::Raw, Some(reading)) => reading.disclose_for_raw_entropy(&served.field),
                _ => continue,
            };
            entropies.add(served.offered, unit, &mut chooser.signals);
        }

        let (time, slot, recorded) = occasion.timing();
        self.last = Report {
            seq: charge.seq(),
            time: time.clamp(0, u32::MAX.into()) as u32,
            slot: slot.filter(|_| !plan.omits_timing),
            recorded: recorded && !plan.omits_timing,
            task: plan.task(),
            release: chooser.sets.active().release().counter(),
            epsilon,
            mask,
            outputs,
            no_value: (is_of_slot && !plan.omits_no_value).then_some(no_value),
            chance: occasion.chance().filter(|_| !plan.omits_no_value),
            sharded: None,
        };
        self.counters.released += 1;
        // An edge that would take the filler for a value gets nothing. That follows from the draw alone.
        if no_value != 0 && plan.omits_no_value {
            return Ok(None);
        }
        let Tables { mechanism, draws, .. } = &self.tables;
        Ok(Some(Released { report: &self.last, risk, mechanism, draws }))
    }

    /// For a secure task: takes in a slot's readings, and gives the reports that are then due. No component has a
    /// part in them.
    pub(crate) fn shard(
        &mut self,
        sharder: &mut Sharder,
        ledger: &mut Ledger,
        readings: &[Option<Reading>],
        (slot, timeline, portion): (Span, Timeline, Portion),
    ) -> Result<Vec<Report>> {
        let all = self.plan.clone();
        let plan = all.spending(portion);
        if self.wishes.forbids(Some(slot)) {
            return Ok(Vec::new());
        }
        let accepted = plan.secure.iter().flatten();
        if accepted.clone().any(|accepted| accepted.offer.expires() < unix_time()) {
            self.withhold(1, || "the helper's offer has expired, by this terminal's clock");
            return Ok(Vec::new());
        }
        let readings: Vec<_> = accepted
            .map(|Accepted { offer, offered }| (offer, readings.get(*offered).copied().flatten()))
            .collect();
        match sharder.release(ledger, (plan.task(), portion), (slot, timeline), &readings)? {
            Release::Made(reports) => {
                self.counters.released += reports.len() as u64;
                Ok(reports)
            }
            Release::Withheld(count) => {
                let occasion = Occasion::Slot { slot, timeline, portion, share: Epsilon::MAX, chance: None };
                self.withhold(count as u64, || occasion.why_unpaid(ledger));
                Ok(Vec::new())
            }
        }
    }

    /// Has the tables of the fields in `mask` fetched, at an ε of at most `most`. The decision holds that
    /// ε, or none if the rolling window is spent.
    fn decide(
        &mut self,
        plan: &Plan,
        chooser: &mut Chooser,
        ledger: &Ledger,
        mask: u32,
        most: Epsilon,
    ) -> Decision<Option<Epsilon>> {
        chooser.decide(ledger.limits().per_report, |sets, proposed| {
            let Some(allowed) = ledger.allowance() else { return Ok(None) };
            let epsilon = proposed.min(most).min(allowed);
            self.tables.fetch(sets, plan, mask, epsilon).map(|()| Some(epsilon))
        })
    }

    /// Charges the ledger, or counts the report as withheld.
    fn charge(
        &mut self,
        ledger: &mut Ledger,
        epsilon: Option<Epsilon>,
        occasion: Occasion,
    ) -> Result<Option<(Epsilon, Charge)>> {
        let charge = match (epsilon, occasion) {
            (Some(epsilon), Occasion::Slot { slot, timeline, portion, .. }) => {
                ledger.charge_to(portion, slot, timeline, epsilon)?
            }
            (Some(_), _) if occasion.is_closed(ledger) => None,
            (Some(epsilon), _) => ledger.charge(epsilon)?,
            (None, _) => None,
        };
        if charge.is_none() {
            self.withhold(1, || occasion.why_unpaid(ledger));
        }
        Ok(epsilon.zip(charge))
    }

    fn withhold(&mut self, reports: u64, cause: impl FnOnce() -> &'static str) {
        let (before, count) = (self.counters.over_budget, self.counters.over_budget + reports);
        self.counters.over_budget = count;
        if count.checked_ilog2() > before.checked_ilog2() && self.warnings.admit() {
            tracing::warn!("{}; reports withheld so far: {count}", cause());
        }
    }
}

/// What stands in a report for "no value": the output nearest to the middle of the range, or to a random category.
fn filler(table: &CheckedTable, field: &Field, sampler: &mut Sampler) -> u8 {
    let Domain { levels, categorical } = field.domain();
    let unit = if categorical { sampler.choose(levels) as f64 / (levels - 1) as f64 } else { 0.5 };
    let distances = (0..=u8::MAX).zip(table.values()).map(|(output, value)| (output, (value - unit).abs()));
    distances.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(output, _)| output)
}

impl Tables {
    fn fetch(
        &mut self,
        sets: &mut Succession,
        plan: &Plan,
        mask: u32,
        epsilon: Epsilon,
    ) -> Result<(), Fault> {
        let key = Some((sets.turn, plan.task, mask, epsilon));
        if self.key == key {
            return Ok(());
        }
        self.key = None;
        self.draws.clear();
        let set = sets.active_mut();
        let chosen = plan.served.iter().filter(|served| mask >> served.index & 1 == 1);
        let total = chosen.clone().map(|served| plan.split.weight(served.index)).sum();
        for served in chosen {
            let share = epsilon.share(plan.split.weight(served.index), total);
            self.draws.push((served.clone(), set.table(share, served.field.domain())?));
        }
        self.mechanism.clone_from(&set.mechanism().about().name);
        self.key = key;
        Ok(())
    }
}
