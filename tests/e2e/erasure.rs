//! Leaving a fleet, and being erased from it.

use std::fs;

use alpine_protocol::{Envelope, internal::Farewell};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::hourly,
    postgres::empty_database,
    until,
};
use serde_json::{Value, json};

use crate::studies::replay;

const HOME: &str = "zwiebelturm";
const LABEL: &str = "Familie Quastenflosser";
const TAG: &str = "hinterhausweg";
const FLAGS: &str = "--field x:0:100 --slot 1h";

/// All that the edge says of the task.
fn answers(fleet: &Fleet) -> Vec<String> {
    let questions = [
        "task estimate 1",
        "task estimate 1 --by hour",
        "task estimate 1 --by day --weigh report",
        "task exclude 1",
        "terminal tags",
        "reports",
    ];
    let usage = fleet.api.get::<Value>("/tasks/1").unwrap().to_string();
    questions.iter().map(|question| fleet.cli(question).stdout).chain([usage]).collect()
}

/// Gives the answers of two homes, and then has a third join that leaves every trace that it can.
fn with_a_third_home(fleet: &Fleet) -> Vec<String> {
    fleet.cli("task launch --field x:0:100 --slot 1h");
    ["a", "b"].iter().for_each(|name| replay(fleet, name, &hourly(0..48, |_| 20.0), FLAGS));
    let without_it = answers(fleet);
    replay(fleet, HOME, &hourly(0..72, |_| 90.0), FLAGS);
    for command in [
        format!("terminal label {HOME} '{LABEL} of old'"),
        format!("terminal label {HOME} '{LABEL}'"),
        format!("terminal tag {HOME} street={TAG}"),
        format!("enrol c {HOME}"),
    ] {
        fleet.cli(&command);
    }
    assert_ne!(answers(fleet), without_it);
    fleet.cli(&format!("task exclude 1 {HOME}"));
    without_it
}

/// Whether any of the files of the edge's SQLite database tells of the home.
fn is_in_the_files(fleet: &Fleet) -> bool {
    let files = fs::read_dir(fleet.scratch.path("edge")).unwrap().flatten();
    let files = files.filter(|file| file.file_name().to_string_lossy().starts_with("edge.sqlite"));
    let text = files
        .map(|file| String::from_utf8_lossy(&fs::read(file.path()).unwrap()).into_owned())
        .collect::<String>();
    [HOME, LABEL, TAG].iter().any(|word| text.contains(word))
}

fn assert_later_reports_count(fleet: &Fleet) {
    replay(fleet, "later", &hourly(0..5, |_| 20.0), FLAGS);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 2 * 48 + 5);
}

#[test]
fn after_an_erasure_the_fleet_is_as_if_it_never_had_the_home() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    let without_it = with_a_third_home(&fleet);
    assert!(is_in_the_files(&fleet));
    let (ledger, key) = (fleet.scratch.read(&format!("{HOME}/ledger.json")), fleet.release_key().public());

    assert_says!(
        fleet.scratch.run(&format!("alpine-host leave --erase --state {HOME}")).stdout,
        "are erased"
    );
    assert!(!is_in_the_files(&fleet));
    assert_eq!(answers(&fleet), without_it);
    assert_says!(fleet.events("enrolled"), "a join token for `c`, (erased)");
    assert_says!(fleet.events("erased"), "at its owner's request");
    until("the broker has forgotten it", || !fleet.scratch.try_run(&format!("grep -r {HOME} edge")).success);

    let mut parting: Value =
        serde_json::from_slice(&fleet.scratch.read(&format!("{HOME}/farewell.json"))).unwrap();
    let farewell: Farewell = serde_json::from_value::<Envelope>(parting["record"]["confirmation"].take())
        .unwrap()
        .open(&key)
        .unwrap();
    assert!(farewell.erased && farewell.terminal.as_str() == HOME);
    assert_eq!(fleet.scratch.read(&format!("{HOME}/ledger.json")), ledger);
    assert_says!(fleet.scratch.fail(&format!("alpine-host leave --state {HOME}")), "in no fleet");
    assert_later_reports_count(&fleet);
}

#[test]
fn an_operator_erases_on_postgresql_too() {
    let Some(url) = empty_database("erasure") else { return };
    let fleet = Fleet::start_with(Broker::Embedded, &format!("--database {url}")).unwrap();
    let without_it = with_a_third_home(&fleet);
    // Each table's and each index's file, once all is written out.
    let files_that_tell = || {
        let holds =
            |word| format!("position('{word}'::bytea IN pg_read_binary_file(pg_relation_filepath(oid))) > 0");
        let query = format!(
            "SELECT COUNT(*) FROM pg_class WHERE relkind IN ('r', 'i', 't') AND oid >= 16384 AND ({})",
            [HOME, LABEL, TAG].map(holds).join(" OR ")
        );
        fleet.scratch.run(&format!("psql -qtA {url} -c CHECKPOINT -c \"{query}\"")).json()
    };
    assert_ne!(files_that_tell(), 0);
    fleet.cli(&format!("terminal retire {HOME}"));
    fleet.cli(&format!("terminal erase {HOME}"));
    assert_eq!((answers(&fleet), files_that_tell()), (without_it, json!(0)));
    assert_says!(fleet.refused(&format!("terminal erase {HOME}")), "no terminal");
    assert_later_reports_count(&fleet);
}

#[test]
fn a_device_that_an_operator_has_erased_does_not_bring_its_name_back() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting(HOME);
    fleet.report(HOME, &mut host, 3);
    fleet.cli(&format!("terminal erase {HOME}"));
    drop(host);
    fleet.host(HOME, "").until_says("the edge does not hear this device", 1);
    assert!(!is_in_the_files(&fleet));
    assert_says!(
        fleet.scratch.run(&format!("alpine-host leave --erase --state {HOME}")).stdout,
        "are erased"
    );
}

#[test]
fn a_running_host_leaves_its_reports_stay_and_joining_again_buys_no_budget() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("task launch --field x:0:100");
    let (day, flags) = (hourly(0..24, |_| 20.0), "--field x:0:100 --budget 4/day");
    replay(&fleet, "t", &day, flags);
    let mut host = fleet.host("t", "--budget 4/day");
    assert_says!(
        fleet.scratch.run("alpine-host leave --state t").stdout,
        "The reports that it has stay there"
    );
    host.until_says("has left its fleet", 1);
    assert!(host.finish().success);
    assert_says!(fleet.events("left"), "`t` has left");
    fleet.join("t", "");
    fleet
        .scratch
        .run(&format!("alpine-host --config host.toml --state t --input t.csv --time-column time {flags}"));
    assert_eq!(fleet.all("/reports").len(), 1);
}

#[test]
fn a_wish_to_leave_stands_until_the_edge_is_back_and_needs_a_key() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join(HOME, "");
    drop(fleet.reporting("t"));
    fleet.scratch.run(&format!("alpine-host join {} --state old", fleet.token("old", false)));
    assert_says!(
        fleet.scratch.fail("alpine-host leave --erase --state old"),
        "has no key",
        "leave --offline"
    );
    assert_says!(fleet.scratch.run("alpine-host leave --offline --state old").stdout, "has not confirmed");

    fleet.edge.kill();
    assert_says!(
        fleet.scratch.fail("alpine-host leave --erase --state t"),
        "the broker cannot be reached",
        "reports nothing more"
    );
    fleet.restart_edge();
    let run = fleet.scratch.run("seq 9 | alpine-host --state t --columns x --field x:0:100");
    assert_says!(run.stderr, "are erased");
    assert_eq!(fleet.scratch.run("alpine-host sent --state t").stdout, "");
    assert_eq!(
        Value::from_iter(fleet.all("/terminals").iter().map(|terminal| terminal["name"].clone())),
        json!(["old", HOME])
    );
}
