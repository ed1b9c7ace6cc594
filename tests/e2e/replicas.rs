//! Edges on PostgreSQL.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    needs,
    process::Scratch,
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
    let metric = |api: &alpine_server::client::Client, name: &str| {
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

#[test]
fn a_database_over_tls_must_prove_who_it_is() {
    let authority = needs(
        "PostgreSQL's certificate, at ALPINE_TEST_POSTGRES_CA",
        std::env::var("ALPINE_TEST_POSTGRES_CA").ok(),
    );
    let (Some(authority), Some(database)) = (authority, empty_database("tls")) else { return };
    let scratch = Scratch::default();
    let serve = format!(
        "alpine-edge serve --data edge --listen 127.0.0.1:0 --broker-listen 127.0.0.1:0 --database '{database}?sslmode=require'"
    );
    assert_says!(scratch.fail(&serve), "cannot connect to the database", "certificate");

    let mut edge = scratch.start(&format!("env SSL_CERT_FILE={authority} {serve}"));
    edge.until_says("serving", 1);
    scratch.run("alpine-edge enrol a --data edge");
    let encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                     WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'";
    assert_eq!(scratch.run(&format!("psql {database} -Atc \"{encrypted}\"")).stdout, "t\n");
}

/// The URL of a new database called `name`.
fn empty_database(name: &str) -> Option<String> {
    let server = needs("PostgreSQL, at ALPINE_TEST_POSTGRES", std::env::var("ALPINE_TEST_POSTGRES").ok())?;
    Scratch::default().run(&format!(
        "psql {server}/postgres -c 'DROP DATABASE IF EXISTS {name} WITH (FORCE)' -c 'CREATE DATABASE {name}'"
    ));
    Some(format!("{server}/{name}"))
}
