//! Estimates where some terminals are silent, shy or lying, or where there are few.

use alpine_analysis::estimate::{
    Weigh,
    internal::{Cell, Collection, Point},
};
use alpine_readings::statistics::mean;
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    homes::{Sends, estimates, swiss, tables},
    inputs::{flat_policy, hourly},
    process::Scratch,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::json;

const BEST: &str = "builtin:best-mechanism";

fn rmse(points: &[Point], truth: f64) -> f64 {
    mean(points.iter().map(|point| (point.mean - truth).powi(2))).sqrt()
}

fn coverage(intervals: impl IntoIterator<Item = [f64; 2]>, truth: f64) -> f64 {
    mean(intervals.into_iter().map(|[low, high]| (low..=high).contains(&truth).into()))
}

fn honest(count: usize, reading: f64) -> Vec<(usize, Sends)> {
    vec![(0, Sends::Honestly(Some(reading))); count]
}

#[test]
fn one_shy_terminal_adds_at_most_a_tenth_to_the_error() {
    for mechanism in [BEST, "builtin:bounded-laplace"] {
        let tables = tables(mechanism, &[4.0, 0.05]);
        let mut rng = StdRng::seed_from_u64(1);
        let with_a_shy_one = [honest(400, 0.2), vec![(1, Sends::Honestly(Some(1.0)))]].concat();
        let alone = estimates(&tables, &vec![honest(400, 0.2); 2000], &mut rng);
        let together = estimates(&tables, &vec![with_a_shy_one; 2000], &mut rng);
        let truth = 81.0 / 401.0;
        assert!(rmse(&together, truth) <= 1.1 * rmse(&alone, 0.2), "{mechanism}");
        assert!(coverage(together.iter().map(|point| point.noise_interval), truth) >= 0.92, "{mechanism}");
    }
}

#[test]
fn one_liar_in_a_hundred_moves_the_mean_by_at_most_three_hundredths_whatever_it_claims() {
    let tables = tables(BEST, &[4.0, 0.05, 0.1, 0.3, 0.5, 0.7, 1.0, 1.3, 1.6, 2.0, 2.5, 3.0, 10.0]);
    for (count, reading) in [(396, 0.2), (396, 1.0), (19_800, 0.02)] {
        for table in 0..tables.len() {
            let no_value = tables[table].no_value().unwrap();
            for output in [0, no_value / 2, no_value - 1, no_value] {
                let lies = vec![(table, Sends::Output(output)); count / 99];
                // The honest terminals draw the same in both fleets.
                let [before, after] =
                    [honest(count, reading), [honest(count, reading), lies].concat()].map(|fleet| {
                        let pair = [tables[0].clone(), tables[table].clone()];
                        let fleet = fleet.into_iter().map(|(table, sends)| (table.min(1), sends)).collect();
                        estimates(&pair, &[fleet], &mut StdRng::seed_from_u64(1))[0].mean
                    });
                assert!(
                    (after - before).abs() <= 0.03,
                    "{count}, table {table}, output {output}: {before} to {after}"
                );
            }
        }
    }
}

#[test]
fn the_estimate_is_of_those_that_had_a_value_and_says_what_share_had_none() {
    for (mechanism, epsilon, tolerance) in
        [(BEST, 4.0, 0.01), (BEST, 1.0, 0.04), ("builtin:bounded-laplace", 4.0, 0.02)]
    {
        let table = &tables(mechanism, &[epsilon])[0];
        let mut rng = StdRng::seed_from_u64(1);
        let mut collection = Collection::new("x:0:1".parse().unwrap(), None);
        collection.add_table(table.clone()).unwrap();
        for terminal in 0..30_000 {
            let reading = (terminal % 10 >= 3).then(|| rng.random_range(0.6..1.0));
            let output = table.simulate_index(reading, &mut rng) as u16;
            collection.add(Cell::one(terminal, 0, output), None).unwrap();
        }
        let estimate = collection.estimate(Weigh::Terminal, &[0.5]).unwrap();
        let what = format!("{mechanism} at {epsilon}: {estimate:?}");
        assert!(
            (estimate.mean - 0.8).abs() < tolerance
                && (estimate.no_value_share.unwrap() - 0.3).abs() < tolerance,
            "{what}"
        );
        assert!((estimate.histogram.iter().sum::<f64>() - 1.0).abs() < 1e-6, "{what}");
        assert_eq!(coverage([estimate.mean_interval, estimate.quantiles[0].interval], 0.8), 1.0, "{what}");
    }
}

#[test]
fn the_interval_for_these_very_terminals_is_not_widened_by_how_much_they_differ() {
    for (mechanism, epsilon) in [(BEST, 4.0), (BEST, 1.0), (BEST, 5.0), ("builtin:duchi", 2.0)] {
        let tables = tables(mechanism, &[epsilon]);
        for count in [30, 400] {
            let readings = (0..count).map(|index| (f64::from(index) / f64::from(count)).powi(3));
            let truth = mean(readings.clone());
            let fleet: Vec<_> = readings.map(|reading| (0, Sends::Honestly(Some(reading)))).collect();
            let points = estimates(&tables, &vec![fleet; 1000], &mut StdRng::seed_from_u64(1));
            let covered = coverage(points.iter().map(|point| point.noise_interval), truth);
            let width =
                mean(points.iter().map(|point| (point.noise_interval[1] - point.noise_interval[0]) / 2.0));
            let ratio = width / rmse(&points, truth);
            assert!(covered >= 0.92 && ratio <= 3.0, "{mechanism}, {epsilon}, {count}: {covered}, {ratio}");
        }
    }
}

#[test]
fn where_nobody_had_a_value_the_mean_may_be_anything() {
    let silent = vec![(0, Sends::Honestly(None)); 400];
    let points = estimates(&tables(BEST, &[4.0]), &vec![silent; 200], &mut StdRng::seed_from_u64(1));
    assert!(points.iter().all(|point| point.no_value_share > Some(0.9) && point.mean.is_finite()));
    assert!(mean(points.iter().map(|point| (point.mean_interval == [0.0, 1.0]).into())) >= 0.95);
}

#[test]
fn intervals_of_a_few_real_homes_hold_and_those_of_thirty_are_not_wasteful() {
    let Some(scratch) = Scratch::with_data() else { return };
    let days =
        |home: &Vec<f64>| home.chunks(96).map(|day| (mean(day.iter().copied()) / 1e4).min(1.0)).collect();
    let homes: Vec<Vec<f64>> = swiss(&scratch).iter().map(days).collect();
    let truth = mean(homes.iter().flatten().copied());
    let table = &tables(BEST, &[4.0])[0];
    let mut rng = StdRng::seed_from_u64(1);
    for count in [3, 5, 10, 20, 30] {
        let mut fleet = |_| {
            let mut collection = Collection::new("x:0:1".parse().unwrap(), None);
            collection.add_table(table.clone()).unwrap();
            for terminal in 0..count {
                for &day in homes.choose(&mut rng).unwrap() {
                    let output = table.simulate_index(Some(day), &mut rng) as u16;
                    collection.add(Cell::one(terminal, 0, output), None).unwrap();
                }
            }
            collection.as_point(Weigh::Terminal).unwrap()
        };
        let points: Vec<Point> = (0..400).map(&mut fleet).collect();
        let covered = coverage(points.iter().map(|point| point.mean_interval), truth);
        let width = mean(points.iter().map(|point| (point.mean_interval[1] - point.mean_interval[0]) / 2.0));
        assert!(
            covered >= 0.92 && (count < 30 || width <= 3.0 * rmse(&points, truth)),
            "{count}: {covered}, {width}"
        );
    }
}

#[test]
fn a_task_can_leave_out_a_small_epsilon_and_a_terminal_even_a_retired_one() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("x.csv", hourly(0..10 * 24, |_| 50.0));
    fleet.scratch.write("shy.wasm", flat_policy(0.05));
    assert_says!(
        fleet.refused("task launch --field x:0:100 --min-epsilon 11"),
        "the least ε must be from 0 to 10"
    );
    assert_says!(fleet.cli("task launch --field x:0:100 --min-epsilon 1").stderr, "builtin:best-mechanism");
    for (name, flags) in [("a", ""), ("b", ""), ("shy", "--component shy.wasm")] {
        fleet.join(name, "");
        fleet.scratch.run(&format!(
            "alpine-host --config host.toml --state {name} --input x.csv --time-column time --field x:0:100 --budget 4/day {flags}"
        ));
    }
    let counts = |flags: &str| {
        let field = fleet.cli(&format!("task estimate 1 {flags}")).json()[0].take();
        [field["terminals"].clone(), field["excluded"].clone()]
    };
    assert_eq!(counts(""), [2, 10]);
    fleet.cli("terminal retire b");
    assert_eq!(fleet.cli("task exclude 1 b").json(), json!(["b"]));
    assert_eq!(counts(""), [1, 20]);
    assert_eq!(counts("--by day")[1], 20);
    assert_says!(fleet.events("task"), "task 1 leaves out `b`");
    assert_eq!(fleet.cli("task exclude 1 b --undo").json(), json!([]));
    assert_eq!(counts(""), [2, 10]);
    assert_says!(fleet.refused("task exclude 1 nobody"), "`nobody`");
}
