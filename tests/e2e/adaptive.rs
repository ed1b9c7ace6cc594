//! A policy that plans: what it spends, how it is trained, and that estimates stay unbiased under it.

use alpine_analysis::estimate::{
    Weigh, When,
    internal::{By, Cell, Collection, Grouping},
};
use alpine_privacy::internal::{Floor, Odds};
use alpine_protocol::{Epsilon, Length};
use alpine_readings::statistics::mean;
use alpine_runtime::{
    builtin,
    internal::Situation,
    sandbox::{Policy, Sandbox},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    homes,
    inputs::hourly,
    process::{Outcome, Scratch},
    until,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::{
    feedback::{keep_feeding, watch},
    studies::replay,
};

const FEATURES: &str = "--channel-features 'RSSI,Link Quality,Ping Delay'";

/// Writes FD's normal rows as `calm.csv`, and its anomalous ones as `attack.csv`.
fn split_the_trace(scratch: &Scratch) {
    scratch.run(
        r#"trace=data/wifi_channel/fd_test.csv
        tr -d '\r' < $trace | awk -F, 'NR == 1 || $5 == 0' > calm.csv
        tr -d '\r' < $trace | awk -F, 'NR == 1 || $5 == 1' > attack.csv"#,
    );
}

fn a_day(outcome: &Outcome, days: i64) -> f64 {
    outcome.numbers("/epsilon").iter().sum::<f64>() / days as f64
}

#[test]
fn it_spends_its_budget_when_calm_and_a_quarter_of_that_at_most_under_attack() {
    let Some(scratch) = Scratch::with_data() else { return };
    split_the_trace(&scratch);
    // Under attack, the mean of so many days has a standard error of 0.06.
    let days = 500;
    scratch.write("x.csv", hourly(0..24 * days, |_| 1.0));
    let spent = ["calm", "attack"].map(|channel| {
        let flags = "--input x.csv --time-column time --field x:0:9 --budget 4/day --slot 1h --component builtin:adaptive";
        a_day(&scratch.run(&format!("alpine-host {flags} --component builtin:wifi-detector --channel-trace {channel}.csv {FEATURES} --state {channel}")), days)
    });
    println!("ε a day, when calm and under attack: {spent:.2?}");
    assert!(spent[0] >= 3.4 && spent[1] <= spent[0] / 4.0, "{spent:?}");
}

#[test]
fn each_of_three_seeds_has_nine_tenths_of_the_oracles_gain_on_the_authors_trace() {
    let Some(scratch) = Scratch::with_data() else { return };
    let run = "alpine-kit run builtin:wifi-detector --input data/wifi_channel/fd_test.csv --features 'RSSI,Link Quality,Ping Delay'";
    let labels = homes::columns(&scratch, "wifi_channel/fd_test.csv", ["label".into()]).remove(0);
    let mut pools = [Vec::new(), Vec::new()];
    scratch
        .run(run)
        .numbers("/risk")
        .into_iter()
        .zip(labels)
        .for_each(|(risk, label)| pools[label as usize].push(risk));
    // Its rows are shuffled, so they are laid out in bursts of four hours, a sixth of the time.
    let (rng, mut is_attacked) = (&mut StdRng::seed_from_u64(0), false);
    let row = |_| {
        is_attacked ^= rng.random_bool(if is_attacked { 0.25 } else { 0.05 });
        let pool = &pools[usize::from(is_attacked)];
        format!("{}\n", pool[rng.random_range(0..pool.len())])
    };
    scratch.write("risks.csv", format!("risk\n{}", (0..24_000).map(row).collect::<String>()));
    for seed in 0..3 {
        let said = scratch
            .run(&format!("alpine-edge train planner --seed {seed} --test-trace risks.csv --out p.wasm"))
            .stdout;
        print!("{said}");
        assert!(
            said.split("it gains ").nth(1).unwrap().split('%').next().unwrap().parse::<f64>().unwrap()
                >= 90.0,
            "{said}"
        );
    }
}

#[test]
fn an_operators_own_traces_and_range_are_trained_for() {
    let scratch = Scratch::default();
    scratch.write(
        "own.jsonl",
        (0..2000)
            .map(|hour| format!("{{\"risk\": {}}}\n", if hour % 17 < 5 { 0.95 } else { 0.1 }))
            .collect::<String>(),
    );
    scratch.run("alpine-edge train planner --trace own.jsonl --budget 8/day --slot 2h --epsilon 2:8 --updates 6000 --out p.wasm");
    assert_says!(scratch.run("alpine-kit check p.wasm").stdout, "ok  plans");
    let ask = |channel| {
        scratch
            .run(&format!(
                "alpine-kit run p.wasm --risk 0.1 --budget 8 --slots 12 --signal channel={channel}"
            ))
            .json()
    };
    let (calm, attacked) = (ask(0.1), ask(0.95));
    let spending = |answer: &Value| {
        answer["plan"]["epsilon"].as_f64().unwrap() * answer["plan"]["chance"].as_f64().unwrap()
    };
    assert!(calm["plan"]["epsilon"] == 8.0 && calm["epsilon"].as_f64() > Some(7.5), "{calm}");
    assert!(spending(&attacked) < spending(&calm) / 2.0, "{calm} {attacked}");
    assert_eq!(
        scratch.run("alpine-kit run builtin:policy --risk 0.1 --budget 4").json()["plan"],
        Value::Null
    );
    scratch.write("short.csv", "risk\n0.5\n");
    for (flags, cause) in [
        ("--trace short.csv", "have 1 risks, and need 480"),
        ("--epsilon 5:1", "must rise"),
        ("--slot 1d", "2 to 288 slots"),
    ] {
        assert_says!(scratch.fail(&format!("alpine-edge train planner {flags} --out q.wasm")), cause);
    }
}

/// The ε and the chance that `builtin:adaptive` asks for in each hour of a day with these risks.
fn intents(risk: impl Fn(u32) -> f64) -> Vec<(Epsilon, f64)> {
    let component = builtin::ADAPTIVE.load(&Sandbox::new(Default::default(), None).unwrap()).unwrap();
    let (mut policy, mut odds) = (Policy::start(&component, &Default::default()).unwrap(), Odds::new(80));
    let plan = |hour| {
        let situation = Situation {
            risk: risk(hour),
            dimensions: Vec::new(),
            budget: 4.0,
            budget_left: odds.left(),
            slots: 24,
            slots_left: 24 - hour,
        };
        let intent = policy.plan(&situation).unwrap().unwrap();
        let asked = (Epsilon::floor(intent.epsilon).unwrap(), intent.chance);
        odds.draw(asked, Floor::default(), (24, 23 - hour), &mut StdRng::seed_from_u64(0));
        asked
    };
    (0..24).map(plan).collect()
}

#[test]
fn the_typical_day_is_unbiased_with_attacks_in_every_evening_and_in_the_heaviest_homes() {
    let Some(scratch) = Scratch::with_data() else { return };
    let hours = |home: &Vec<f64>| {
        home.chunks(4)
            .map(|quarters| (mean(quarters.iter().copied()) / 1e4).clamp(0.0, 1.0))
            .collect::<Vec<_>>()
    };
    let mut homes: Vec<_> = homes::swiss(&scratch).iter().map(hours).collect();
    homes.sort_by(|a, b| b.iter().sum::<f64>().total_cmp(&a.iter().sum()));
    let (of_the_heavy, of_the_rest) =
        (intents(|_| 1.0), intents(|hour| if (17..23).contains(&hour) { 1.0 } else { 0.1 }));
    let mut epsilons: Vec<_> =
        of_the_heavy.iter().chain(&of_the_rest).map(|(epsilon, _)| epsilon.get()).collect();
    epsilons.sort_by(f64::total_cmp);
    epsilons.dedup();
    let tables = homes::tables("builtin:best-mechanism", &epsilons);

    // The typical day as it is estimated, and as it would be if reports had no chances.
    let repeat = |seed| {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut both = [(); 2]
            .map(|()| Collection::for_series("x:0:1".parse().unwrap(), Grouping::new(By::HourOfDay, None)));
        both.iter_mut()
            .for_each(|collection| tables.iter().for_each(|table| _ = collection.add_table(table.clone())));
        for (loads, terminal) in homes.iter().zip(0..) {
            let intents = if terminal < 100 { &of_the_heavy } else { &of_the_rest };
            for day in loads.chunks(24) {
                let mut odds = Odds::new(80);
                for (hour, &load) in day.iter().enumerate() {
                    let Some((chance, epsilon)) =
                        odds.draw(intents[hour], Floor::default(), (24, 23 - hour as u32), rng)
                    else {
                        continue;
                    };
                    let table = epsilons.iter().position(|&known| known == epsilon.get()).unwrap();
                    let cell = Cell::one(
                        terminal,
                        table as u16,
                        tables[table].simulate_index(Some(load), rng) as u16,
                    );
                    let when = Some(When { time: hour as i64 * 3600 + 1800, slot: Some(Length::HOUR) });
                    both[0]
                        .add(Cell { chance: Some(chance), ..cell }, when)
                        .and(both[1].add(cell, when))
                        .unwrap();
                }
            }
        }
        both.map(|collection| {
            Vec::from_iter(collection.series(Weigh::Terminal).unwrap().series.iter().map(|point| point.mean))
        })
    };
    // An evening hour's estimate has a standard deviation of about a tenth, so the mean of these has one of 0.6%.
    let repeats: Vec<_> = (0..300).into_par_iter().map(repeat).collect();
    let worst = [0, 1].map(|kind| {
        let bias = |hour: usize| {
            let truth = mean(homes.iter().flat_map(|loads| loads.iter().skip(hour).step_by(24).copied()));
            (mean(repeats.iter().map(|both| both[kind][hour])) / truth - 1.0).abs()
        };
        (0..24).map(bias).fold(0.0, f64::max)
    });
    println!("the largest bias of an hour, with chances and without: {worst:.4?}");
    assert!(worst[0] <= 0.03 && worst[1] > 0.03, "{worst:?}");
}

#[test]
fn chances_reach_the_edge_its_estimates_and_its_exports() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("release push builtin:adaptive builtin:best-mechanism --canaries 0");
    fleet.cli("task launch --field x:0:100 --slot 1h");
    // Each evening the load is high, and the link is jammed.
    let days = 1000;
    let rows = (0..24).map(|hour| if hour < 18 { "-50,60\n" } else { "-95,15\n" }).collect::<String>();
    fleet.scratch.write("channel.csv", format!("rssi,quality\n{rows}"));
    let flags = "--field x:0:100 --budget 4/day --slot 1h --channel-trace channel.csv --floor 0.3";
    replay(&fleet, "t", &hourly(0..24 * days, |hour| if hour % 24 < 18 { 10.0 } else { 90.0 }), flags);

    let reports = fleet.cli("reports");
    let chances = |evening: bool| {
        let lines = reports
            .lines()
            .into_iter()
            .filter(move |line| (line["time"].as_u64().unwrap() % 86_400 >= 18 * 3600) == evening);
        lines.map(|line| 24.0 * line["chance"].as_f64().unwrap())
    };
    assert!(mean(chances(true)) < mean(chances(false)) / 2.0 && chances(true).all(|chance| chance > 0.296));
    let estimate = fleet.cli("task estimate 1").json()[0].take();
    // The standard error is 2, and with no weights the mean would be 17.
    assert!((estimate["mean"].as_f64().unwrap() - 30.0).abs() < 9.0, "{estimate}");
    let slots = estimate["total"].as_f64().unwrap() / estimate["mean"].as_f64().unwrap();
    assert!((slots / (24 * days) as f64 - 1.0).abs() < 0.05, "the days with no report count too: {slots}");
    fleet.scratch.write("reports.jsonl", &reports.stdout);
    let again = fleet.scratch.run("alpine-edge estimate --input reports.jsonl --field x:0:100 --json").json();
    assert!((again["mean"].as_f64().unwrap() - estimate["mean"].as_f64().unwrap()).abs() < 1e-6);
    assert_says!(fleet.scratch.fail("alpine-host --field x:0:1 --floor 0.01"), "from 0.05 to 1");
}

#[test]
fn the_feedback_loop_retrains_a_policy_that_plans_as_one() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut first = fleet.reporting("a");
    keep_feeding(&mut first);
    fleet.cli("release push builtin:adaptive --wait");
    watch(&fleet, "");
    until("it has measured", || fleet.cli("group show").json()["watch"]["latest"].is_object());
    fleet.join("b", "");
    let mut thrifty = fleet.host("b", "--max-epsilon 0.5");
    keep_feeding(&mut thrifty);
    assert_says!(fleet.until_event("retrained", &Value::Null)["message"].as_str().unwrap(), "it plans");
    fleet.until_status("a", "release", &json!(2));
}
