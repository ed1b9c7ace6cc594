//! What brokers refuse and limit, and what slow links do.

use std::{
    io::{Read, Write},
    net::TcpListener,
    thread,
    time::{Duration, Instant},
};

use alpine_tests::{
    assert_says,
    broker::Mosquitto,
    fleet::{Broker, Fleet, launch_edge},
    free_port,
    inputs::{flat_policy, padded},
    needs,
    process::Scratch,
    relay::{Line, Relay},
    repo, tool, until, until_some, within,
};
use serde_json::json;

/// A fleet on a Mosquitto with these settings, which all reach through a relay that counts connections.
fn fleet_behind(scratch: Scratch, settings: &str, flags: &str) -> Option<(Fleet, Relay)> {
    let port = free_port();
    let broker = Mosquitto::with(&scratch, port, &format!("listener {port} 127.0.0.1\n{settings}\n"))?;
    let relay = Relay::new(port, Line::FAST);
    let flags = format!("--broker mqtt://127.0.0.1:{} {flags}", relay.port);
    Some((Fleet::around(scratch, Some(broker), port, flags), relay))
}

/// A scratch folder with the shipped ACL less the lines that hold `without`, and passwords for `a` and the edge.
fn with_passwords(without: &str) -> Option<Scratch> {
    let scratch = Scratch::default();
    tool("mosquitto_passwd")?;
    let acl = std::fs::read_to_string(repo("deploy/alpine.acl")).unwrap();
    scratch.write(
        "acl",
        acl.lines().filter(|line| !line.contains(without)).collect::<Vec<_>>().join("\n") + "\n",
    );
    scratch.run("echo secret > password; touch users; for user in a alpine.edge; do mosquitto_passwd -b users $user secret; done");
    Some(scratch)
}

const PASSWORDS: &str = "password_file users\nacl_file acl";

#[test]
fn an_acl_that_bars_a_terminal_is_told_to_both_sides() {
    let fleet = |without| fleet_behind(with_passwords(without)?, PASSWORDS, "--password-file password");
    let Some((no_status, _relay)) = fleet("write alpine/%u/s") else { return };
    let join = format!("alpine-host join {} --state a --password-file password", no_status.token("a", true));
    assert_says!(no_status.scratch.fail(&join), "its ACL does not let this user publish");

    let (no_reports, _relay) = fleet("write alpine/%u/r").unwrap();
    no_reports.join("a", "--password-file password");
    let mut host = no_reports.host("a", "");
    no_reports.launch(&["a"]);
    host.feed("50\n");
    host.until_says("its ACL does not let this user publish", 1);
    assert_says!(no_reports.until_health("a", "broker-refuses"), "check the ACL");
    no_reports.scratch.run("cp repo/deploy/alpine.acl acl");
    no_reports.mosquitto.as_ref().unwrap().process.signal("HUP");
    no_reports.until_stored("a", 1);
}

#[test]
fn an_acl_that_bars_the_edge_fails_its_health_check() {
    let Some(scratch) = with_passwords("write alpine/+/c") else { return };
    let (fleet, _relay) = fleet_behind(scratch, PASSWORDS, "--password-file password").unwrap();
    let join = format!("alpine-host join {} --state a --password-file password", fleet.token("a", true));
    assert_says!(fleet.scratch.run(&join).stderr, "is not confirmed", "the edge does not answer");
    let (status, text) = Fleet::healthz(&fleet.api);
    assert!(status == 503 && text.contains("its ACL does not let this user publish"), "{text}");
}

/// An ACL file grants every subscription and then delivers nothing. The plug-in refuses in the SUBACK.
#[test]
fn a_refused_subscription_is_no_connection() {
    let scratch = Scratch::default();
    let plugin = scratch.try_run("ls /usr/lib/*/mosquitto_dynamic_security.so").stdout;
    let Some(plugin) = needs("Mosquitto's dynamic security plug-in", plugin.lines().next()) else { return };
    scratch.write("security.json", json!({"defaultACLAccess": {"subscribe": false}}).to_string());
    let port = free_port();
    let settings = format!("allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file security.json");
    let _broker = Mosquitto::with(&scratch, port, &format!("listener {port} 127.0.0.1\n{settings}\n"));
    let (_edge, api) = launch_edge(&scratch, &format!("--broker mqtt://127.0.0.1:{port}"));
    let status = until_some("the edge says why", || {
        let (status, text) = Fleet::healthz(&api);
        text.contains("refuses the subscription to alpine/+/").then_some(status)
    });
    assert_eq!(status, 503);
    let join = format!("{} --state a", scratch.run("alpine-edge enrol a --data edge").stdout.trim());
    assert_says!(scratch.fail(&join), "refuses the subscription to alpine/a/c (NotAuthorized)");
}

#[test]
fn the_limits_in_a_connack_are_kept_on_one_connection_each() {
    thread::scope(|scope| {
        for limits in [
            "max_packet_size 131072\nmax_inflight_messages 1",
            "max_packet_size 4096\nmax_qos 0",
            "max_keepalive 10",
        ] {
            scope.spawn(move || {
                let settings = format!("{limits}\nallow_anonymous true");
                let Some((fleet, relay)) = fleet_behind(Scratch::default(), &settings, "") else { return };
                let mut host = fleet.reporting("a");
                let connections = relay.connections();
                fleet.until_status("a", "release", &fleet.push(&[&padded(&flat_policy(1.0), 1_000_000)]));
                // Past one and a half times its keep-alive, a broker hangs up on a quiet client.
                thread::sleep(Duration::from_secs(if limits.contains("keepalive") { 22 } else { 0 }));
                fleet.report("a", &mut host, 500);
                assert!(host.finish().success && relay.connections() == connections, "{limits}");
            });
        }
    });
}

#[test]
fn an_instruction_that_the_broker_would_hang_up_on_is_not_sent() {
    let settings = "max_packet_size 4096\nallow_anonymous true";
    let Some((fleet, relay)) = fleet_behind(Scratch::default(), settings, "") else { return };
    let mut host = fleet.reporting("a");
    let connections = relay.connections();
    let categories: Vec<_> = (0..60).map(|index| format!("{index:060}")).collect();
    fleet.cli(&format!("task launch --field 'y:{0}' --field 'z:{0}'", categories.join("|")));
    until("the edge says so", || Fleet::healthz(&fleet.api).1.contains("the broker takes at most 40"));
    fleet.report("a", &mut host, 1);
    assert_eq!(relay.connections(), connections);
}

#[test]
fn the_edge_settles_on_a_listener_that_allows_each_user_one_connection() {
    let Some(scratch) = with_passwords("# ") else { return };
    let settings = format!("use_username_as_clientid true\n{PASSWORDS}");
    let (mut fleet, relay) = fleet_behind(scratch, &settings, "--password-file password").unwrap();
    fleet.edge.until_says("one will do both jobs", 1);
    until("it is healthy", || Fleet::healthz(&fleet.api).0 == 200);
    fleet.join("a", "--password-file password");
    let mut host = fleet.host("a", "");
    let connections = relay.connections();
    fleet.launch(&["a"]);
    fleet.report("a", &mut host, 3000);
    assert!(host.finish().success && relay.connections() == connections);
}

#[test]
fn a_broker_of_mqtt_3_1_1_is_named() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let broker = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("mqtt://{}", broker.local_addr().unwrap());
    // Requirement 3.1.2-2 of that version: return code 1, and then hang up.
    thread::spawn(move || {
        for mut client in broker.incoming().flatten().take(10) {
            assert!(client.read(&mut [0; 512]).unwrap() > 0);
            client.write_all(&[0x20, 2, 0, 1]).unwrap();
        }
    });
    let join = format!("alpine-host join {} --state a --broker {url}", fleet.token("a", true));
    assert_says!(fleet.scratch.fail(&join), "does not speak MQTT 5", "3.1.1");
}

/// With TLS, a connection takes three round trips of four seconds.
#[test]
fn a_megabyte_crosses_64_kilobits_and_two_seconds_of_delay_once() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    let relay = Relay::new(fleet.port, Line { bits_per_second: 64_000.0, delay: Duration::from_secs(2) });
    fleet.join("a", &format!("--broker mqtts://127.0.0.1:{} --offline", relay.port));
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    let component = padded(&flat_policy(1.0), 1_000_000 - flat_policy(1.0).len());
    let started = Instant::now();
    let release = fleet.push(&[&component]);
    within(Duration::from_secs(600), "it runs the release", || {
        (fleet.terminal("a")["status"]["release"] == release).then_some(())
    });
    let sent = relay.sent_by_the_server();
    println!("{sent} bytes were sent for a release of {}, in {:.0?}", component.len(), started.elapsed());
    assert!(sent <= 1_200_000 && relay.connections() == 1, "{sent} bytes");
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
}
