//! Real homes' readings, and fleets of terminals that are simulated with seeded noise.

use std::sync::Arc;

use alpine_analysis::estimate::{
    Weigh, When,
    internal::{By, Cell, Collection, Grouping, Point},
};
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Length};
use alpine_readings::{Column, Format, Table};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use rand::Rng;

use crate::process::Scratch;

/// The columns of a table in `data`, which has no empty cells.
pub fn columns(scratch: &Scratch, file: &str, names: impl IntoIterator<Item = String>) -> Vec<Vec<f64>> {
    let wanted: Vec<_> = names.into_iter().map(Column::number).collect();
    let count = wanted.len();
    let table = Table::open(&scratch.path(&format!("data/{file}")), &Format::default(), wanted);
    let rows = table.unwrap().read_all(1 << 20).unwrap();
    (0..count).map(|column| rows.iter().map(|row| row[column].unwrap()).collect()).collect()
}

/// For each of the 403 Swiss homes, its watts in each quarter of an hour of 49 days.
pub fn swiss(scratch: &Scratch) -> Vec<Vec<f64>> {
    columns(scratch, "swiss_homes/power.csv.gz", (0..403).map(|home| format!("h{home:03}")))
}

fn start(mechanism: &str) -> Mechanism {
    let bytes = builtin::read(mechanism.as_ref()).unwrap();
    let component = Sandbox::new(Default::default(), None).unwrap().load(mechanism, &bytes).unwrap();
    Mechanism::start(&component, &Default::default()).unwrap()
}

/// A mechanism's table for any domain, with "no value".
pub fn table_of(mechanism: &str, epsilon: Epsilon, domain: Domain) -> Arc<CheckedTable> {
    start(mechanism).table(epsilon.into(), domain).unwrap().with_no_value().unwrap().clone()
}

/// The tables that a mechanism gives for numbers at these ε.
pub fn plain_tables(mechanism: &str, epsilons: &[f64]) -> Vec<Arc<CheckedTable>> {
    let mut mechanism = start(mechanism);
    let table =
        |&epsilon: &f64| mechanism.table(Epsilon::floor(epsilon).unwrap().into(), Domain::NUMERIC).unwrap();
    epsilons.iter().map(table).collect()
}

/// The same tables, with "no value".
pub fn tables(mechanism: &str, epsilons: &[f64]) -> Vec<Arc<CheckedTable>> {
    plain_tables(mechanism, epsilons).iter().map(|table| table.with_no_value().unwrap().clone()).collect()
}

/// What a simulated terminal sends.
#[derive(Clone, Copy)]
pub enum Sends {
    /// A draw for this reading, from 0 to 1, or for none.
    Honestly(Option<f64>),
    /// This output.
    Output(usize),
}

/// One estimate for each of `fleets`, in which every terminal reports one day by the table with its index.
pub fn estimates(
    tables: &[Arc<CheckedTable>],
    fleets: &[Vec<(usize, Sends)>],
    rng: &mut impl Rng,
) -> Vec<Point> {
    let mut collection = Collection::for_series("x:0:1".parse().unwrap(), Grouping::new(By::Day, None));
    tables.iter().for_each(|table| _ = collection.add_table(table.clone()).unwrap());
    for (day, fleet) in (0..).zip(fleets) {
        for (terminal, &(table, sends)) in (0..).zip(fleet) {
            let output = match sends {
                Sends::Honestly(reading) => tables[table].simulate_index(reading, rng),
                Sends::Output(output) => output,
            };
            let cell = Cell::one(terminal, table as u16, output as u16);
            collection.add(cell, Some(When { time: day * 86_400, slot: Some(Length::DAY) })).unwrap();
        }
    }
    collection.series(Weigh::Terminal).unwrap().series
}
