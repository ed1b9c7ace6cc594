//! Releases reach terminals whole, in stages, and can be taken back.

use std::{
    io::Write,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    on_each_broker, until,
};
use serde_json::{Value, json};

on_each_broker!(swaps_lose_double_and_mix_nothing, canaries_halt_a_bad_release, a_late_fault_falls_back);

/// Odd releases pair ε = 1 with a mechanism of two outputs, and even ones ε = 2 with one of 64.
fn swaps_lose_double_and_mix_nothing(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    let duchi = alpine_runtime::builtin::read("builtin:duchi".as_ref()).unwrap();
    let odd = flat_policy(1.0);
    let even = flat_policy(2.0);
    let done = AtomicBool::new(false);
    let mut input = host.take_input();
    let fed = thread::scope(|scope| {
        let feeder = scope.spawn(|| {
            let going = (0..1_000_000).take_while(|_| !done.load(Ordering::Relaxed));
            going
                .take_while(|_| input.write_all(b"50\n").is_ok())
                .inspect(|_| thread::sleep(Duration::from_millis(2)))
                .count()
        });
        for swap in 1..=1000 {
            let release = if swap % 2 == 1 { fleet.push(&[&odd, &duchi]) } else { fleet.push(&[&even]) };
            fleet.until_status("a", "release", &release);
        }
        done.store(true, Ordering::Relaxed);
        feeder.join().unwrap()
    });
    drop(input);
    assert!(host.finish().success);

    let reports = fleet.all("/reports");
    assert!(
        reports.iter().map(|report| report["seq"].as_u64().unwrap()).eq(0..fed as u64),
        "each reading is stored once"
    );
    let mut releases: Vec<u64> = reports.iter().map(|report| report["release"].as_u64().unwrap()).collect();
    for (report, release) in reports.iter().zip(&releases).filter(|&(_, &release)| release > 0) {
        let whole = if release % 2 == 1 {
            report["epsilon"] == 1.0 && report["outputs"][0][1].as_u64() < Some(2)
        } else {
            report["epsilon"] == 2.0
        };
        assert!(whole, "{report}");
    }
    releases.dedup();
    assert!(releases.is_sorted() && releases.len() > 500);
    assert!(std::fs::read_dir(fleet.scratch.path("a/components")).unwrap().count() <= 3);
}

#[test]
fn a_new_mechanism_brings_its_tables_though_the_budget_stays_the_same() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    let policy = flat_policy(1.0);
    let duchi = alpine_runtime::builtin::read("builtin:duchi".as_ref()).unwrap();
    let mut highest_output = |release: Value| {
        fleet.until_status("a", "release", &release);
        fleet.report("a", &mut host, 50);
        let reports = fleet.all("/reports").into_iter().filter(|report| report["release"] == release);
        reports.filter_map(|report| report["outputs"][0][1].as_u64()).max().unwrap()
    };
    assert!(highest_output(fleet.push(&[&policy])) > 1);
    assert!(highest_output(fleet.push(&[&policy, &duchi])) <= 1);
}

fn canaries_halt_a_bad_release(fleet: Fleet) {
    let names = ["a", "b", "c"];
    let mut hosts = names.map(|name| {
        fleet.join(name, "");
        fleet.host(name, "")
    });
    fleet.launch(&names);
    fleet.scratch.write("good.wasm", flat_policy(1.0));
    fleet.scratch.write("bad.wasm", rogue("mechanism", "identity"));

    let good = fleet.cli("release push good.wasm --sign").json();
    let canary = names.iter().position(|name| good["canaries"] == json!([name])).unwrap();
    fleet.until_status(names[canary], "release", &good["id"]);
    assert_eq!(
        names.iter().filter(|name| fleet.terminal(name)["status"]["release"] == 0).count(),
        2,
        "the others wait for the canary"
    );
    fleet.report(names[canary], &mut hosts[canary], 10);
    names.iter().for_each(|name| fleet.until_status(name, "release", &good["id"]));

    assert_says!(fleet.refused("release push bad.wasm"), "it is not signed");
    assert_says!(fleet.refused("release push bad.wasm --sign"), "fails on the edge already", "leaks ε");
    assert_says!(fleet.refused("release push bad.wasm --sign --unchecked --wait"), "release 2 was halted");
    assert_says!(
        fleet.until_event("halted", &Value::Null)["message"].as_str().unwrap(),
        "gave it up",
        "`rogue-mechanism`",
        "leaks ε"
    );
    names.iter().for_each(|name| fleet.until_status(name, "release", &json!(3)));
    assert_eq!(
        names.iter().filter(|name| fleet.terminal(name)["status"]["failure"]["release"] == 2).count(),
        1
    );
    assert_eq!(fleet.report("b", &mut hosts[1], 1)["epsilon"], 1.0);

    let reverted = fleet.cli("release revert").json();
    fleet.until_status("b", "release", &reverted["id"]);
    assert!(
        reverted["components"] == json!([])
            && fleet.report("b", &mut hosts[1], 1)["epsilon"].as_f64() > Some(2.0)
    );
}

fn a_late_fault_falls_back(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    let good = fleet.push(&[&flat_policy(1.0)]);
    fleet.until_status("a", "release", &good);
    fleet.report("a", &mut host, 10);
    // It passes the self-test's eleven calls, and no more.
    fleet.until_status("a", "release", &fleet.push(&[&rogue("policy", "late:11:NaN")]));
    let last = fleet.report("a", &mut host, 5);
    assert!(last["release"] == good && last["epsilon"] == 1.0);
    fleet.until_status("a", "release", &good);
    assert_says!(fleet.terminal("a")["status"]["failure"]["reason"].as_str().unwrap(), "faulted");
    assert_says!(host.log(), "`rogue-policy`", "NaN is not a budget");

    host.kill();
    let mut host = fleet.host("a", "");
    assert_eq!(fleet.report("a", &mut host, 1)["release"], good);
}

#[test]
fn a_release_keeps_what_it_does_not_replace_and_can_await_approval() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    let roles = |release: &Value| {
        release["components"]
            .as_array()
            .unwrap()
            .iter()
            .map(|c| c["role"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    fleet.cli("release push builtin:wifi-detector builtin:a40-b5 --canaries 0");
    let held = fleet.cli("release push builtin:a5-b40 --hold --canaries 0").json();
    assert!(held["stage"] == "pending" && roles(&held) == ["policy", "scorer:channel"]);
    fleet.until_status("a", "release", &json!(1));
    assert_eq!(fleet.report("a", &mut host, 1)["release"], 1);
    fleet.cli("release approve 2");
    fleet.until_status("a", "policy", &json!({"alpha": 5.0, "beta": 40.0}));
    assert_says!(fleet.refused("release approve 1"), "neither awaits approval");
    fleet.scratch.write("settings.toml", "[lightae]\nmemory_budgt = 0.5");
    assert_says!(fleet.refused("release push --settings settings.toml"), "did you mean `memory_budget`?");
}

#[test]
fn no_task_gets_more_than_the_owner_offers() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let mut host =
        fleet.scratch.start("alpine-host --state a --input - --columns x,secret --field x:0:100 --period 1h");
    fleet.cli("task launch --field secret:0:100 --field x:0:100 --period 0s");
    fleet.until_status("a", "notice", &json!("task 1 asks for secret:0:100, which the owner does not offer"));
    host.feed(&"1,2\n".repeat(100));
    assert!(host.finish().success);
    let reports = fleet.all("/reports");
    assert!(
        reports.len() == 1
            && reports[0]["outputs"].as_array().unwrap().len() == 1
            && reports[0]["outputs"][0][0] == 1
    );
}

#[test]
fn a_stopped_task_stops_reports() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    fleet.report("a", &mut host, 2);
    fleet.until_status("a", "task", &fleet.cli("task stop 1").json()["id"]);
    host.feed("50\n50\n");
    assert_says!(host.finish().stderr, "2 reports released");
    until("the edge has only those", || fleet.all("/reports").len() == 2);
}
