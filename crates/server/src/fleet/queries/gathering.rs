//! Gathers the counts that a selection wants, a field at a time.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet, btree_map::Entry},
    ops::Range,
};

use alpine_analysis::estimate::{
    Weigh, When,
    internal::{Cell, Collection, Grouping, Study, resolution_for},
};
use alpine_protocol::{Field, Length, Share, internal::Task};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;

use super::{
    Queries, Selection,
    sieve::{Sieve, Verdict},
};
use crate::internal::{
    records::{Draw, Outcome},
    refusal::OrInvalid,
};

const DAY: u64 = 86_400;
/// Shorter slots get no total: a terminal that reports them may well run for only a part of a day.
const SHORTEST_FOR_A_TOTAL: u32 = 900;

/// What reports are gathered for.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    Estimate,
    Series(&'a Grouping),
    Map,
}

/// One field's reports, as they are gathered from the store.
pub(super) struct Gathering {
    pub collection: Collection,
    /// For each mechanism and share, with and without "no value": the table's number and its count of the
    /// mechanism's outputs; `None` if there is no such table.
    tables: BTreeMap<(u32, u32, bool), Option<(u16, u16)>>,
    /// The reports that the task leaves out.
    pub excluded: u64,
    /// Those whose slots are only partly of the times that are asked for.
    pub straddling: u64,
    /// The lengths of its slots, in seconds; 0 for single readings.
    pub slots: BTreeSet<u32>,
    /// Whether some reports are no longer known by their terminal.
    has_unknown_terminals: bool,
}

impl Queries {
    /// The first task's fields that are wanted and have reports, in any of the tasks.
    pub(super) fn gather(
        &self,
        tasks: &[Task],
        selection: &Selection,
        sieve: &mut Sieve,
        purpose: Purpose<'_>,
        now: u64,
    ) -> Result<Vec<Gathering>> {
        let span = selection.span(&tasks[0], now)?;
        self.replica.store.count()?;
        let wanted = tasks[0].fields.iter().filter(|field| selection.wants(field));
        let mut fields: Vec<_> = wanted.map(|field| Gathering::new(field, purpose, &sieve.study)).collect();
        let resolution = sieve.resolution.min(match purpose {
            Purpose::Estimate => Length::DAY,
            Purpose::Series(grouping) => grouping.resolution(now as i64),
            // A terminal's slots are no shorter than its task's, so no two of its reports are then counted together.
            Purpose::Map => {
                resolution_for(tasks.iter().map(|task| task.slot.map_or(1, |slot| slot.seconds().into())))
            }
        });
        let mut mechanisms = BTreeMap::new();
        for task in tasks {
            let is_left_out = self.left_out_by(task)?;
            let place =
                |field: &Field| fields.iter().position(|gathering| gathering.collection.field() == field);
            let places: Vec<_> = task.fields.iter().map(place).collect();
            self.replica.store.visit_counts(
                task.id,
                (span.start, span.end),
                resolution,
                |time, outcome, reports| {
                    let Some(&Some(place)) = places.get(usize::from(outcome.field)) else { return Ok(()) };
                    let field = &mut fields[place];
                    match sieve.sort(&task.group, time, outcome) {
                        Verdict::Unwanted => {}
                        _ if is_left_out(outcome) => field.excluded += reports,
                        Verdict::Straddling => field.straddling += reports,
                        Verdict::Wanted(side) => {
                            let mechanism = match mechanisms.entry(outcome.mechanism) {
                                Entry::Occupied(running) => running.into_mut(),
                                Entry::Vacant(new) => {
                                    new.insert(self.components.mechanism(outcome.mechanism)?)
                                }
                            };
                            field.add(mechanism, side, time, outcome, reports).or_invalid()?
                        }
                    }
                    Ok(())
                },
            )?;
        }
        fields.retain(|field| !field.collection.is_empty() || field.excluded + field.straddling > 0);
        Ok(fields)
    }

    /// For each terminal, how many wanted slots there are in the days of UTC on which it reported the field at all. Under a
    /// budget, its few reports stand for all of those. It is empty unless the field's slots have one length.
    pub(super) fn slots_stood_for(
        &self,
        tasks: &[Task],
        field: &Gathering,
        sieve: &Sieve,
        span: Range<u64>,
    ) -> Result<BTreeMap<u32, f64>> {
        let mut slots = BTreeMap::new();
        let length =
            field.slots.first().filter(|&&slot| field.slots.len() == 1 && slot >= SHORTEST_FOR_A_TOTAL);
        let length = length
            .and_then(|&seconds| Length::from_seconds(seconds))
            .filter(|length| length.divides(Length::DAY));
        let Some(length) = length.filter(|_| !field.has_unknown_terminals) else { return Ok(slots) };
        let middles_on = |day: u64| {
            let all =
                (day..day + DAY).step_by(length.seconds() as usize).map(|start| length.around(start as i64));
            let wanted = all.filter(|&slot| sieve.times().hold(slot) == Some(true));
            wanted
                .map(|slot| slot.start.midpoint(slot.end).unsigned_abs())
                .filter(|middle| span.contains(middle))
                .collect::<Vec<_>>()
        };
        let (mut days, mut seen) = (BTreeMap::new(), BTreeMap::<(u64, u32), u64>::new());
        let mut count = |task: &Task, terminal: u32, day: u64| {
            // A bit for each terminal keeps a year of a large fleet small.
            let (others, bit) = (seen.entry((day, terminal / 64)).or_default(), 1 << (terminal % 64));
            if std::mem::replace(others, *others | bit) & bit == 0 {
                let middles = days.entry(day).or_insert_with(|| middles_on(day)).iter();
                *slots.entry(terminal).or_default() +=
                    middles.filter(|&&middle| sieve.has(&task.group, terminal, middle)).count() as f64;
            }
        };
        let whole_days = (span.start - span.start % DAY, span.end.next_multiple_of(DAY));
        for task in tasks.iter().filter(|task| task.fields.contains(field.collection.field())) {
            let is_left_out = self.left_out_by(task)?;
            let mut planned = BTreeMap::<u32, (u64, u64)>::new();
            self.replica.store.visit_counts(task.id, whole_days, Length::DAY, |time, outcome, _| {
                let day = time - time % DAY;
                match outcome.chance {
                    _ if is_left_out(outcome) => {}
                    Some(_) => {
                        let (first, last) = planned.entry(outcome.terminal).or_insert((day, day));
                        (*first, *last) = (day.min(*first), day.max(*last));
                    }
                    None => count(task, outcome.terminal, day),
                }
                Ok(())
            })?;
            // A policy that plans lets days pass.
            for (terminal, (first, last)) in planned {
                (first..=last).step_by(DAY as usize).for_each(|day| count(task, terminal, day));
            }
        }
        Ok(slots)
    }

    /// Whether a task leaves a count out, for its terminal or for its small ε.
    pub(super) fn left_out_by(&self, task: &Task) -> Result<impl Fn(Outcome) -> bool + use<>> {
        let excluded: HashSet<u32> = self.exclusions(task.id)?.terminals.into_values().collect();
        let least_share = task.min_epsilon.and_then(Share::nearest).map_or(0, Share::millionths);
        Ok(move |outcome: Outcome| outcome.share < least_share || excluded.contains(&outcome.terminal))
    }
}

impl Gathering {
    fn new(field: &Field, purpose: Purpose<'_>, study: &Study) -> Self {
        let collection = match purpose {
            Purpose::Estimate => Collection::new(field.clone(), None),
            Purpose::Series(grouping) => Collection::for_series(field.clone(), grouping.clone()),
            Purpose::Map => Collection::for_map(field.clone()),
        };
        Self {
            collection: collection.for_study(study.clone()),
            tables: BTreeMap::new(),
            excluded: 0,
            straddling: 0,
            slots: BTreeSet::new(),
            has_unknown_terminals: false,
        }
    }

    fn add(
        &mut self,
        mechanism: &mut Mechanism,
        side: Option<usize>,
        time: u64,
        outcome: Outcome,
        reports: u64,
    ) -> Result<()> {
        let has_no_value = matches!(outcome.draw, Draw::OrNoValue(_));
        let table = match self.tables.entry((outcome.mechanism, outcome.share, has_no_value)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let domain = self.collection.field().domain();
                let plain = Share::from_millionths(outcome.share)
                    .and_then(|share| mechanism.table(share, domain).ok());
                let outputs = plain.as_ref().map(|plain| plain.values().len() as u16);
                let table =
                    if has_no_value { plain.and_then(|plain| plain.with_no_value().cloned()) } else { plain };
                *new.insert(table.map(|table| self.collection.add_table(table)).transpose()?.zip(outputs))
            }
        };
        // A report that no checked table can have given is a dishonest terminal's, and left out.
        let Some((table, outputs)) = table else { return Ok(()) };
        let output = match outcome.draw {
            Draw::OrNoValue(None) => outputs,
            Draw::Plain(output) | Draw::OrNoValue(Some(output)) if u16::from(output) < outputs => {
                output.into()
            }
            _ => return Ok(()),
        };
        self.slots.insert(outcome.slot);
        self.has_unknown_terminals |= outcome.terminal == Outcome::UNKNOWN_TERMINAL;
        let when = When { time: time as i64, slot: Length::from_seconds(outcome.slot) };
        self.collection.add_to(
            side,
            Cell { terminal: outcome.terminal, table, output, reports, chance: outcome.chance },
            Some(when),
        )
    }

    /// Terminals can weigh the same only where each report's is known.
    pub(super) fn weigh(&self, asked: Weigh) -> Weigh {
        if self.has_unknown_terminals { Weigh::Report } else { asked }
    }
}
