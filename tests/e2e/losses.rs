//! A missing file is not a new fleet, and health tells the truth.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use alpine_protocol::{Epsilon, internal::Report};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet, launch_edge},
    free_port, needs,
    process::Scratch,
    until,
    wire::Peer,
};

const SERVE: &str = "alpine-edge serve --data edge --listen 127.0.0.1:0";

#[test]
fn a_lost_certificate_is_made_again_and_a_lost_authority_is_replaced_only_on_request() {
    let Some(mut fleet) = Fleet::start_secured("") else { return };
    let mut host = fleet.reporting("a");
    assert_says!(fleet.scratch.fail("alpine-edge new-authority --data edge"), "stop the edge first");
    fleet.scratch.run("rm edge/tls/ca.pem");
    fleet.restart_edge();
    fleet.report("a", &mut host, 1);

    fleet.edge.kill();
    for loss in ["edge/tls/ca.key", "-r edge/tls"] {
        let refusal =
            fleet.scratch.fail(&format!("rm {loss}; {SERVE} --mosquitto 127.0.0.1:{}", free_port()));
        assert_says!(refusal, "ca.key is missing", "new-authority");
    }
    fleet.scratch.run("alpine-edge new-authority --data edge");
    fleet.restart_edge();
    host.until_says("certificate", 1);
    host.kill();
    fleet.join("a", "");
    fleet.report("a", &mut fleet.host("a", ""), 1);
}

#[test]
fn an_edge_without_its_database_does_not_start_and_one_without_its_keys_says_so() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    fleet.back_up("backup");
    fleet.scratch.run("rm edge/edge.sqlite*");
    host.feed("50\n");
    fleet.edge.until_says("file was removed or replaced", 1);
    until("it is unhealthy", || Fleet::healthz(&fleet.api).0 == 503);
    fleet.edge.kill();
    for loss in ["rm -f edge/edge.sqlite*", ": > edge/edge.sqlite", "true"] {
        assert_says!(
            fleet.scratch.fail(&format!("{loss}; {SERVE} --broker-listen 127.0.0.1:0")),
            "the database is missing or empty"
        );
    }

    fleet.scratch.run("mv edge/root.key .; rm -r backup/keys");
    fleet.restore("backup");
    fleet.until_stored("a", 1);
    assert_says!(Fleet::healthz(&fleet.api).1, "the release key is not in the folder");
    fleet.cli("trust rotate --root-key root.key");
    assert_eq!(Fleet::healthz(&fleet.api).0, 200);
}

#[test]
fn what_a_full_disk_or_a_power_cut_has_torn_does_not_stay() {
    let scratch = Scratch::default();
    scratch.run("mkdir -m 700 edge; touch edge/token edge/root.key");
    let fleet = Fleet::around(scratch, None, 0, format!("--broker-listen 127.0.0.1:{}", free_port()));
    fleet.reporting("a").stop();
    fleet.scratch.run("truncate -s 20 a/fleet.json");
    fleet.join("a", "");
    fleet.report("a", &mut fleet.host("a", ""), 1);

    fleet.scratch.fail("trap '' XFSZ; ulimit -f 0; alpine-kit keygen mine");
    fleet.scratch.run("alpine-kit keygen mine");
}

#[test]
fn while_nothing_can_be_stored_every_poll_says_so_and_nothing_is_logged_as_done() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    let database = rusqlite::Connection::open(fleet.scratch.path("edge/edge.sqlite")).unwrap();
    for table in ["reports", "terminals"] {
        let refuse = format!(
            "CREATE TRIGGER no_{table} BEFORE INSERT ON {table} BEGIN SELECT RAISE(FAIL, 'no room'); END"
        );
        database.execute_batch(&refuse).unwrap();
    }
    host.feed("50\n");
    until("it is unhealthy", || Fleet::healthz(&fleet.api).0 == 503);
    for _ in 0..60 {
        assert_eq!(Fleet::healthz(&fleet.api).0, 503);
        std::thread::sleep(Duration::from_millis(20));
    }
    fleet.refused("enrol newcomer");
    assert!(!fleet.edge.log().contains("newcomer"));
    database.execute_batch("DROP TRIGGER no_reports").unwrap();
    fleet.until_stored("a", 1);
    until("it is healthy", || Fleet::healthz(&fleet.api).0 == 200);
}

#[test]
fn neither_an_absurd_number_nor_a_retirement_passes_for_a_device() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.token("a", false);
    fleet.cli("task launch --field x:0:100 --period 0s");
    Peer::new(fleet.port, "nothing")
        .publish("alpine/a/r", Report::of(i64::MAX as u64, 1, Epsilon::MIN, 3).encode());
    fleet.until_stored("a", 1);
    let mut host = fleet.reporting("a");
    fleet.report("a", &mut host, 3);

    fleet.cli("terminal retire a");
    host.kill();
    fleet.cli("enrol a");
    assert_eq!(fleet.terminal("a")["health"]["state"], "new");
    fleet.join("a", "");
    let _host = fleet.host("a", "");
    fleet.until_health("a", "ok");
}

#[test]
fn idle_and_stalled_connections_are_closed() {
    let scratch = Scratch::default();
    let (_edge, api) = launch_edge(&scratch, "--broker-listen 127.0.0.1:0");
    let stalled = format!(
        "POST /api/v1/tasks HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}\r\ncontent-length: 9\r\n\r\n{{",
        api.token
    );
    let open = |sent: &str| {
        let mut stream = TcpStream::connect(api.url.trim_start_matches("http://")).unwrap();
        stream
            .set_read_timeout(Some(Duration::from_secs(120)))
            .and_then(|()| stream.write_all(sent.as_bytes()))
            .unwrap();
        stream
    };
    for mut stream in ["", "GET /hea", "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n", &stalled].map(open) {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[test]
fn a_renewed_certificate_is_taken_up_and_half_of_one_is_not() {
    let scratch = Scratch::default();
    for name in ["old", "new"] {
        launch_edge(&scratch, "--broker-listen 127.0.0.1:0 --https 127.0.0.1").0.stop();
        scratch.run(&format!("mv edge/tls {name}; rm -r edge"));
    }
    scratch.run("cp -R old given");
    let mut edge = scratch.start(&format!("{SERVE} --broker-listen 127.0.0.1:0 --https 127.0.0.1 --https-cert given/api.pem --https-key given/api.key"));
    edge.until_says("serving https", 1);
    let is_trusted_by =
        |name| scratch.try_run(&format!("ALPINE_CA={name}/ca.pem alpine-edge task list --data edge")).success;
    for (file, expected) in [("api.pem", [true, false]), ("api.key", [false, true])] {
        scratch.run(&format!("cp new/{file} given"));
        assert_eq!(["old", "new"].map(is_trusted_by), expected);
    }
}

#[test]
fn a_mosquitto_that_cannot_read_its_files_brings_the_rule_for_apparmor() {
    let scratch = Scratch::default();
    scratch.write(
        "bin/mosquitto",
        "#!/bin/sh\necho 'Error: Unable to open config file mosquitto.conf.' >&2; exit 3",
    );
    let refusal = scratch.fail(&format!(
        "chmod +x bin/mosquitto; PATH=$PWD/bin:$PATH {SERVE} --mosquitto 127.0.0.1:{}",
        free_port()
    ));
    assert_says!(refusal, "/etc/apparmor.d/local/mosquitto", "/edge/mosquitto/*\" r,");
}

#[test]
fn a_host_runs_in_a_gigabyte_of_address_space() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(()) = needs("prlimit", fleet.scratch.try_run("prlimit --version").success.then_some(())) else {
        return;
    };
    fleet.join("a", "");
    let mut host = fleet.scratch.start("prlimit --as=1024000000 --data=1073741824 alpine-host --state a --input - --columns x --field x:0:100");
    fleet.launch(&["a"]);
    fleet.until_status(
        "a",
        "release",
        &fleet.cli("release push builtin:adaptive builtin:best-mechanism --canaries 0").json()["id"],
    );
    fleet.report("a", &mut host, 3);
}
