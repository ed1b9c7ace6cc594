//! Reports, counted by terminal, table and output, and how much each weighs.
//!
//! Where a policy plans, a report weighs the inverse of its chance. Those terminals then count by the slots that their
//! reports stand for, up to 25 times the median's, and together as much as their number.

use std::sync::Arc;

use alpine_privacy::{CheckedTable, internal::Floor};
use alpine_protocol::internal::Chance;
use alpine_readings::statistics::quantiles;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What counts equally in an estimate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Weigh {
    /// Each terminal, however often it reports
    #[default]
    Terminal,
    /// Each report
    Report,
}

/// Reports that are alike.
#[derive(Debug, Clone, Copy)]
pub struct Cell {
    /// Any number that tells their terminal from the others.
    pub terminal: u32,
    /// Their table, as `Collection::add_table` numbered it.
    pub table: u16,
    /// Their output, which may be the table's "no value".
    pub output: u16,
    /// How many there are.
    pub reports: u64,
    /// The chance that their slots had, unless all of their terminal's had the same.
    pub chance: Option<Chance>,
}

/// A terminal whose slots had chances weighs at most this many times the median one. An honest one has that little
/// a chance only at the lowest floor.
const MOST_WEIGHT: f64 = 1.25 / Floor::LOWEST;

/// A terminal's cells, added up.
struct Own {
    reports: u64,
    /// The sum of their weights: the slots that they stand for.
    slots: f64,
    has_chances: bool,
}

/// Cells, of which equal ones are merged whenever their number has doubled.
#[derive(Default)]
pub(crate) struct Sample {
    cells: Vec<Cell>,
    merged: usize,
    /// Whether some reports stand in for other times than their own, as any shorter than a day do.
    pub(super) has_gaps: bool,
}

/// A sample, with each report's weight. The weights of all reports sum to 1.
#[derive(Clone)]
pub(super) struct Weighted<'a> {
    pub cells: &'a [Cell],
    /// For each cell, its terminal's place in `weights`.
    pub places: Vec<u32>,
    /// The terminals, in rising order.
    pub terminals: Vec<u32>,
    /// For each terminal, the weight of each slot that its reports stand for.
    pub weights: Vec<f64>,
    /// The slots that a report with no chance stands for.
    usual: f64,
    pub reports: u64,
    /// For each table, the sums of its reports' weights and of their squares.
    pub by_table: Vec<Mass>,
    /// For each table, what the weights of its reports are multiplied by.
    factors: Vec<f64>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mass {
    pub weight: f64,
    pub squares: f64,
}

impl Cell {
    /// One report, whose slot had the same chance as its terminal's others.
    pub fn one(terminal: u32, table: u16, output: u16) -> Self {
        Self { terminal, table, output, reports: 1, chance: None }
    }

    /// The slots that each of its reports stands for.
    fn stands_for(&self, usual: f64) -> f64 {
        self.chance.map_or(usual, |chance| chance.get().recip())
    }
}

/// 1 for none.
fn median(values: impl Iterator<Item = f64>) -> f64 {
    Some(values.collect::<Vec<_>>())
        .filter(|values| !values.is_empty())
        .map_or(1.0, |values| quantiles(values, [0.5])[0])
}

impl Mass {
    /// How many reports of equal weight would be as precise (Kish).
    pub(super) fn effective(self) -> f64 {
        self.weight.powi(2) / self.squares
    }
}

impl std::iter::Sum for Mass {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            weight: a.weight + b.weight,
            squares: a.squares + b.squares,
        })
    }
}

impl Sample {
    pub(super) fn push(&mut self, cell: Cell) {
        self.cells.push(cell);
        if self.cells.len() >= 2 * self.merged.max(1 << 16) {
            let key = |cell: &Cell| (cell.terminal, cell.table, cell.output, cell.chance);
            self.cells.sort_unstable_by_key(key);
            self.cells.dedup_by(|later, earlier| {
                let is_same = key(later) == key(earlier);
                earlier.reports += if is_same { later.reports } else { 0 };
                is_same
            });
            self.merged = self.cells.len();
        }
    }

    pub(crate) fn cells(&self) -> &[Cell] {
        &self.cells
    }

    /// Among the terminals whose slots had chances, each report weighs the inverse of its own (Hájek). Counting those
    /// terminals equally would favour the ones that had the better chance to be there at all.
    pub(super) fn weighted(&self, weigh: Weigh, tables: usize) -> Weighted<'_> {
        self.weighted_by(tables, |_, owns| {
            let plain = |own: &Own| if weigh == Weigh::Report { own.reports as f64 } else { 1.0 };
            let planned = || owns.iter().filter(|own| own.has_chances);
            let most = MOST_WEIGHT * median(planned().map(|own| own.slots));
            let scale =
                planned().map(plain).sum::<f64>() / planned().map(|own| own.slots.min(most)).sum::<f64>();
            owns.iter()
                .map(|own| if own.has_chances { scale * own.slots.min(most) } else { plain(own) })
                .collect()
        })
    }

    /// With each terminal as important as it is said to be.
    pub(super) fn weighted_as(&self, importance: impl Fn(u32) -> f64, tables: usize) -> Weighted<'_> {
        self.weighted_by(tables, |terminals, _| terminals.iter().copied().map(importance).collect())
    }

    fn weighted_by(
        &self,
        tables: usize,
        importances: impl FnOnce(&[u32], &[Own]) -> Vec<f64>,
    ) -> Weighted<'_> {
        let usual = median(self.cells.iter().filter_map(|cell| Some(cell.chance?.get().recip())));
        // The store gives cells nearly in this order, so sorting is quicker than hashing.
        let mut order: Vec<usize> = (0..self.cells.len()).collect();
        let terminal = |&index: &usize| self.cells[index].terminal;
        order.sort_by_key(terminal);
        let (mut terminals, mut owns) = (Vec::new(), Vec::new());
        let mut places = vec![0; self.cells.len()];
        for own in order.chunk_by(|a, b| terminal(a) == terminal(b)) {
            own.iter().for_each(|&index| places[index] = owns.len() as u32);
            terminals.push(terminal(&own[0]));
            let cells = || own.iter().map(|&index| &self.cells[index]);
            owns.push(Own {
                reports: cells().map(|cell| cell.reports).sum(),
                slots: cells().map(|cell| cell.reports as f64 * cell.stands_for(usual)).sum(),
                has_chances: cells().any(|cell| cell.chance.is_some()),
            });
        }
        let reports = owns.iter().map(|own| own.reports).sum();
        let importances = importances(&terminals, &owns);
        let whole: f64 = importances.iter().sum();
        let weights =
            importances.iter().zip(&owns).map(|(importance, own)| importance / (own.slots * whole)).collect();
        let (by_table, factors) = (Vec::new(), vec![1.0; tables]);
        let mut weighted =
            Weighted { cells: &self.cells, places, terminals, weights, usual, reports, by_table, factors };
        let mut by_table = vec![Mass::default(); tables];
        for (cell, _, weight) in weighted.iter() {
            let mass = &mut by_table[usize::from(cell.table)];
            mass.weight += weight * cell.reports as f64;
            mass.squares += weight * weight * cell.reports as f64;
        }
        weighted.by_table = by_table;
        weighted
    }
}

impl Weighted<'_> {
    /// Each cell, with its terminal's place and the weight of one of its reports.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Cell, usize, f64)> {
        self.cells.iter().zip(&self.places).map(|(cell, &place)| {
            (
                cell,
                place as usize,
                self.weights[place as usize]
                    * cell.stands_for(self.usual)
                    * self.factors[usize::from(cell.table)],
            )
        })
    }

    /// Keeps this share of each table's weight. All weights then sum to 1 again.
    pub(super) fn reweigh(&mut self, kept: Vec<f64>) {
        let total: f64 = self.by_table.iter().zip(&kept).map(|(mass, kept)| mass.weight * kept).sum();
        for ((mass, factor), kept) in self.by_table.iter_mut().zip(&mut self.factors).zip(kept) {
            let scale = kept / total;
            *factor *= scale;
            *mass = Mass { weight: mass.weight * scale, squares: mass.squares * scale * scale };
        }
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = usize> {
        (0..self.by_table.len()).filter(|&table| self.by_table[table].weight > 0.0)
    }

    /// For each table, the weight of each of its outputs.
    pub(super) fn outputs(&self, tables: &[Arc<CheckedTable>]) -> Vec<Vec<f64>> {
        let mut outputs: Vec<_> = tables.iter().map(|table| vec![0.0; table.values().len()]).collect();
        for (cell, _, weight) in self.iter() {
            outputs[usize::from(cell.table)][usize::from(cell.output)] += weight * cell.reports as f64;
        }
        outputs
    }
}
