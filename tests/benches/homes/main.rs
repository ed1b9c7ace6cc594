//! What a daily budget costs an operator and gives an owner, from the built programs. Name parts to
//! run only those: swiss, mixed, attacks, year. The part `picture` redraws the README's picture.

mod picture;

use std::time::Instant;

use alpine_readings::{Column, Format, Table, statistics::mean};
use alpine_tests::{
    attacks::House,
    inputs::{IGNORE_LOAD, flat_policy, readings},
    process::Scratch,
};
use rayon::prelude::*;
use serde_json::Value;

const REPEATS: usize = 5;
const FIELD: &str = "power:0:10000";
const HIGH: f64 = 10_000.0;
/// Monday 2018-10-29, when the Swiss homes' readings begin.
const START: usize = 1_540_771_200;
const QUARTERS_PER_DAY: usize = 96;

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, part) in [("swiss", swiss as fn()), ("mixed", mixed), ("attacks", attacks), ("year", year)] {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            part();
        }
    }
    if asked.iter().any(|asked| asked == "picture") {
        picture::draw();
    }
}

/// A terminal for each home, whose readings are a quarter of an hour apart.
struct Homes<'a> {
    scratch: &'a Scratch,
    count: usize,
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
        scratch.run(
            "echo 1 | alpine-host --columns x --field x:0:1 --component builtin:best-mechanism --state first",
        );
        Self { scratch, count: homes.len() }
    }

    /// Runs new terminals with this slot, and gives the series that the edge estimates.
    fn series(&self, slot: &str, by: &str) -> Vec<Value> {
        self.scratch.run("rm -rf states reports; mkdir states reports");
        (0..self.count).into_par_iter().for_each(|home| {
            self.scratch.run(&format!(
                "mkdir states/{home}; ln -s ../../first/cache states/{home}/cache
                 alpine-host --config host.toml --state states/{home} --input homes/{home}.csv --time-column time \
                     --field {FIELD} --budget 4/day --slot {slot} --component builtin:best-mechanism > reports/{home}"
            ));
        });
        let estimate = self
            .scratch
            .run(&format!("alpine-edge estimate --input reports/* --field {FIELD} --by {by} --json"));
        serde_json::from_value(estimate.json()["series"].take()).unwrap()
    }
}

/// The mean over all homes of each of `points` points, where the slots of `quarters` take turns. Each
/// slot's mean is clamped, as it is in a report.
fn truth(homes: &[Vec<f64>], quarters: usize, points: usize) -> Vec<f64> {
    let of_point = |point: usize| {
        let slots = homes.iter().flat_map(|home| home.chunks(quarters).skip(point).step_by(points));
        mean(slots.map(|slot| mean(slot.iter().copied()).clamp(0.0, HIGH)))
    };
    (0..points).map(of_point).collect()
}

fn swiss() {
    let scratch = Scratch::with_data().unwrap();
    let columns = (0..403).map(|home| Column::number(format!("h{home:03}"))).collect();
    let table = Table::open(&scratch.path("data/swiss_homes/power.csv.gz"), &Format::default(), columns);
    let rows = table.unwrap().read_all(1 << 20).unwrap();
    let homes: Vec<Vec<f64>> =
        (0..403).map(|home| rows.iter().map(|row| row[home].unwrap()).collect()).collect();
    let fleet = Homes::new(&scratch, &homes);
    let days = rows.len() / QUARTERS_PER_DAY;

    for (by, slot, truth) in
        [("day", "1day", truth(&homes, QUARTERS_PER_DAY, days)), ("hour-of-day", "1h", truth(&homes, 4, 24))]
    {
        let runs: Vec<Vec<Value>> = (0..REPEATS).map(|_| fleet.series(slot, by)).collect();
        assert!(runs.iter().all(|series| series.len() == truth.len()));
        let rmse = |series: &Vec<Value>| {
            mean(
                series
                    .iter()
                    .zip(&truth)
                    .map(|(point, truth)| (point["mean"].as_f64().unwrap() - truth).powi(2)),
            )
            .sqrt()
        };
        let coverage = |key: &str| {
            let holds = |(point, &truth): (&Value, &f64)| {
                point[key][0].as_f64() <= Some(truth) && Some(truth) <= point[key][1].as_f64()
            };
            mean(runs.iter().flat_map(|series| series.iter().zip(&truth)).map(holds).map(f64::from))
        };
        let plan = scratch.run(&format!(
            "alpine-edge plan --terminals 403 --budget 4/day --field {FIELD} --slot {slot} --days {days} --mechanism builtin:best-mechanism --json"
        ));
        let questions = plan.json()["questions"].take();
        let planned =
            &questions.as_array().unwrap().iter().find(|question| question["by"] == by).unwrap()["error"];
        println!(
            "by {by}: RMSE {:.0} W, the mean of {:.0?}; planned {:.0} W; coverage {:.3}, and {:.3} for the noise alone",
            mean(runs.iter().map(rmse)),
            runs.iter().map(rmse).collect::<Vec<_>>(),
            planned.as_f64().unwrap(),
            coverage("mean_interval"),
            coverage("noise_interval")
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
