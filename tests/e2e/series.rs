//! Answers from a fleet under daily budgets: in files, on a running edge, and in advance.

use alpine_analysis::estimate::{
    Weigh,
    internal::{Cell, Collection},
};
use alpine_readings::statistics::mean;
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    homes::plain_tables,
    inputs::*,
    process::Scratch,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

/// An estimate's error and whether each of its two intervals holds the truth, for seeded fleets in
/// which a higher reading means a smaller ε and fewer reports.
fn simulate(mechanism: &str, terminals: u32, reports: u32) -> Vec<(f64, [bool; 2])> {
    let tables = plain_tables(mechanism, &[4.0, 3.0, 2.0, 1.0]);
    let fleet = |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut collection = Collection::new("x:0:1".parse().unwrap(), None);
        let numbers: Vec<_> =
            tables.iter().map(|table| collection.add_table(table.clone()).unwrap()).collect();
        let readings: Vec<f64> = (0..terminals).map(|_| rng.random::<f64>().powi(2)).collect();
        for (terminal, &reading) in (0..).zip(&readings) {
            let class = (reading * 4.0) as usize;
            for _ in 0..reports >> class {
                let output = tables[class].simulate(reading, &mut rng).into();
                collection.add(Cell::one(terminal, numbers[class], output), None).unwrap();
            }
        }
        let answer = collection.estimate(Weigh::Terminal, &[]).unwrap();
        let own = mean(readings);
        let holds = |[low, high]: [f64; 2], truth: f64| low <= truth && truth <= high;
        (answer.mean - own, [holds(answer.mean_interval, 1.0 / 3.0), holds(answer.noise_interval, own)])
    };
    (0..100).map(fleet).collect()
}

#[test]
fn estimates_are_unbiased_and_intervals_hold_when_epsilon_and_rate_go_with_the_readings() {
    for (mechanism, terminals, reports) in
        [("builtin:best-mechanism", 30, 200), ("builtin:bounded-laplace", 300, 16)]
    {
        let runs = simulate(mechanism, terminals, reports);
        let bias = mean(runs.iter().map(|run| run.0));
        let rmse = mean(runs.iter().map(|run| run.0 * run.0)).sqrt();
        let coverage = [0, 1].map(|interval| mean(runs.iter().map(|run| run.1[interval].into())));
        assert!(
            bias.abs() < 0.3 * rmse && rmse < 0.04 && coverage.iter().all(|&share| share >= 0.9),
            "{mechanism}: {bias}, {rmse}, {coverage:?}"
        );
    }
}

#[test]
fn precise_reports_do_not_speak_for_noisy_ones_nor_busy_terminals_for_quiet_ones() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(4.0));
    for (name, reading, epsilon) in [("low", 8.0, 4), ("high", 40.0, 1)] {
        scratch.write("x.csv", readings(reading, 30_000));
        scratch.run(&format!(
            "alpine-host --input x.csv --field x:0:50 --component p.wasm --max-epsilon {epsilon} > {name}"
        ));
    }
    scratch.run(r#"cat low high > both; head -n 3000 low > quiet; sed 's/^{/{"terminal":"q",/' quiet | cat - high > named"#);
    for (inputs, truth, terminals) in [
        ("both", 24.0, 1),
        ("low high", 24.0, 2),
        ("quiet high", 24.0, 2),
        ("named", 24.0, 2),
        ("quiet high --weigh report", 37.1, 2),
    ] {
        let estimate = scratch
            .run(&format!("alpine-edge estimate --field x:0:50 --quantiles 0.25 --json --input {inputs}"))
            .json();
        // Weighed by report, the noisy half's error counts nearly in full.
        let tolerance = if truth == 24.0 { 1.0 } else { 2.0 };
        assert!(
            (estimate["mean"].as_f64().unwrap() - truth).abs() < tolerance
                && estimate["terminals"] == terminals,
            "{inputs}: {estimate}"
        );
        let upper_half: f64 =
            estimate["histogram"].as_array().unwrap()[30..].iter().filter_map(Value::as_f64).sum();
        assert!((upper_half - (truth - 8.0) / 32.0).abs() < 0.15, "{inputs}: {upper_half}");
    }
}

#[test]
fn files_give_a_series_by_day_or_hour_in_any_zone() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(10.0));
    scratch.write("x.csv", hourly(0..14 * 24, |hour| if hour % 24 < 12 { 20.0 } else { 80.0 }));
    let host = "alpine-host --input x.csv --time-column time --field x:0:100 --component p.wasm --component builtin:piecewise --max-epsilon 10";
    scratch.run(&format!(
        "{host} --state hourly --budget 10/hour > a; {host} --state daily  --budget 10/day > b"
    ));
    let estimate = |flags: &str| format!("alpine-edge estimate --field x:0:100 {flags}");

    let days = scratch.run(&estimate("--input a b --by day --json")).json()["series"].take();
    assert!(
        days.as_array().unwrap().len() == 14 && days[1]["start"] == MONDAY + DAY && days[1]["terminals"] == 2
    );
    let outcome = scratch.run(&estimate("--input a b --by hour-of-day --time-zone -06:00 --json"));
    assert_says!(outcome.stderr, "14 reports are not in the series");
    for (hour, point) in outcome.json()["series"].as_array().unwrap().iter().enumerate() {
        assert!(
            point["hour"] == hour && (point["mean"].as_f64() > Some(50.0)) == (6..18).contains(&hour),
            "{point}"
        );
    }
    assert_says!(
        scratch.run(&estimate("--input a --by hour --time-zone Europe/Zurich --csv")).stdout,
        "field,start,time,mean,low,high,terminals,reports\nx,1540771200,2018-10-29T01:00:00+01:00,"
    );
    assert_says!(scratch.fail(&estimate("--input b --by hour")), "give the terminals a shorter --slot");
    assert_says!(scratch.fail(&estimate("--input a ./a")), "./a is given twice");
}

#[test]
fn the_edge_files_reports_under_their_slots_at_each_owners_pace() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("x.csv", hourly(0..10 * 24, |_| 50.0));
    let task = fleet.cli("task launch --field x:0:100 --slot 1h --summary max").json();
    assert!(task["slot"] == "1h" && fleet.cli("task show 1").json()["summary"] == "max");
    for (name, flags) in [("a", "--budget 4/day"), ("b", "--budget 4/day --slot 6h"), ("c", "")] {
        fleet.join(name, "");
        fleet.scratch.run(&format!(
            "alpine-host --state {name} --input x.csv --time-column time --field x:0:100 {flags}"
        ));
    }
    assert_eq!(["a", "b", "c"].map(|name| fleet.terminal(name)["reports"].take()), [10, 10, 240]);
    assert_eq!(fleet.terminal("b")["pacing"], json!({"budget": "4/day", "slot": "6h", "summary": "max"}));
    assert_eq!(
        fleet.terminal("b")["status"]["notice"],
        "task 1 asks for slots of 1h, but the owner's are 6h"
    );

    let days = fleet.api.get::<Value>("/tasks/1/series?by=day").unwrap()[0]["series"].take();
    let days = days.as_array().unwrap();
    assert!(days.iter().map(|day| day["start"].as_i64().unwrap()).eq((0..10).map(|day| MONDAY + day * DAY)));
    assert!(days.iter().all(|day| day["terminals"] == 3 && day["reports"] == 26));
    let hours = fleet.cli("task estimate 1 --by hour-of-day --time-zone Asia/Kolkata").json();
    assert!(hours[0]["series"].as_array().unwrap().len() == 24 && hours[0]["left_out"] == 10);
    assert_eq!(
        fleet.cli("task estimate 1 --from 2018-10-30T00:00:00Z --to 2018-10-31T00:00:00Z").json()[0]["reports"],
        26
    );
    assert_says!(
        fleet.cli("task estimate 1 --by day --csv").stdout,
        "x,1540771200,2018-10-29T00:00:00+00:00,"
    );
    assert_says!(fleet.refused("task estimate 1 --by day --time-zone Mars/Olympus"), "is not a time zone");
    assert_says!(
        fleet.api.get::<Value>("/tasks/1/series?by=day&zone=UTC").unwrap_err().to_string(),
        "unknown parameter `zone`"
    );
}

#[test]
fn a_canary_with_a_budget_ends_its_trial_without_a_report() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let _host = fleet.host("a", "--budget 4/week");
    fleet.launch(&["a"]);
    fleet.scratch.write("bad.wasm", rogue("policy", "late:11:NaN"));
    assert_says!(fleet.refused("release push bad.wasm --sign --wait"), "release 1 was halted");
    assert_eq!(fleet.cli("release push builtin:a10-b10 --wait").json()["stage"], "live");
    let terminal = fleet.terminal("a");
    assert!(
        terminal["reports"] == 0 && terminal["status"]["spent"] == 0.0 && terminal["status"]["withheld"] == 0
    );
    assert_eq!(fleet.cli("group show").json()["online"], 1);
}

#[test]
fn a_plan_says_what_cannot_be_answered_and_how_many_terminals_an_error_needs() {
    let scratch = Scratch::default();
    let plan = "alpine-edge plan --budget 4/day --field power:0:10000 --mechanism builtin:piecewise";
    let day = |flags: &str| scratch.run(&format!("{plan} {flags} --json")).json()["questions"][0].take();
    // Piecewise's variance for evenly spread readings is (1/3 + (e^2 + 3) / (3 (e^2 - 1))) / (4 (e^2 - 1)),
    // which gives 92.5. A report is "no value" with the chance 0.016, so that both this and the readings' own
    // variance of 1/12 count for a little more: 95.0. The table rounds its inputs and outputs, and so adds a little.
    let first = day("--terminals 400 --error 50");
    assert!((95.0..98.6).contains(&first["error"].as_f64().unwrap()), "{first}");
    let needed = first["terminals_needed"].as_u64().unwrap();
    let [enough, too_few] =
        [needed, needed - 1].map(|terminals| day(&format!("--terminals {terminals}"))["error"].as_f64());
    assert!(enough <= Some(50.0) && too_few > Some(50.0));
    assert_says!(
        scratch.run(&format!("{plan} --terminals 400")).stdout,
        "cannot be answered: it needs a shorter --slot"
    );
    assert_says!(scratch.run(&format!("{plan} --terminals 3 --slot 1h")).stdout, "no better than a guess");
}
