//! What must hold between a host and an edge of any two releases. `tests/old-release.sh` mixes them.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::{flat_policy, hourly},
    sums::Helper,
};

#[test]
fn any_host_reports_and_takes_a_release_across_a_restart_of_the_edge() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    assert_eq!(fleet.report("a", &mut host, 5)["release"], 0);
    fleet.restart_edge();
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    assert_eq!(fleet.report("a", &mut host, 5)["epsilon"], 1.0);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 10);
}

#[test]
fn any_edge_stores_the_reports_of_a_host_with_a_budget() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    fleet.cli("task launch --field x:0:100");
    fleet.scratch.write("x.csv", hourly(0..5 * 24, |_| 50.0));
    fleet
        .scratch
        .run("alpine-host --state a --input x.csv --time-column time --field x:0:100 --budget 4/day");
    // An edge that cannot read "no value" is told so, and gets no report for such a draw: one in sixty.
    let is_too_old =
        fleet.terminal("a")["status"]["notice"].as_str().is_some_and(|text| text.contains("no value"));
    let reports = fleet.cli("task estimate 1").json()[0]["reports"].as_u64().unwrap();
    assert!(reports == 5 || (is_too_old && (2..5).contains(&reports)), "{reports}");
}

#[test]
fn any_host_that_cannot_serve_a_secure_task_is_shown_and_serves_the_next() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    fleet.report("a", &mut host, 5);
    Helper::start(&fleet.scratch, "helper", "").launch(&fleet, "--field x:0:100 --slot 1h --budget 4/day");
    fleet.until_status("a", "task", &2.into());
    assert_says!(fleet.until_health("a", "no-fields"), "unable to serve the secure task 2");
    fleet.launch(&["a"]);
    assert_eq!(fleet.report("a", &mut host, 5)["task"], 3);
    fleet.until_health("a", "ok");
}
