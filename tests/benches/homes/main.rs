//! What a daily budget costs an operator and gives an owner, from the built programs. Name parts to
//! run only those: swiss, shy, few, mixed, attacks, exposure, year. The part `picture` redraws the README's picture.

mod exposure;
mod influence;
mod picture;

use std::time::Instant;

use alpine_readings::statistics::{mean, quantiles};
use alpine_tests::{
    attacks::House,
    homes,
    inputs::{IGNORE_LOAD, flat_policy, readings},
    process::Scratch,
};
use rayon::prelude::*;
use serde_json::Value;

const REPEATS: usize = 5;
const FIELD: &str = "power:0:10000";
const BEST: &str = "builtin:best-mechanism";
const HIGH: f64 = 10_000.0;
/// Monday 2018-10-29, when the Swiss homes' readings begin.
const START: usize = 1_540_771_200;
const QUARTERS_PER_DAY: usize = 96;

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, part) in [
        ("swiss", swiss as fn()),
        ("shy", influence::shy),
        ("few", influence::few),
        ("mixed", mixed),
        ("attacks", attacks),
        ("exposure", exposure::run),
        ("year", year),
    ] {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            part();
        }
    }
    if asked.iter().any(|asked| asked == "picture") {
        picture::draw();
    }
}

/// A terminal for each home, whose readings are a quarter of an hour apart. NaN is one that is unknown.
struct Homes<'a> {
    scratch: &'a Scratch,
    count: usize,
    mechanism: &'static str,
}

impl<'a> Homes<'a> {
    fn new(scratch: &'a Scratch, homes: &[Vec<f64>]) -> Self {
        for (index, home) in homes.iter().enumerate() {
            let rows = home
                .iter()
                .enumerate()
                .map(|(quarter, watts)| format!("{},{watts}\n", START + 900 * quarter));
            scratch.write(&format!("homes/{index}.csv"), format!("time,power\n{}", rows.collect::<String>()));
        }
        scratch.write("host.toml", IGNORE_LOAD);
        // All terminals share the compiled components.
        Self { scratch, count: homes.len(), mechanism: BEST }
    }

    /// Runs new terminals with this slot, whose reports are then in `reports`.
    fn report(&self, slot: &str) {
        self.scratch.run("rm -rf states reports; mkdir states reports");
        (0..self.count).into_par_iter().for_each(|home| {
            self.scratch.run(&format!(
                "alpine-host --config host.toml --state states/{home} --input homes/{home}.csv --time-column time \
                     --field {FIELD} --budget 4/day --slot {slot} --mechanism {} > reports/{home}",
                self.mechanism
            ));
        });
    }

    /// The series that the edge estimates from some files of reports.
    fn estimate(&self, files: &str, by: &str) -> Vec<Value> {
        let estimate = self
            .scratch
            .run(&format!("alpine-edge estimate --input {files} --field {FIELD} --by {by} --json"));
        serde_json::from_value(estimate.json()["series"].take()).unwrap()
    }

    /// Runs new terminals with this slot, and gives their series.
    fn series(&self, slot: &str, by: &str) -> Vec<Value> {
        self.report(slot);
        self.estimate("reports/*", by)
    }
}

/// The mean over all homes of each of `points` points, where the slots of `quarters` take turns. Each
/// slot's mean is clamped, as it is in a report, and an unknown one is left out.
fn truth(homes: &[Vec<f64>], quarters: usize, points: usize) -> Vec<f64> {
    let of_point = |point: usize| {
        let slots = homes.iter().flat_map(|home| home.chunks(quarters).skip(point).step_by(points));
        mean(slots.map(|slot| mean(slot.iter().copied()).clamp(0.0, HIGH)).filter(|watts| !watts.is_nan()))
    };
    (0..points).map(of_point).collect()
}

fn rmse(series: &[Value], truth: &[f64]) -> f64 {
    assert_eq!(series.len(), truth.len());
    mean(series.iter().zip(truth).map(|(point, truth)| (point["mean"].as_f64().unwrap() - truth).powi(2)))
        .sqrt()
}

/// The share of the intervals under `key` that hold their truth, and their mean half-width.
fn intervals<'a>(points: impl Iterator<Item = (&'a Value, &'a f64)>, key: &str) -> [f64; 2] {
    let ends = |point: &Value| [0, 1].map(|end| point[key][end].as_f64().unwrap());
    let all: Vec<_> = points.map(|(point, truth)| (ends(point), truth)).collect();
    [
        mean(all.iter().map(|&([low, high], truth)| (low..=high).contains(truth).into())),
        mean(all.iter().map(|([low, high], _)| (high - low) / 2.0)),
    ]
}

/// The same homes, with the lowest fifth of all their days unknown.
fn without_the_lowest_fifth(homes: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let days = homes.iter().flat_map(|home| home.chunks(QUARTERS_PER_DAY));
    let [fifth] = quantiles(days.map(|day| mean(day.iter().copied())).collect(), [0.2]);
    let known =
        |day: &[f64]| if mean(day.iter().copied()) < fifth { vec![f64::NAN; day.len()] } else { day.into() };
    homes.iter().map(|home| home.chunks(QUARTERS_PER_DAY).flat_map(known).collect()).collect()
}

fn swiss() {
    let scratch = Scratch::with_data().unwrap();
    let all = homes::swiss(&scratch);
    let days = all[0].len() / QUARTERS_PER_DAY;
    let some = without_the_lowest_fifth(&all);

    for (what, homes, by, slot, quarters, points) in [
        ("bounded-laplace", &all, "day", "1day", QUARTERS_PER_DAY, days),
        ("all", &all, "day", "1day", QUARTERS_PER_DAY, days),
        ("a fifth unknown", &some, "day", "1day", QUARTERS_PER_DAY, days),
        ("all", &all, "hour-of-day", "1h", 4, 24),
    ] {
        let mechanism = if what == "bounded-laplace" { "builtin:bounded-laplace" } else { BEST };
        let fleet = Homes { mechanism, ..Homes::new(&scratch, homes) };
        let truth = truth(homes, quarters, points);
        let runs: Vec<Vec<Value>> = (0..REPEATS).map(|_| fleet.series(slot, by)).collect();
        let errors: Vec<f64> = runs.iter().map(|series| rmse(series, &truth)).collect();
        let held = |key| intervals(runs.iter().flat_map(|series| series.iter().zip(&truth)), key);
        let plan = scratch.run(&format!(
            "alpine-edge plan --terminals 403 --budget 4/day --field {FIELD} --slot {slot} --days {days} --mechanism {mechanism} --json"
        ));
        let questions = plan.json()["questions"].take();
        let planned =
            &questions.as_array().unwrap().iter().find(|question| question["by"] == by).unwrap()["error"];
        println!(
            "{what}, by {by}: RMSE {:.0} W, the mean of {errors:.0?}; planned {:.0} W; coverage and half-width {:.3?}, \
             and {:.3?} for the noise alone; {:.3} had no value",
            mean(errors.iter().copied()),
            planned.as_f64().unwrap(),
            held("mean_interval"),
            held("noise_interval"),
            mean(runs.iter().flatten().map(|point| point["no_value_share"].as_f64().unwrap()))
        );
    }
}

/// One terminal reads 8 and reports at ε 4, and another reads 40 and reports at ε 1.
fn mixed() {
    let scratch = Scratch::default();
    scratch.write("policy.wasm", flat_policy(4.0));
    for rows in [[30_000, 30_000], [30_000, 3000], [3000, 30_000]] {
        let estimate = |_| {
            for ((reading, epsilon), rows) in [(8.0, 4), (40.0, 1)].into_iter().zip(rows) {
                scratch.write("x.csv", readings(reading, rows));
                scratch.run(&format!("alpine-host --input x.csv --field x:0:50 --component policy.wasm --max-epsilon {epsilon} > at-{epsilon}"));
            }
            scratch
                .run("alpine-edge estimate --input at-4 --input at-1 --field x:0:50 --quantiles 0.25 --json")
                .json()["mean"]
                .as_f64()
                .unwrap()
        };
        println!(
            "{rows:?} reports, of a true mean of 24: {:.2?}",
            (0..REPEATS).map(estimate).collect::<Vec<_>>()
        );
    }
}

fn attacks() {
    let scratch = Scratch::with_data().unwrap();
    let house = House::load(&scratch);
    println!(
        "F1 for the minutes over 1.5 kW, and for the kettle\na guess by the hour: {:.3?}",
        house.guess()
    );
    println!("no budget: {:.3?}", house.attack(&scratch, ""));
    for flags in ["--budget 4/day", "--budget 4/day --slot 1h"] {
        let runs: Vec<_> = (0..REPEATS).map(|_| house.attack(&scratch, flags)).collect();
        println!("{flags}: {:.3?}", [0, 1].map(|attack| mean(runs.iter().map(|run| run[attack]))));
    }
}

/// A row for each second, through a pipe.
fn year() {
    let scratch = Scratch::default();
    let host =
        "alpine-host --input - --columns time --time-column time --field time:0:1 --budget 4/day --slot 1h";
    scratch.run("echo 1 | alpine-host --columns x --field x:0:1 --state year");
    for days in [7, 365] {
        let started = Instant::now();
        let outcome = scratch.run(&format!(
            "rm year/*.json year/lock; seq {START} {} | /usr/bin/time -f %M -o peak {host} --state year | wc -l; cat peak",
            START + days * 86_400 - 1
        ));
        let [reports, kilobytes] = outcome.numbers("")[..] else { panic!("{}", outcome.stdout) };
        println!(
            "{days} days: {reports} reports in {:.1} s, at most {:.1} MB resident",
            started.elapsed().as_secs_f64(),
            kilobytes / 1e3
        );
    }
}
