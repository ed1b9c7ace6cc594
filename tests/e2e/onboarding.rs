//! From nothing to a terminal over TLS, and what `join` says when that cannot work.

use std::net::TcpStream;

use alpine_tests::{
    assert_says,
    broker::Mosquitto,
    fleet::{Broker, Fleet},
    free_port,
    process::Scratch,
    tool, until,
};

/// Makes `ca.pem`, and the X.509 v1 certificate `v1.pem` by the recipe in Mosquitto's own manual.
const V1_CERTIFICATE: &str = "key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc'
    openssl req $key -x509 -days 2 -subj /CN=ca -keyout ca.key -out ca.pem
    openssl req $key -subj /CN=127.0.0.1 -keyout v1.key | openssl x509 -req -CA ca.pem -CAkey ca.key -out v1.pem
    openssl x509 -in v1.pem -text | grep -q 'Version: 1'";

#[test]
fn three_commands_give_a_terminal_over_tls_and_retiring_it_ends_its_access() {
    let Some(mut fleet) = Fleet::start_secured("") else { return };
    let joined = fleet.scratch.run(&format!("{} --state a", fleet.cli("enrol a").stdout.trim()));
    assert_says!(joined.stderr, "joined as `a`", "the edge has accepted this device");
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    fleet.report("a", &mut host, 1);
    let anonymous =
        format!("mosquitto_pub -h 127.0.0.1 -p {} --cafile edge/tls/ca.pem -t alpine/a/r -n", fleet.port);
    assert_says!(fleet.scratch.fail(&anonymous), "not authorised");

    // The broker comes back if it dies, and never outlives the edge.
    fleet.scratch.run(&format!("kill -9 $(cat /proc/{}/task/*/children)", fleet.edge.id()));
    fleet.report("a", &mut host, 1);
    fleet.edge.kill();
    until("the port is free", || TcpStream::connect(("127.0.0.1", fleet.port)).is_err());
    fleet.restart_edge();
    fleet.report("a", &mut host, 1);

    fleet.join("b", "");
    let mut other = fleet.host("b", "");
    fleet.cli("terminal retire a");
    host.until_says("the broker refuses the login", 1);
    fleet.report("b", &mut other, 1);
    assert_eq!(other.log().matches("connected to the broker").count(), 1);
    fleet.cli("enrol a");
    host.kill();
    fleet.scratch.start("alpine-host --state a --input - --field x:0:100").until_says("refuses the login", 1);
}

#[test]
fn join_says_what_is_wrong_and_still_works_offline() {
    let Some(mut fleet) = Fleet::start_secured("").filter(|_| tool("openssl").is_some()) else { return };
    let join = format!("alpine-host join {} --state a", fleet.token("a", true));
    fleet.scratch.run(&format!("echo wrong > password; {V1_CERTIFICATE}"));
    for (flags, cause) in [
        ("--password-file password", "the password is wrong"),
        ("--ca ca.pem", "not from an authority that is trusted"),
        ("--ca edge/tls/ca.pem --cert v1.pem --key v1.key", "X.509 v1"),
        (&format!("--broker mqtt://127.0.0.1:{}", fleet.port), "need an mqtts:// broker"),
    ] {
        let refusal = fleet.scratch.fail(&format!("{join} {flags}"));
        assert_says!(refusal, cause);
        assert!(!refusal.contains("joined as") && !fleet.scratch.path("a/membership.json").exists());
    }
    fleet.edge.kill();
    until("the port is free", || TcpStream::connect(("127.0.0.1", fleet.port)).is_err());
    assert_says!(fleet.scratch.run(&join).stderr, "joined as `a`", "is not confirmed", "Connection refused");
    fleet.restart_edge();
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    assert_eq!(fleet.report("a", &mut host, 1)["seq"], 0);
}

#[test]
fn a_brokers_x509_v1_certificate_is_named() {
    let Some(fleet) = tool("openssl").and_then(|_| Fleet::start(Broker::Embedded)) else { return };
    fleet.scratch.run(V1_CERTIFICATE);
    let port = free_port();
    let listener =
        format!("listener {port} 127.0.0.1\ncertfile v1.pem\nkeyfile v1.key\nallow_anonymous true");
    let Some(_broker) = Mosquitto::with(&fleet.scratch, port, &listener) else { return };
    let join = format!("alpine-host join {} --state a --broker", fleet.token("a", true));
    let refusal = fleet.scratch.fail(&format!("{join} mqtts://127.0.0.1:{port} --ca ca.pem"));
    assert_says!(refusal, "X.509 v1", "subjectAltName");
    assert_says!(
        fleet.scratch.run(&format!("{join} mqtt://127.0.0.1:{port}")).stderr,
        "mqtts:// for a port with TLS"
    );
}

#[test]
fn the_api_serves_tls_with_its_own_certificate_or_a_given_one() {
    let Some(_) = tool("curl").and(tool("openssl")) else { return };
    let fleet = Fleet::start_with(Broker::Embedded, "--https edge.example").unwrap();
    let url = &fleet.api.url;
    let port = url.rsplit(':').next().unwrap();
    // A client that never shakes hands holds up no other.
    let _idle = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    let by_name = format!("--resolve edge.example:{port}:127.0.0.1 https://edge.example:{port}/healthz");
    assert_eq!(
        fleet.scratch.run(&format!("curl -fsS --noproxy '*' --cacert edge/tls/ca.pem {by_name}")).stdout,
        "ok"
    );
    fleet.cli("enrol a");
    let remote = format!("ALPINE_TOKEN={} alpine-edge terminal list --edge {url}", fleet.api.token);
    assert_says!(fleet.scratch.fail(&remote), "not from an authority that is trusted");
    assert_eq!(fleet.scratch.run(&format!("ALPINE_CA=edge/tls/ca.pem {remote}")).lines().len(), 1);

    let scratch = Scratch::default();
    scratch.run(&format!("{V1_CERTIFICATE}; cp -R {} given", fleet.scratch.path("edge/tls").display()));
    let serve =
        "alpine-edge serve --data edge --listen 127.0.0.1:0 --broker-listen 127.0.0.1:0 --https 127.0.0.1";
    assert_says!(scratch.fail(&format!("{serve} --https-cert v1.pem --https-key v1.key")), "X.509 v1");
    let mut edge = scratch.start(&format!("{serve} --https-cert given/api.pem --https-key given/api.key"));
    edge.until_says("serving https", 1);
    scratch.run("ALPINE_CA=given/ca.pem alpine-edge enrol a --data edge");
}

#[test]
fn a_service_joins_with_the_token_that_systemd_gives_it() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    fleet.scratch.write("credentials/alpine.join-token", fleet.cli("enrol a").stdout);
    fleet.cli("task launch --field x:0:100 --period 0s");
    let service = "echo 1 | CREDENTIALS_DIRECTORY=credentials alpine-host --state a --input - --columns x --field x:0:100";
    let joins = [0, 1].map(|_| fleet.scratch.run(service).stderr.contains("joined as `a`"));
    assert!(joins == [true, false] && fleet.terminal("a")["reports"] == 2);
}

#[test]
fn a_token_that_windows_saved_is_read() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    for (name, encoding) in [("a", "UTF-8"), ("b", "UTF-16LE")] {
        let token = fleet.cli(&format!("enrol {name}")).stdout;
        fleet.scratch.write("token", format!("\u{feff}{}\r\n", token.trim()));
        let join = format!("iconv -f UTF-8 -t {encoding} token | alpine-host join - --state {name}");
        assert_says!(fleet.scratch.run(&join).stderr, &format!("joined as `{name}`"));
    }
}
