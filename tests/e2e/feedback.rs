//! The closed loop, with real processes.

use std::{io::Write, thread, time::Duration};

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    process::{Process, Scratch},
    until,
};
use serde_json::{Value, json};

/// Feeds a host for as long as it lives, and at most ten minutes.
pub(crate) fn keep_feeding(host: &mut Process) {
    let mut input = host.take_input();
    thread::spawn(move || {
        (0..60_000)
            .take_while(|_| input.write_all(b"50\n").is_ok())
            .for_each(|_| thread::sleep(Duration::from_millis(10)))
    });
}

/// Watches the group, on reference data in which `x` tells whether something is on, as well as ε allows.
pub(crate) fn watch(fleet: &Fleet, settings: &str) {
    write_watch(fleet, settings);
    fleet.cli("group watch watch.toml");
}

fn write_watch(fleet: &Fleet, settings: &str) {
    let row = |step: u32| {
        if step.wrapping_mul(2_654_435_761).count_ones().is_multiple_of(2) {
            format!("{},1\n", 70 + step % 9)
        } else {
            format!("{},0\n", 22 + step % 9)
        }
    };
    fleet.scratch.write("reference.csv", format!("x,on\n{}", (0..4000).map(row).collect::<String>()));
    let reference = "file = 'reference.csv'\nfields = ['x:0:100']\ntarget = { column = 'on', above = 0.5 }\nproperty = { column = 'on', above = 0.5 }";
    fleet.scratch.write("watch.toml", format!("interval = '300ms'\n{settings}\n[reference]\n{reference}"));
}

#[test]
fn reference_data_is_deleted_with_the_last_watch_that_uses_it() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let database = rusqlite::Connection::open(fleet.scratch.path("edge/edge.sqlite")).unwrap();
    let blobs = || database.query_row("SELECT COUNT(*) FROM blobs", (), |row| row.get::<_, u32>(0)).unwrap();
    watch(&fleet, "");
    fleet.cli("group watch watch.toml --group other");
    fleet.cli("group watch watch.toml");
    fleet.cli("group unwatch");
    assert_eq!(blobs(), 1);

    fleet.scratch.run("sed -i 2d reference.csv");
    fleet.cli("group watch watch.toml --group other");
    assert_eq!(blobs(), 1);
    fleet.cli("group unwatch --group other");
    assert_eq!(blobs(), 0);
}

fn fleet_running(policies: &str) -> (Fleet, [Process; 2]) {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut hosts = ["a", "b"].map(|name| fleet.reporting(name));
    hosts.iter_mut().for_each(keep_feeding);
    fleet.cli(&format!("release push {policies} --wait"));
    ["a", "b"].iter().for_each(|name| fleet.until_status(name, "release", &json!(1)));
    (fleet, hosts)
}

fn ratio(preference: &Value) -> f64 {
    preference["alpha"].as_f64().unwrap() / preference["beta"].as_f64().unwrap()
}

/// A threshold for `what` that the `best` policy of a release misses, and that retraining can meet. It lies halfway
/// between what that one gives and what α = β gives, which is two doublings of α/β further on.
fn threshold_beyond(fleet: &Fleet, best: &str, what: &str) -> f64 {
    write_watch(fleet, "");
    fleet.scratch.write("x.csv", format!("x\n{}", "50\n".repeat(500)));
    let [missing, meeting] = [best, "a10-b10"].map(|policy| {
        let host = format!(
            "alpine-host --config host.toml --input x.csv --field x:0:100 --component builtin:{policy}"
        );
        let epsilon = fleet.scratch.run(&host).json()["epsilon"].take();
        fleet.scratch.run(&format!("alpine-edge verify watch.toml --epsilon {epsilon}")).json()[what]
            .as_f64()
            .unwrap()
    });
    assert!(missing < meeting, "{missing} and {meeting}");
    println!("{what}: {missing} and {meeting}");
    (500.0 * (missing + meeting)).round() / 1000.0
}

/// Follows the loop from a miss of `what` to its recovery. `direction` is the way that α/β must go.
fn closes_the_loop(policies: [&str; 2], what: &str, direction: f64) {
    let (fleet, _hosts) = fleet_running(&policies.map(|name| format!("builtin:{name}")).join(" "));
    let threshold = threshold_beyond(&fleet, policies[1], what);
    let policy = |name| ratio(&fleet.terminal(name)["status"]["policy"]);
    let first = policy("a");
    let second = policy("a") * 2_f64.powf(direction);
    watch(&fleet, &format!("thresholds.{what} = {threshold}\nrollout.hold = true"));

    let fed_back = fleet.until_event("feedback", &Value::Null);
    assert_says!(fed_back["message"].as_str().unwrap(), what, &format!("is below {threshold}"));
    let retrained = fleet.until_event("retrained", &fed_back);
    assert_says!(retrained["message"].as_str().unwrap(), "of the oracle");
    fleet.until_event("pending", &retrained);
    let overview = fleet.cli("group show").json();
    assert!(
        (ratio(&overview["group"]["preference"]) - first) * direction > 0.0
            && overview["watch"]["latest"][what].as_f64() < Some(threshold)
    );
    until("the terminals have switched, with no new release", || ["a", "b"].map(policy) == [second; 2]);

    until("it has recovered", || {
        let overview = fleet.api.get::<Value>("/groups/default").unwrap();
        if overview["group"]["pending"] != 0 {
            fleet.cli(&format!("release approve {}", overview["group"]["pending"]));
        }
        assert_eq!(overview["watch"]["controller"]["conflict"], Value::Null);
        overview["watch"]["latest"][what].as_f64() >= Some(threshold)
    });
    fleet.until_event("recovered", &retrained);
    until("the terminals run a retrained policy", || {
        ["a", "b"].iter().all(|name| {
            (policy(name) - second) * direction > 0.0
                && fleet.terminal(name)["status"]["release"].as_u64() > Some(1)
        })
    });
}

#[test]
fn low_utility_raises_beta_then_retrains_and_recovers() {
    closes_the_loop(["a40-b5", "a20-b5"], "utility", -1.0);
}

#[test]
fn low_privacy_raises_alpha_then_retrains_and_recovers() {
    closes_the_loop(["a5-b40", "policy"], "privacy", 1.0);
}

#[test]
fn thresholds_that_cannot_both_be_met_are_reported() {
    let (fleet, _hosts) = fleet_running("builtin:policy builtin:a10-b10");
    watch(&fleet, "thresholds = { privacy = 0.99, utility = 0.99 }");
    let conflict = fleet.until_event("conflict", &Value::Null);
    assert_says!(conflict["message"].as_str().unwrap(), "cannot both be met", "privacy", "utility");
    let measurements = || fleet.cli("group show").json()["watch"]["history"].as_array().unwrap().len();
    let so_far = measurements();
    until("it has measured three more times", || measurements() >= so_far + 3);
    assert_eq!(fleet.all("/events")[0], conflict, "it must not go on chasing them");
}

#[test]
fn drift_in_the_fleets_epsilon_retrains() {
    let (fleet, _hosts) = fleet_running("builtin:policy");
    watch(&fleet, "");
    until("it has measured", || fleet.cli("group show").json()["watch"]["latest"].is_object());
    fleet.join("c", "");
    let mut thrifty = fleet.host("c", "--max-epsilon 0.5");
    keep_feeding(&mut thrifty);
    assert_says!(fleet.until_event("retraining", &Value::Null)["message"].as_str().unwrap(), "has drifted");
    fleet.until_status("a", "release", &json!(2));
}

#[test]
fn terminals_switch_at_once_and_do_not_flap() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let _host = fleet.reporting("a");
    let policy_after = |alpha: f64| {
        fleet.until_status(
            "a",
            "feedback",
            &fleet.cli(&format!("group prefer --alpha {alpha} --beta 1")).json()["feedback"],
        );
        ratio(&fleet.terminal("a")["status"]["policy"])
    };
    // The policies for 1 and 2 are equally near to 1.414.
    assert_eq!(
        [1.0, 1.43, 1.40, 1.6, 1.40, 1.43, 100.0].map(policy_after),
        [1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 8.0]
    );
}

#[test]
fn the_demo_needs_no_set_up_and_leaves_nothing() {
    let scratch = Scratch::default();
    let outcome = scratch
        .run("mkdir tmp; TMPDIR=$PWD/tmp alpine-edge demo --terminals 2 --seconds 6 --json; rmdir tmp");
    let summary = outcome.json();
    assert!(
        summary["terminals"] == 2
            && summary["swapped"] == 2
            && summary["sent"].as_u64() >= Some(240)
            && summary["sent"] == summary["stored"],
        "{summary}"
    );
    assert_says!(outcome.stderr, "the channel turns hostile", "all terminals have swapped");

    let mut demo = scratch.start("alpine-edge demo --seconds 600 --json");
    demo.until_says("recovered: ", 1);
    assert_says!(demo.log(), "feedback: ", "retrained: ");
    let summary = demo.stop().json();
    assert_eq!(summary["sent"], summary["stored"]);
}
