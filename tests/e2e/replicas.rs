//! Edges on PostgreSQL.

use alpine_server::client::Client;
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet, launch_edge},
    postgres::{empty_database, port_of},
    relay::{Line, Relay},
    until,
};
use serde_json::Value;

use crate::feedback::watch;

#[test]
fn killing_the_leader_mid_stream_loses_and_doubles_nothing_and_feedback_goes_on() {
    let Some(database) = empty_database("replicas") else { return };
    let Some(mut fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {database}")) else {
        return;
    };
    let (mut second, second_api) = fleet.replica();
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

#[test]
fn a_leader_that_the_database_stops_answering_says_so_and_gives_way() {
    let Some(database) = empty_database("frozen") else { return };
    let relay = Relay::new(port_of(&database), Line::FAST);
    let relayed = database.replace(&format!(":{}/", port_of(&database)), &format!(":{}/", relay.port));
    let Some(mut fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {relayed}")) else {
        return;
    };
    let broker = format!("--broker mqtt://127.0.0.1:{}", fleet.port);
    let (_second, second) = launch_edge(&fleet.scratch, &format!("{broker} --database {database}"));
    let mut host = fleet.reporting("a");
    let first = std::mem::replace(&mut fleet.api, second.clone());

    relay.set_swallowing(true);
    host.feed(&"50\n".repeat(100));
    until("the second leads", || {
        // In this order, both can be seen to lead only if they do so at one time.
        let [takes_over, stays] = [&second, &first].map(|api| metric(api, "alpine_leader") == 1);
        assert!(!(takes_over && stays), "both lead");
        takes_over
    });
    assert_eq!(Fleet::healthz(&first), (503, "the store is failing".into()));
    assert_says!(first.get::<Value>("/tasks").unwrap_err().to_string(), "the database does not answer");

    relay.set_swallowing(false);
    until("the first is healthy again", || Fleet::healthz(&first).0 == 200);
    assert!(host.finish().success);
    assert_eq!([fleet.all("/reports").len() as u64, metric(&first, "alpine_leader")], [100, 0]);
}

fn metric(api: &Client, name: &str) -> u64 {
    api.metrics().unwrap().lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
}
