//! Reports, counted by terminal, table and output, and how much each weighs.

use std::sync::Arc;

use alpine_privacy::CheckedTable;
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
    /// For each terminal, the weight of one of its reports.
    pub weights: Vec<f64>,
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
            let key = |cell: &Cell| (cell.terminal, cell.table, cell.output);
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

    pub(super) fn weighted(&self, weigh: Weigh, tables: usize) -> Weighted<'_> {
        self.weighted_by(|_, reports| if weigh == Weigh::Report { reports as f64 } else { 1.0 }, tables)
    }

    /// `importance` says how much a terminal with so many reports counts.
    pub(super) fn weighted_by(&self, importance: impl Fn(u32, u64) -> f64, tables: usize) -> Weighted<'_> {
        // The store gives cells nearly in this order, so sorting is quicker than hashing.
        let mut order: Vec<usize> = (0..self.cells.len()).collect();
        let terminal = |&index: &usize| self.cells[index].terminal;
        order.sort_by_key(terminal);
        let (mut terminals, mut counts) = (Vec::new(), Vec::<u64>::new());
        let mut places = vec![0; self.cells.len()];
        for own in order.chunk_by(|a, b| terminal(a) == terminal(b)) {
            own.iter().for_each(|&index| places[index] = counts.len() as u32);
            terminals.push(terminal(&own[0]));
            counts.push(own.iter().map(|&index| self.cells[index].reports).sum());
        }
        let reports: u64 = counts.iter().sum();
        let each =
            || terminals.iter().zip(&counts).map(|(&terminal, &own)| (importance(terminal, own), own as f64));
        let whole: f64 = each().map(|(importance, _)| importance).sum();
        let weights = each().map(|(importance, own)| importance / (own * whole)).collect();
        let (by_table, factors) = (Vec::new(), vec![1.0; tables]);
        let mut weighted =
            Weighted { cells: &self.cells, places, terminals, weights, reports, by_table, factors };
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
            (cell, place as usize, self.weights[place as usize] * self.factors[usize::from(cell.table)])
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
