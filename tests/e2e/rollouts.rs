//! A release goes live only on evidence, and is halted when it fails there.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::{flat_policy, rogue},
    process::Process,
    until,
};
use serde_json::{Value, json};

fn stage(fleet: &Fleet, release: &Value) -> Value {
    fleet.api.get::<Value>(&format!("/releases/{release}")).unwrap()["stage"].take()
}

/// Waits until the edge has judged its live releases by all that it knows now. It does so before each count of the
/// reports, so a whole judgement lies between two counts.
fn until_judged(fleet: &Fleet, name: &str, host: &mut Process) {
    let database = rusqlite::Connection::open(fleet.scratch.path("edge/edge.sqlite")).unwrap();
    let sql = "SELECT value = (SELECT MAX(id) FROM reports) FROM meta WHERE key = 'counted'";
    for _ in 0..2 {
        fleet.report(name, host, 1);
        until("that report is counted", || database.query_row(sql, (), |row| row.get(0)).unwrap());
    }
}

#[test]
fn canaries_that_have_run_nothing_send_nothing_live() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let mut host = fleet.host("a", "");
    fleet.until_health("a", "ok");
    let push = "release push builtin:a10-b10 --wait --timeout 3s";
    assert_says!(fleet.refused(push), "the group has no task", "was halted");
    fleet.cli("task launch --field y:0:1");
    assert_says!(fleet.refused(push), "was halted");
    assert_eq!(fleet.events("halted").matches("only 0 of 1 canaries have run it").count(), 2);

    fleet.launch(&["a"]);
    let release = fleet.cli("release push builtin:a10-b10").json()["id"].take();
    fleet.until_status("a", "release", &release);
    fleet.report("a", &mut host, 9);
    assert_eq!(stage(&fleet, &release), "trial");
    fleet.report("a", &mut host, 1);
    until("it is live", || stage(&fleet, &release) == "live");
}

#[test]
fn a_live_release_is_halted_and_reverted_at_its_share() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("bystander", "");
    let mut bystander = fleet.host("bystander", "");
    fleet.cli("terminal move bystander other");
    let task = fleet.cli("task launch --group other --field x:0:100 --period 0s").json()["id"].take();
    fleet.until_status("bystander", "task", &task);
    let names = ["a", "b", "c"];
    let mut hosts = names.map(|name| fleet.reporting(name));
    let good = fleet.push(&[&flat_policy(1.0)]);
    // It passes the self-test's eleven calls, and no more.
    fleet.scratch.write("late.wasm", rogue("policy", "late:11:NaN"));
    let mut live = good;
    for (flags, failures) in [("", 2), ("--halt-at 100%", 3)] {
        for (name, host) in names.iter().zip(&mut hosts) {
            fleet.until_status(name, "release", &live);
            fleet.report(name, host, 10);
        }
        let bad = fleet
            .cli(&format!("release push late.wasm --sign --unchecked --canaries 0 {flags}"))
            .json()["id"]
            .take();
        names.iter().for_each(|name| fleet.until_status(name, "release", &bad));
        for (index, name) in names.iter().take(failures).enumerate() {
            assert_eq!(stage(&fleet, &bad), "live");
            fleet.report(name, &mut hosts[index], 5);
            if index + 1 < failures {
                assert_says!(fleet.until_health(name, "faulty"), "it gave up release");
                until_judged(&fleet, "bystander", &mut bystander);
            }
        }
        until("it is halted", || stage(&fleet, &bad) == "halted");
        assert_says!(
            fleet.events("halted"),
            &format!("{failures} of 3 terminals gave it up, such as: faulted")
        );
        live = fleet.cli("group show").json()["group"]["live"].take();
        fleet.until_status("c", "release", &live);
        assert_eq!(fleet.report("c", &mut hosts[2], 1)["epsilon"], 1.0);
    }
    assert_says!(fleet.refused("release push late.wasm --sign --halt-at 20"), "at most 1");
}

#[test]
fn the_operator_halts_a_release_at_any_stage() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    fleet.scratch.write("next.wasm", flat_policy(2.0));
    for flags in ["--hold", "", "--canaries 0"] {
        let release = fleet.cli(&format!("release push next.wasm --sign {flags}")).json()["id"].take();
        if flags != "--hold" {
            fleet.until_status("a", "release", &release);
        }
        assert_eq!(fleet.cli(&format!("release halt {release}")).json()["stage"], json!("halted"));
        fleet.until_status("a", "release", &fleet.cli("group show").json()["group"]["live"]);
        assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
        assert_says!(fleet.refused(&format!("release halt {release}")), "is over already");
    }
}
