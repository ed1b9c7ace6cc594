//! How well the edge's estimate finds the mean of real temperatures, for each mechanism.

use std::{path::Path, sync::Arc};

use alpine_analysis::estimate::{
    Weigh,
    internal::{Cell, Collection},
};
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Field};
use alpine_readings::{Column, Format, Table, statistics::mean};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::Result;
use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;

use super::page::Page;

const REPORTS: usize = 10_000;

/// How an estimator did over many repeats.
#[derive(Debug, Clone, Copy)]
pub struct Accuracy {
    /// The root mean square error of the mean.
    pub rmse: f64,
    /// The share of the 95% intervals that held the true mean.
    pub coverage: f64,
    /// Their mean width.
    pub width: f64,
}

/// The Intel lab's temperatures from 0 to 50 °C, and that field.
pub fn intel_temperatures(data: &Path) -> Result<(Field, Vec<f64>)> {
    let columns = ["date", "time", "epoch", "mote", "temperature", "humidity", "light", "voltage"]
        .map(Into::into)
        .into();
    let table = Table::open(
        &data.join("intel_lab/data.txt.gz"),
        &Format { columns, decimal: None },
        vec![Column::number("temperature")],
    )?;
    let temperatures =
        table.read_all(1 << 22)?.into_iter().filter_map(|row| row[0]).filter(|t| (0.0..=50.0).contains(t));
    Ok(("temperature:0:50".parse()?, temperatures.collect()))
}

/// Estimates the mean of `population` from 10,000 reports, `repeats` times. The reports take turns
/// among `tables`.
pub fn accuracy(
    field: &Field,
    population: &[f64],
    tables: &[Arc<CheckedTable>],
    repeats: u64,
) -> Result<Accuracy> {
    let truth = mean(population.iter().copied());
    let repeat = |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut collection = Collection::new(field.clone(), None);
        tables.iter().try_for_each(|table| collection.add_table(table.clone()).map(drop))?;
        for (table, number) in tables.iter().zip(0..).cycle().take(REPORTS) {
            let reading = population[rng.random_range(0..population.len())];
            let output = table.simulate(field.to_unit(reading), &mut rng).into();
            collection.add(Cell::one(0, number, output), None)?;
        }
        collection.estimate(Weigh::Report, &[]).map(|estimate| (estimate.mean, estimate.mean_interval))
    };
    let runs: Vec<(f64, [f64; 2])> = (0..repeats).into_par_iter().map(repeat).collect::<Result<_>>()?;
    Ok(Accuracy {
        rmse: mean(runs.iter().map(|(mean, _)| (mean - truth).powi(2))).sqrt(),
        coverage: mean(runs.iter().map(|&(_, [low, high])| (low..=high).contains(&truth).into())),
        width: mean(runs.iter().map(|(_, [low, high])| high - low)),
    })
}

pub(super) fn report(page: &mut Page, sandbox: &Sandbox, data: &Path, repeats: u64) -> Result<()> {
    let method = format!(
        "The mean of the Intel temperatures from 0 to 50 °C, from {REPORTS} reports, {repeats} times. The paper has no such experiment."
    );
    page.section("Estimates from noisy reports", &method);
    let ((field, temperatures), mut rows) = (intel_temperatures(data)?, Vec::new());
    for builtin in builtin::MECHANISMS {
        let mut mechanism = Mechanism::start(&builtin.load(sandbox)?, &Default::default())?;
        for epsilon in [1.0, 3.0, 5.0].into_iter().filter_map(Epsilon::floor) {
            let Accuracy { rmse, coverage, width } = accuracy(
                &field,
                &temperatures,
                &[mechanism.table(epsilon.into(), Domain::NUMERIC)?],
                repeats,
            )?;
            rows.push((format!("{}, ε = {epsilon}", builtin.name), vec![rmse, coverage, width]));
        }
    }
    page.table(&["", "RMSE, °C", "coverage of the 95% interval", "its mean width, °C"], rows);
    Ok(())
}
