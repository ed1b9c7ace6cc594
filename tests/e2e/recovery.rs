//! Kills and outages: everything recovers unaided, and each spooled report is stored once.

use std::{collections::BTreeSet, thread, time::Duration};

use alpine_host::internal::link::Spool;
use alpine_protocol::{Mark, internal::Report};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    on_each_broker, until,
    wire::Tap,
};
use serde_json::json;

on_each_broker!(
    a_large_download_resumes_after_a_kill,
    kills_during_swaps,
    the_edge_and_the_broker_die_mid_stream,
    an_offline_terminal_catches_up
);

fn assert_stored_once(fleet: &Fleet, count: u64) {
    let mut stored: Vec<u64> =
        fleet.all("/reports").iter().map(|report| report["seq"].as_u64().unwrap()).collect();
    stored.sort_unstable();
    assert!(stored.into_iter().eq(0..count));
}

fn a_large_download_resumes_after_a_kill(fleet: Fleet) {
    let tap = Tap::new(fleet.port);
    let large = padded(&flat_policy(1.0), 20_000_000);
    fleet.join("a", &format!("--broker {}", tap.url));
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    tap.stall_at(8_000_000);
    let release = fleet.push(&[&large]);
    until("the download is under way", || tap.received() >= 8_000_000);
    assert_eq!(fleet.report("a", &mut host, 1)["release"], 0);
    host.kill();

    tap.stall_at(usize::MAX);
    let mut host = fleet.host("a", "");
    fleet.until_status("a", "release", &release);
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
    let received = tap.received();
    assert!(received < 21_500_000, "it must resume, not start over: {received}");
    fleet.until_status("a", "release", &fleet.push(&[&large, &rogue("scorer", "0.5")]));
    assert!(tap.received() - received < 500_000, "only what it lacks is sent");
}

fn kills_during_swaps(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    for step in 1..=16_u8 {
        let epsilon = f32::from(step) / 4.0;
        let release = fleet.push(&[&flat_policy(epsilon)]);
        host.feed("50\n");
        thread::sleep(Duration::from_millis(u64::from(step - 1) * 3));
        host.kill();
        host = fleet.host("a", "");
        fleet.until_status("a", "release", &release);
    }
    host.feed("50\n");
    assert!(host.finish().success);
    let reports = fleet.all("/reports");
    assert_eq!(
        reports.iter().map(|report| report["seq"].as_u64()).collect::<BTreeSet<_>>().len(),
        reports.len()
    );
    assert!(
        reports.iter().all(|r| r["release"] == 0
            || r["epsilon"].as_f64() == r["release"].as_f64().map(|release| release / 4.0))
    );
    assert_eq!(reports.last().unwrap()["release"], 16);
}

fn the_edge_and_the_broker_die_mid_stream(mut fleet: Fleet) {
    let mut host = fleet.reporting("a");
    for round in 0..2 {
        host.feed(&"50\n".repeat(3000));
        fleet.until_stored("a", round * 3500 + 100);
        match &mut fleet.mosquitto {
            Some(mosquitto) if round == 1 => mosquitto.restart(&fleet.scratch),
            _ => fleet.edge.kill(),
        }
        host.feed(&"50\n".repeat(500));
        if fleet.api.metrics().is_err() {
            fleet.restart_edge();
        }
    }
    assert_says!(host.finish().stderr, "7000 reports released");
    assert_stored_once(&fleet, 7000);
}

fn an_offline_terminal_catches_up(mut fleet: Fleet) {
    let mut host = fleet.reporting("a");
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    host.kill();
    fleet.push(&[&flat_policy(2.0)]);
    fleet.push(&[&flat_policy(3.0)]);
    fleet.cli("group prefer --alpha 1 --beta 1");
    fleet.edge.kill();

    // With no edge, it runs the release that it had, and spools.
    let mut host = fleet.scratch.start("alpine-host --state a --input - --columns x --field x:0:100");
    host.feed(&"50\n".repeat(100));
    until("the reports are spooled", || fleet.scratch.read("a/spool").len() >= 15 + 100 * 16);
    host.kill();
    fleet.scratch.run("cp a/spool drawn");
    let drawn = Spool::open(&fleet.scratch.path("drawn"), Mark::NONE).unwrap();

    fleet.restart_edge();
    let _host = fleet.host("a", "");
    fleet.until_status("a", "release", &json!(3));
    fleet.until_status("a", "feedback", &json!(1));
    fleet.until_stored("a", 100);
    assert_stored_once(&fleet, 100);
    for (stored, bytes) in fleet.all("/reports").iter().zip(drawn.reports().values()) {
        assert!(
            stored["epsilon"] == 1.0
                && stored["outputs"] == json!([[0, Report::decode(bytes).unwrap().outputs[0]]]),
            "the same draw is sent"
        );
    }
}

#[test]
fn a_full_spool_holds_the_readings_back_and_loses_none() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("host.toml", "limits.spool_reports = 50");
    let mut host = fleet.reporting("a");
    fleet.edge.kill();
    host.feed(&"50\n".repeat(120));
    host.until_says("the spool is full at 50 reports", 1);
    fleet.restart_edge();
    assert!(host.finish().success);
    assert_stored_once(&fleet, 120);
}

#[test]
fn a_terminal_that_lost_its_state_is_not_taken_for_a_duplicate() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.report("a", &mut fleet.reporting("a"), 3);
    fleet.scratch.run("rm -r a");
    assert_eq!(fleet.report("a", &mut fleet.reporting("a"), 1)["seq"], 3);
}
