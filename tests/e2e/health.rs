//! A terminal that does not do its job has a state and a reason.

use alpine_protocol::{
    Envelope,
    internal::{Heartbeat, Standing, Status, StatusMessage},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    on_each_broker, until_some,
    wire::Peer,
};
use serde_json::json;

on_each_broker!(a_terminal_that_ends_in_any_way_is_stopped);

fn a_terminal_that_ends_in_any_way_is_stopped(fleet: Fleet) {
    for (name, has_key) in [("a", true), ("b", false)] {
        let token = fleet.token(name, has_key);
        assert_says!(fleet.until_health(name, "new"), "no device has joined");
        fleet.scratch.run(&format!("alpine-host join {token} --state {name}"));
        for signal in ["TERM", "KILL"] {
            let host = fleet.host(name, "");
            assert_eq!(fleet.until_health(name, "ok"), "its group has no task");
            host.signal(signal);
            assert_says!(fleet.until_health(name, "stopped"), "its connection ended at 20");
        }
    }
    let group = fleet.cli("group show").json();
    assert!(group["online"] == 0 && group["health"] == json!({"stopped": 2}));
    assert_eq!(
        ["stopped", "ok"].map(|state| fleet.cli(&format!("terminal list --health {state}")).lines().len()),
        [2, 0]
    );
}

#[test]
fn a_sensor_that_is_gone_is_dead_but_no_value_makes_it_so() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    ["x_input", "private_input"].iter().for_each(|file| fleet.scratch.write(file, "1\n"));
    let sensors = "--sensor x=x_input --sensor private=private_input --field x:0:100 --field private:0:1";
    let mut host =
        fleet.scratch.start(&format!("alpine-host --state a {sensors} --period 10ms --budget 4/day"));
    fleet.launch(&["a"]);
    fleet.scratch.run("rm private_input; echo 1e9 > x_input");
    host.until_says("out of range", 1);
    fleet.until_health("a", "ok");
    fleet.scratch.run("rm x_input");
    assert_eq!(fleet.until_health("a", "dead-sensor"), "the sensor for x does not answer");
    fleet.scratch.write("x_input", "1\n");
    fleet.until_health("a", "ok");
}

#[test]
fn a_full_spool_and_a_task_that_cannot_be_served_are_named() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("host.toml", "limits.spool_reports = 5");
    let mut host = fleet.reporting("a");
    fleet.cli("trust revoke --root-key edge/root.key");
    fleet.until_status("a", "trust", &json!(2));
    host.feed(&"50\n".repeat(8));
    assert_says!(fleet.until_health("a", "spool-full"), "5 reports await a receipt");
    fleet.cli("trust rotate --root-key edge/root.key");
    fleet.until_stored("a", 8);
    fleet.until_health("a", "ok");

    fleet.cli("task launch --field y:0:1");
    assert_eq!(fleet.until_health("a", "no-fields"), "its owner offers none of the fields of task 2");
}

#[test]
fn a_terminal_that_keeps_another_heartbeat_is_told_the_fleets() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.token("a", false);
    let mut terminal = Peer::new(fleet.port, "alpine/a/c");
    let status = Status { trust: 1, heartbeat: Some(Heartbeat::for_fleet(1_000_000)), ..Status::default() };
    terminal.publish("alpine/a/s", StatusMessage::Status(status.into()).encode());
    let standing: Standing = until_some("the edge answers", || {
        let envelope = Envelope::decode(&terminal.poll()?).unwrap();
        envelope.open(&envelope.signers().next()?).ok()
    });
    assert_eq!(standing.heartbeat.period().as_secs(), 300);
    assert_eq!(fleet.terminal("a")["status"]["heartbeat"], 3000);
}
