//! ALPINE beside the paper's rivals, on a real fleet and at the same ε a day.

mod methods;

use std::{
    collections::{HashMap, hash_map::Entry},
    path::Path,
    sync::Arc,
    time::Instant,
};

use alpine_analysis::{
    estimate::{
        Weigh,
        internal::{Cell, Collection},
    },
    scores::auc,
    verification::Tabulate,
};
use alpine_protocol::{Epsilon, Field, internal::Report};
use alpine_readings::{Column, Format, Table, statistics::mean};
use anyhow::Result;
use rand::{SeedableRng, rngs::StdRng};
use rayon::prelude::*;

use self::methods::{DAY, HOUR, METHODS, Noise, PACED, Sent};
use super::page::Page;

const HOMES: usize = 403;
const TOP_WATTS: f64 = 10_000.0;
/// The secret is whether a home draws more than this.
const BUSY_WATTS: f64 = 3000.0;
/// The attacker averages the reports this many readings to each side.
const REACHES: [usize; 4] = [0, 2, 8, 48];
const SEAL_BYTES: usize = 8;
/// A daily budget, and what ε 4 for every reading comes to.
const DAILY: [f64; 2] = [4.0, 4.0 * DAY as f64];

pub(super) fn report(page: &mut Page, laplace: &mut dyn Tabulate, data: &Path, days: usize) -> Result<()> {
    let method = format!(
        "{HOMES} Swiss homes report their power, from 0 to 10,000 W, for {days} days of quarter-hours; each figure is of one \
         run. The rivals' papers were not at hand: each is our reading of the ALPINE paper's description, and not its \
         authors' method. All get ALPINE's wire format, a calm channel, and bounded Laplace where they name no mechanism. \
         The time is that of choosing and drawing, with no sandbox. The attacker infers whether a home draws over 3 kW, \
         by the moving average that does best on the first half of the days, and is scored on the second. The error is \
         that of the fleet's mean in each hour of the typical day. SPPA adds no noise to values, so its ε is not comparable."
    );
    page.section("Rival methods for streams", &method);
    let columns = (0..HOMES).map(|home| Column::number(format!("h{home:03}"))).collect();
    let rows = Table::open(&data.join("swiss_homes/power.csv.gz"), &Format::default(), columns)?
        .read_all(1 << 16)?;
    let unit = |cell: Option<f64>| (cell.unwrap_or(0.0) / TOP_WATTS).clamp(0.0, 1.0);
    let homes: Vec<Vec<f64>> =
        (0..HOMES).map(|home| rows.iter().take(days * DAY).map(|row| unit(row[home])).collect()).collect();

    let mut noise = Noise::new(laplace, StdRng::seed_from_u64(0));
    for daily in DAILY {
        let mut results = Vec::new();
        for (name, method) in
            METHODS.into_iter().filter(|&(name, _)| name != PACED || daily <= Epsilon::MAX.get())
        {
            // Once for the tables, which a terminal keeps.
            method(&homes[0], daily, &mut noise)?;
            let started = Instant::now();
            let sent: Vec<_> =
                homes.iter().map(|home| method(home, daily, &mut noise)).collect::<Result<_>>()?;
            let microseconds = started.elapsed().as_secs_f64() * 1e6;
            let each_day = |total: f64| total / (HOMES * days) as f64;
            let reports = || sent.iter().flatten();
            let figures = vec![
                each_day(reports().map(|report| report.epsilon).sum()),
                each_day((reports().count() * report_bytes()) as f64),
                each_day(microseconds),
                attack(&homes, &sent),
                typical_day_error(&homes, &sent)? * TOP_WATTS,
            ];
            results.push((name.to_owned(), figures));
        }
        let header = ["", "ε a day", "bytes a day", "µs a day", "the attacker's AUC", "RMSE, W"];
        let least_of_rivals =
            results.iter().filter(|(name, _)| !name.starts_with("ALPINE")).map(|(_, row)| row[1]);
        let least = least_of_rivals.fold(f64::INFINITY, f64::min);
        let (name, figures) = &results[0];
        let measured = format!(
            "{name} sends {:.0} bytes a day, and the thriftiest of our readings of the rivals {least:.0}.",
            figures[1]
        );
        let is_least = figures[1] < least;
        page.table(&header, results);
        page.claim(&format!("At ε {daily} a day, ALPINE sends the fewest bytes."), measured, is_least);
    }
    Ok(())
}

/// The size of a sealed report of one field.
fn report_bytes() -> usize {
    let report = Report { time: u32::MAX / 2, ..Report::of(1000, 1, Epsilon::MIN, 0) };
    report.encode().len() + SEAL_BYTES
}

fn attack(homes: &[Vec<f64>], sent: &[Vec<Sent>]) -> f64 {
    let readings = homes[0].len();
    let score = |reach: usize, part: std::ops::Range<usize>| {
        let of_home = |(home, sent): (&Vec<f64>, &Vec<Sent>)| {
            let guesses = moving_average(sent, readings, reach);
            part.clone().map(|at| (guesses[at], home[at] * TOP_WATTS > BUSY_WATTS)).collect::<Vec<_>>()
        };
        auc(homes.iter().zip(sent).flat_map(of_home).collect())
    };
    let tried = REACHES.par_iter().map(|&reach| (score(reach, 0..readings / 2), reach));
    let best = tried.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, reach)| reach);
    score(best, readings / 2..readings)
}

/// For each reading, the mean of what the reports say within `reach` of it; where they say nothing, the middle.
fn moving_average(sent: &[Sent], readings: usize, reach: usize) -> Vec<f64> {
    let mut sums = vec![(0.0, 0.0); readings + 1];
    for report in sent {
        report.span.clone().for_each(|at| sums[at + 1] = (report.meaning, 1.0));
    }
    for at in 0..readings {
        sums[at + 1] = (sums[at].0 + sums[at + 1].0, sums[at].1 + sums[at + 1].1);
    }
    let around = |at: usize| {
        let (before, after) = (sums[at.saturating_sub(reach)], sums[readings.min(at + reach + 1)]);
        if after.1 > before.1 { (after.0 - before.0) / (after.1 - before.1) } else { 0.5 }
    };
    (0..readings).map(around).collect()
}

/// By the edge's own estimator, or the plain mean of reports that have no noise.
fn typical_day_error(homes: &[Vec<f64>], sent: &[Vec<Sent>]) -> Result<f64> {
    let field: Field = "power:0:1".parse()?;
    let squared_error = |hour: usize| {
        let is_in_hour = |at: &usize| at % DAY / HOUR == hour;
        let truth = mean(homes.iter().flat_map(|home| (0..home.len()).filter(is_in_hour).map(|at| home[at])));
        let mut collection = Collection::new(field.clone(), None);
        let mut numbers = HashMap::new();
        let mut exact = Vec::new();
        for report in sent.iter().flatten() {
            let weight = report.span.clone().filter(is_in_hour).count();
            match &report.drawn {
                _ if weight == 0 => {}
                Some((table, output)) => {
                    let table = match numbers.entry(table.share()) {
                        Entry::Occupied(known) => *known.get(),
                        Entry::Vacant(new) => *new.insert(collection.add_table(Arc::clone(table))?),
                    };
                    collection.add(
                        Cell {
                            terminal: 0,
                            table,
                            output: (*output).into(),
                            reports: weight as u64,
                            chance: None,
                        },
                        None,
                    )?;
                }
                None => exact.push(report.meaning),
            }
        }
        let estimated =
            if collection.is_empty() { mean(exact) } else { collection.estimate(Weigh::Report, &[])?.mean };
        Ok((estimated - truth).powi(2))
    };
    Ok(mean((0..24).into_par_iter().map(squared_error).collect::<Result<Vec<_>>>()?).sqrt())
}
