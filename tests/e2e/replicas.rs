//! Two replicas, on Mosquitto and PostgreSQL.

use alpine_tests::{
    fleet::{Broker, Fleet},
    needs,
    process::Scratch,
    until,
};
use serde_json::Value;

use crate::feedback::watch;

#[test]
fn killing_the_leader_mid_stream_loses_and_doubles_nothing_and_feedback_goes_on() {
    let Some(server) =
        needs("PostgreSQL, at ALPINE_TEST_POSTGRES", std::env::var("ALPINE_TEST_POSTGRES").ok())
    else {
        return;
    };
    Scratch::default().run(&format!("psql {server}/postgres -c 'DROP DATABASE IF EXISTS replicas WITH (FORCE)' -c 'CREATE DATABASE replicas'"));
    let Some(mut fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {server}/replicas"))
    else {
        return;
    };
    let (mut second, second_api) = fleet.replica();
    let metric = |api: &alpine_edge::client::Client, name: &str| {
        api.metrics()
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
            .unwrap()
    };
    assert_eq!([&fleet.api, &second_api].map(|api| metric(api, "alpine_leader")), [1, 0]);

    let names = ["a", "b", "c"];
    names.iter().for_each(|name| fleet.join(name, ""));
    let mut hosts = names.map(|name| fleet.host(name, ""));
    fleet.launch(&names);
    let mut fed = 0;
    let mut feed = |rows| {
        hosts.iter_mut().for_each(|host| host.feed(&"50\n".repeat(rows)));
        fed += rows as u64;
    };
    feed(4000);
    until("both replicas share the load", || {
        [&fleet.api, &second_api].iter().all(|api| metric(api, "alpine_reports_stored_total") > 300)
    });
    fleet.edge.kill();
    fleet.api = second_api;
    second.until_says("this replica now runs rollouts and feedback", 1);

    watch(&fleet, "thresholds.privacy = 0.44");
    until("feedback reaches the terminals", || {
        feed(2);
        names.iter().all(|name| fleet.terminal(name)["status"]["feedback"].as_u64() > Some(0))
    });
    assert!(hosts.into_iter().all(|host| host.finish().success));
    let reports = fleet.all("/reports");
    for name in names {
        let mut stored: Vec<u64> = reports
            .iter()
            .filter(|report| report["terminal"] == name)
            .filter_map(|report| report["seq"].as_u64())
            .collect();
        stored.sort_unstable();
        assert!(stored.into_iter().eq(0..fed));
    }
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], Value::from(3 * fed));
    fleet.scratch.run(&format!(
        "pg_restore --list {}/edge.dump | grep 'TABLE DATA public reports'",
        fleet.cli("backup").json()["folder"]
    ));
}
