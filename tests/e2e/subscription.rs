//! Readings from a home's own Mosquitto.

use alpine_tests::{
    assert_says,
    broker::Mosquitto,
    fleet::{Broker, Fleet},
    free_port, needs,
    process::Scratch,
    tool, until,
};
use serde_json::{Value, json};

fn values(lines: Vec<Value>) -> Value {
    lines.into_iter().map(|mut line| line["values"].take()).collect()
}

#[test]
fn it_reads_json_and_bare_values_across_a_restart_and_ignores_what_is_retained() {
    let scratch = Scratch::default();
    let Some(mut broker) = tool("mosquitto_pub").and_then(|_| Mosquitto::open(&scratch)) else { return };
    let port = broker.port;
    let publish =
        |message: &str| scratch.run(&format!("mosquitto_pub -h 127.0.0.1 -p {port} -q 1 {message}"));
    publish(r#"-r -t home/hall -m '{"temperature": 99}'"#);
    let mut host = scratch.start(&format!("alpine-host preview --input 'mqtt://127.0.0.1:{port}/home/#' --field temperature:0:50 --field power:0:500"));
    host.until_says("listening to home/#", 1);

    scratch.write("large", format!("{{\"temperature\": 1{}}}", " ".repeat(70_000)));
    publish("-t home/hall -f large");
    publish("-t home/bridge/state -m online");
    publish(r#"-r -t home/hall -m '{"temperature": 21.5}'"#);
    publish(r#"-t home/tele/SENSOR -m '{"ENERGY": {"Power": 230}}'"#);
    until("both arrive", || host.lines().len() == 2);
    broker.restart(&scratch);
    host.until_says("listening to home/#", 2);
    publish("-t home/shelly/relay/0/power -m 45.5");
    until("the third arrives", || host.lines().len() == 3);
    assert_eq!(values(host.lines()), json!([{"temperature": 21.5}, {"power": 230.0}, {"power": 45.5}]));
    assert_says!(
        host.log(),
        "a message on home/hall is skipped: it is longer than",
        "`power` seems to pool several devices"
    );
}

#[test]
fn it_connects_over_tls_with_a_password() {
    let scratch = Scratch::default();
    let Some(_) = tool("mosquitto_pub").and(tool("openssl")) else { return };
    scratch.run(
        "new='openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -x509 -days 2'
         $new -subj /CN=ca -keyout ca.key -out ca.pem
         $new -subj /CN=home -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 -keyout home.key -out home.pem
         mosquitto_passwd -c -b  passwords owner secret; echo secret > right; echo other > wrong",
    );
    let port = free_port();
    let configuration =
        format!("listener {port} 127.0.0.1\ncertfile home.pem\nkeyfile home.key\npassword_file passwords\n");
    let _broker = Mosquitto::with(&scratch, port, &configuration).unwrap();
    let settings = format!(
        "input = 'mqtts://owner@127.0.0.1:{port}/+/t1'\nfields = ['x:0:50']\n[mqtt]\nca = '../ca.pem'\npassword_file = '../right'"
    );
    scratch.write("etc/host.toml", settings);

    scratch
        .start("alpine-host preview --config etc/host.toml --password-file wrong")
        .until_says("NotAuthorized", 1);
    let mut host = scratch.start("alpine-host preview --config etc/host.toml --rows 1");
    host.until_says("listening", 1);
    scratch.run(&format!(
        "mosquitto_pub -h 127.0.0.1 -p {port} --cafile ca.pem -u owner -P secret -q 1 -t hall/t1 -m 21.5"
    ));
    assert_eq!(values(host.finish().lines()), json!([{"x": 21.5}]));
}

#[test]
fn raw_readings_never_reach_the_fleets_broker() {
    let Some(fleet) = tool("mosquitto_sub").and_then(|_| Fleet::start(Broker::Mosquitto)) else { return };
    let home = Scratch::default();
    let home_broker = Mosquitto::open(&home).unwrap();
    let [home_port, fleet_port] = [home_broker.port, fleet.mosquitto.as_ref().unwrap().port];
    fleet.join("a", "");
    let host = |broker: &str| format!("alpine-host --state a --field x:0:100 --input mqtt://{broker}/hall");
    assert_says!(fleet.scratch.fail(&host(&format!("localhost:{fleet_port}"))), "is on the fleet's broker");

    let _listener =
        fleet.scratch.start(&format!("mosquitto_sub -h 127.0.0.1 -p {fleet_port} -t '#' -v > heard"));
    let mut host = fleet.scratch.start(&host(&format!("127.0.0.1:{home_port}")));
    fleet.launch(&["a"]);
    host.until_says("listening to hall", 1);
    let heard = || String::from_utf8_lossy(&fleet.scratch.read("heard")).into_owned();
    until("a report is heard and stored", || {
        home.run(&format!(
            r#"mosquitto_pub -h 127.0.0.1 -p {home_port} -q 1 -t hall -m '{{"x": 31.41592}}'"#
        ));
        heard().contains("alpine/a/r") && fleet.terminal("a")["reports"] != 0
    });
    assert!(!heard().contains("31.41592") && !heard().contains("hall"));
}

#[test]
fn an_address_that_cannot_work_is_refused() {
    let scratch = Scratch::default();
    scratch.write("password", "secret");
    for (flags, cause) in [
        ("mqtt://127.0.0.1:1", "mqtt://HOST[:PORT]/TOPIC"),
        ("ftp://127.0.0.1:1/a", "mqtt://HOST[:PORT]/TOPIC"),
        ("'mqtt://127.0.0.1:1/a/#/b'", "`#` the whole last one"),
        ("mqtt://me:secret@127.0.0.1:1/a", "use --password-file"),
        ("mqtt://127.0.0.1:1/a --password-file password", "a password needs a user"),
        ("mqtt://127.0.0.1:1/a --time-column time", "a broker has no --time-column"),
        ("- --password-file password", "are for --input mqtt://"),
    ] {
        let refusal = scratch.fail(&format!("alpine-host --field x:0:9 --input {flags}"));
        assert_says!(refusal, cause);
        assert!(!refusal.contains("secret"));
    }
}

/// Aedes, which speaks only MQTT 3.1.1. It lets in one user, and on one topic marks live messages as ioBroker does.
const AEDES: &str = "
const { Aedes } = await import(process.env.AEDES);
const { createServer } = await import('node:net');
const broker = await Aedes.createBroker({
  authenticate: (_, user, password, done) => done(null, user === 'me@home' && String(password) === 'secret'),
  authorizeForward: (_, packet) => Object.assign(packet, { retain: packet.retain || packet.topic.endsWith('marked') }),
});
createServer(broker.handle).listen(process.env.PORT, '127.0.0.1', () => console.error('listening'));
";

#[test]
fn a_broker_of_mqtt_3_1_1_is_read_and_a_user_is_percent_decoded() {
    let scratch = Scratch::default();
    // The checkers for JavaScript are installed beside it.
    let beside = tool("tsc").and_then(|tsc| Some(tsc.parent()?.with_file_name("aedes").join("aedes.js")));
    let Some(aedes) = needs("Aedes", beside.filter(|file| file.exists())) else { return };
    let port = free_port();
    scratch.write("broker.mjs", AEDES);
    let mut broker = scratch.start(&format!("env AEDES={} PORT={port} node broker.mjs", aedes.display()));
    broker.until_says("listening", 1);
    let publish = |message: &str| {
        scratch
            .run(&format!("mosquitto_pub -V 311 -h 127.0.0.1 -p {port} -u me@home -P secret -q 1 {message}"))
    };
    publish(r#"-r -t home/marked -m '{"w": 99}'"#);
    scratch.run("echo secret > right; echo other > wrong");
    let preview =
        format!("alpine-host preview --input 'mqtt://me%40home@127.0.0.1:{port}/home/#' --field w:0:500");
    scratch.start(&format!("{preview} --password-file wrong")).until_says("the broker refuses the login", 1);
    let mut host = scratch.start(&format!("{preview} --password-file right"));
    host.until_says("listening to home/#", 1);
    publish(r#"-t home/plain -m '{"w": 1}'"#);
    publish(r#"-t home/marked -m '{"w": 2}'"#);
    until("both arrive", || host.lines().len() == 2);
    assert_eq!(values(host.lines()), json!([{"w": 1.0}, {"w": 2.0}]));
    assert!(!host.log().contains("MQTT 5"), "{}", host.log());
}

#[test]
fn a_victrons_need_for_a_keep_alive_is_named() {
    let scratch = Scratch::default();
    let Some(broker) = Mosquitto::open(&scratch) else { return };
    let input = format!("mqtt://127.0.0.1:{}/N/c0619ab/system/0/Ac/Grid/L1/Power", broker.port);
    let mut host =
        scratch.start(&format!("alpine-host preview --input {input} --field w:0:500 --from w=Power"));
    host.until_says("listening to", 1);
    assert_says!(host.log(), "R/c0619ab/keepalive");
    scratch.run(&format!(r#"mosquitto_pub -L {input} -q 1 -m '{{"value": 230}}'"#));
    until("it arrives", || values(host.lines()) == json!([{"w": 230.0}]));
}
