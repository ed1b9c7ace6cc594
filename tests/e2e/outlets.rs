//! Estimates and events, as real Prometheus, InfluxDB and MQTT clients get them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_tests::{
    assert_says,
    broker::Mosquitto,
    browser::agent,
    fleet::{Broker, Fleet},
    free_port,
    inputs::hourly,
    process::{Process, Scratch},
    repo, tool, until, until_some,
};
use axum::{Json, Router, http::StatusCode, routing::post};
use serde_json::{Value, json};

use crate::feedback::{keep_feeding, watch};

/// A field's name with all that a label, a tag or a topic gives a meaning to.
const AWKWARD: &str = r#"a "b", c=d/+# é\"#;

/// Task 1, with 300 reports of `x` and of a category. Gives the host, and the estimate of `x`.
fn report_both(fleet: &Fleet) -> (Process, Value) {
    let fields = format!("--field x:0:100 --field '{AWKWARD}:on|off'");
    fleet.join("a", "");
    fleet.cli(&format!("task launch {fields} --period 0s --name '{AWKWARD}'"));
    let mut host =
        fleet.scratch.start(&format!("alpine-host --config host.toml --state a --input - {fields}"));
    host.feed(&format!("x,\"{}\"\n", AWKWARD.replace('"', "\"\"")));
    host.feed(&"30,on\n".repeat(300));
    fleet.until_stored("a", 300);
    (host, fleet.cli("task estimate 1").json()[0].take())
}

fn ask(url: &str, query: &[(&str, &str)]) -> Option<Value> {
    agent().get(url).query_pairs(query.iter().copied()).call().ok()?.body_mut().read_json().ok()
}

fn is_near(found: f64, expected: &Value) -> bool {
    (found - expected.as_f64().unwrap()).abs() < 1e-9
}

#[test]
fn prometheus_scrapes_the_estimate_and_answers_every_shipped_query() {
    let Some(_) = tool("prometheus").and(tool("promtool")) else { return };
    // An edge with no outlet has no gauge for one.
    let outlet = format!("--webhook http://127.0.0.1:{}", free_port());
    let fleet = Fleet::start_with(Broker::Embedded, &outlet).unwrap();
    let scratch = &fleet.scratch;
    assert_says!(scratch.run("promtool check rules repo/deploy/prometheus/alerts.yml").stdout, "SUCCESS");
    scratch.run("promtool test rules repo/deploy/prometheus/alerts.test.yml");
    let (mut host, estimate) = report_both(&fleet);
    fleet.cli("release push builtin:a10-b10 --hold; alpine-edge release halt 1 --data edge");

    let scrape =
        json!({"job_name": "alpine", "static_configs": [{"targets": [&fleet.api.url["http://".len()..]]}]});
    let every = json!({"scrape_interval": "5s", "evaluation_interval": "1s"});
    scratch.write("prometheus.yml", json!({"global": every, "rule_files": [repo("deploy/prometheus/alerts.yml")], "scrape_configs": [scrape]}).to_string());
    let address = format!("127.0.0.1:{}", free_port());
    let _prometheus = scratch.start(&format!(
        "prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address {address}"
    ));
    let query = |expression: &str| {
        ask(&format!("http://{address}/api/v1/query"), &[("query", expression)]).unwrap_or_default()
    };
    let first =
        |expression: &str| until_some(expression, || query(expression)["data"]["result"].get(0).cloned());
    let number = |expression: &str| first(expression)["value"][1].as_str().unwrap().parse::<f64>().unwrap();

    let [low, mean, high] =
        ["low", "mean", "high"].map(|end| number(&format!(r#"alpine_estimate_{end}{{task="1",field="x"}}"#)));
    assert!(is_near(mean, &estimate["mean"]) && low < mean && mean < high, "{low} {mean} {high}");
    assert_eq!(first(r#"alpine_estimate_share{category="on"}"#)["metric"]["field"], AWKWARD);
    assert_eq!(
        number(r#"alpine_terminals_by_health{state="ok"} * on (group) alpine_terminals_without_budget"#),
        1.0
    );
    first(r#"ALERTS{alertname="AlpineReleaseHalted",alertstate="firing"}"#);

    let dashboard: Value =
        serde_json::from_slice(&scratch.read("repo/deploy/grafana/dashboard.json")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    for target in targets {
        let variables = [("$group", ".*"), ("$task", "1"), ("$field", "x"), ("$__rate_interval", "1m")];
        let expression =
            variables.iter().fold(target["expr"].as_str().unwrap().to_owned(), |text, (name, value)| {
                text.replace(name, value)
            });
        assert_eq!(query(&expression)["status"], "success", "{expression}");
    }

    // Every metric that is shipped in a rule or a panel is one that an edge has.
    watch(&fleet, "");
    fleet.cli("task launch --field x:0:100 --period 0s");
    until("privacy is measured", || {
        host.feed("30,on\n");
        fleet.api.metrics().unwrap().contains("\nalpine_privacy{")
    });
    let page = fleet.api.metrics().unwrap();
    let shipped = dashboard.to_string()
        + &String::from_utf8(scratch.read("repo/deploy/prometheus/alerts.yml")).unwrap();
    let names =
        shipped.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("alpine_"));
    names.for_each(|name| assert_says!(page, &format!("# TYPE {} ", name.trim_end_matches("_total"))));
    assert!(!page.contains(r#"="a""#), "no label names a terminal");
}

#[test]
fn influxdb_returns_what_was_written_late_reports_and_an_outage_too() {
    let Some(_) = tool("influxd") else { return };
    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let scratch = Scratch::default();
    scratch.write("secret", "edge:sesame\n");
    let broker = free_port();
    let flags = format!(
        "--broker-listen 127.0.0.1:{broker} --influxdb '{url}/write?db=alpine' --influxdb-token-file secret --publish-every 1s"
    );
    let mut fleet = Fleet::around(scratch, None, broker, flags);
    let (_host, _) = report_both(&fleet);
    fleet.edge.until_says("influxdb is tried again", 1);
    until("the outage shows", || {
        fleet.api.metrics().unwrap().contains(r#"alpine_outlet_working{outlet="influxdb"} 0"#)
    });

    fleet.scratch.write("influxdb.conf", format!(
        "reporting-disabled = true\nbind-address = '127.0.0.1:{}'\n[meta]\ndir = 'influx/meta'\n[data]\ndir = 'influx/data'\n\
         wal-dir = 'influx/wal'\n[http]\nbind-address = '127.0.0.1:{port}'\nauth-enabled = true\n", free_port()));
    let _influxdb = fleet.scratch.start("influxd run -config influxdb.conf");
    let login = [("u", "edge"), ("p", "sesame"), ("db", "alpine"), ("epoch", "s")];
    for statement in ["CREATE USER edge WITH PASSWORD 'sesame' WITH ALL PRIVILEGES", "CREATE DATABASE alpine"]
    {
        let run = || agent().post(format!("{url}/query")).query_pairs(login).send_form([("q", statement)]);
        until(statement, || run().is_ok_and(|answer| answer.status() == 200));
    }
    fleet.restart_edge();
    let select = |statement: &str| {
        ask(&format!("{url}/query"), &[&login[..], &[("q", statement)]].concat()).unwrap()["results"][0]["series"][0]["values"].clone()
    };
    let agrees = |by: &str| {
        let series = fleet.cli(&format!("task estimate 1 --by {by} --field x")).json();
        let points = series[0]["series"].as_array().unwrap();
        let stored = select(&format!(
            "SELECT mean, low, high, reports FROM alpine_estimate WHERE \"by\" = '{by}' AND \"field\" = 'x'"
        ));
        stored.as_array().is_some_and(|rows| {
            rows.len() == points.len()
                && rows.iter().zip(points).all(|(row, point)| {
                    let values = [
                        &point["start"],
                        &point["mean"],
                        &point["mean_interval"][0],
                        &point["mean_interval"][1],
                        &point["reports"],
                    ];
                    // A query that runs beside a write may get a row with only some of its columns.
                    values.iter().enumerate().all(|(column, value)| {
                        row[column].as_f64().is_some_and(|found| is_near(found, value))
                    })
                })
        })
    };
    until("InfluxDB has the series", || agrees("day") && agrees("hour"));
    assert_eq!(select("SELECT \"field\", share FROM alpine_share")[0][1], AWKWARD.replace('\\', "＼"));

    fleet.join("b", "");
    fleet.scratch.write("x.csv", hourly(0..5 * 24, |_| 50.0));
    fleet.scratch.run(
        "alpine-host --state b --input x.csv --time-column time --field x:0:100 --budget 4/day --slot 1h",
    );
    until("it has the days long past too", || agrees("day") && agrees("hour"));
    let points = select("SELECT count(mean) FROM alpine_estimate")[0][1].as_u64();
    assert!(points >= Some(12), "{points:?} points");
    assert_eq!(fleet.events("undelivered"), "");
}

#[test]
fn an_mqtt_client_sees_discovery_and_state_and_nothing_else() {
    let home = Scratch::default();
    let Some(mut broker) = tool("mosquitto_sub").and_then(|_| Mosquitto::open(&home)) else { return };
    let port = broker.port;
    let mut fleet = Fleet::start_with(
        Broker::Embedded,
        &format!("--publish-mqtt mqtt://127.0.0.1:{port} --publish-every 1s"),
    )
    .unwrap();
    let (_host, estimate) = report_both(&fleet);
    let retained = || -> BTreeMap<String, String> {
        let listing = home
            .try_run(&format!("mosquitto_sub -h 127.0.0.1 -p {port} -t '#' -v --retained-only -W 1"))
            .stdout;
        listing
            .lines()
            .filter_map(|line| line.split_once(' '))
            .map(|(topic, payload)| (topic.into(), payload.into()))
            .collect()
    };
    let parse = |payload: &String| serde_json::from_str::<Value>(payload).unwrap();
    let complete = || {
        let all = retained();
        (all.len() == 7 && parse(&all["alpine-estimates/default/x"])["reports"] == 300).then_some(all)
    };
    let all = until_some("three sensors are published", complete);
    let sensor = parse(&all["homeassistant/sensor/alpine-estimates_default/x/config"]);
    let state = parse(&all[sensor["state_topic"].as_str().unwrap()]);
    assert!(
        sensor["value_template"] == "{{ value_json.mean }}"
            && is_near(state["mean"].as_f64().unwrap(), &estimate["mean"])
    );
    assert_eq!(all[sensor["availability_topic"].as_str().unwrap()], "online");
    assert!(all.keys().all(|topic| topic.chars().all(|c| c.is_ascii_alphanumeric() || "/_-".contains(c))));
    assert!(all.iter().any(
        |(topic, payload)| topic.ends_with("config") && parse(payload)["name"] == format!("{AWKWARD}:on")
    ));

    broker.restart(&home);
    until_some("a broker that forgot is told again", complete);
    fleet.edge.kill();
    until("the sensors are unavailable", || {
        retained().get("alpine-estimates/status").is_some_and(|status| status == "offline")
    });
    fleet.restart_edge();
    fleet.cli("task launch --field x:0:100");
    until("only the sensors of the field that goes on are left", || retained().len() == 3);
    fleet.cli("task stop 2");
    until("the sensors are gone", || retained().into_values().eq(["online"]));
}

/// A webhook's receiver, which answers with the status that it is told to.
pub(crate) struct Hook {
    pub url: String,
    status: Arc<Mutex<StatusCode>>,
    calls: Arc<Mutex<Vec<(StatusCode, Value)>>>,
    _runtime: tokio::runtime::Runtime,
}

impl Hook {
    pub(crate) fn start() -> Self {
        let (status, calls) = (Arc::new(Mutex::new(StatusCode::OK)), Arc::new(Mutex::new(Vec::new())));
        let receive = {
            let (status, calls) = (status.clone(), calls.clone());
            async move |Json(body): Json<Value>| {
                let status = *status.locked();
                calls.locked().push((status, body));
                status
            }
        };
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}/hook/sesame", listener.local_addr().unwrap());
        runtime
            .spawn(axum::serve(listener, Router::new().route("/hook/sesame", post(receive))).into_future());
        Self { url, status, calls, _runtime: runtime }
    }

    /// The events that it has taken, each once.
    pub(crate) fn taken(&self) -> Vec<Value> {
        let mut taken = Vec::from_iter(
            self.calls.locked().iter().filter(|call| call.0 == StatusCode::OK).map(|call| call.1.clone()),
        );
        taken.dedup();
        taken
    }
}

#[test]
fn a_broker_that_retains_nothing_gets_the_estimates_too() {
    let (home, port) = (Scratch::default(), free_port());
    let configuration = format!("listener {port} 127.0.0.1\nallow_anonymous true\nretain_available false\n");
    let Some(_broker) = Mosquitto::with(&home, port, &configuration) else { return };
    let mut listener = alpine_tests::wire::Peer::new(port, "alpine-estimates/default/x");
    let fleet = Fleet::start_with(
        Broker::Embedded,
        &format!("--publish-mqtt mqtt://127.0.0.1:{port} --publish-every 1s"),
    )
    .unwrap();
    fleet.report("a", &mut fleet.reporting("a"), 1);
    assert_says!(
        String::from_utf8(until_some("an estimate comes", || listener.poll())).unwrap(),
        r#""reports":1"#
    );
}

#[test]
fn a_webhook_gets_each_incident_in_order_through_failures_and_a_restart() {
    let hook = Hook::start();
    let (Hook { url, status, calls, .. }, taken) = (&hook, || hook.taken());
    *status.locked() = StatusCode::SERVICE_UNAVAILABLE;
    let mut fleet = Fleet::start_with(Broker::Embedded, &format!("--webhook {url}")).unwrap();
    let halt = |fleet: &Fleet| {
        fleet.cli(&format!("release halt {}", fleet.cli("release push builtin:a10-b10 --hold").json()["id"]))
    };
    halt(&fleet);
    until("it has tried again", || calls.locked().len() >= 2);
    assert!(!fleet.edge.log().contains("sesame"), "a URL may hold a secret");
    fleet.edge.kill();
    *status.locked() = StatusCode::OK;
    fleet.restart_edge();

    let mut host = fleet.reporting("a");
    keep_feeding(&mut host);
    watch(&fleet, "thresholds = { privacy = 0.99, utility = 0.99 }");
    until("all three have come", || taken().len() >= 3);
    assert_eq!(
        taken().iter().map(|event| &event["kind"]).collect::<Vec<_>>(),
        ["halted", "privacy-miss", "conflict"]
    );
    assert!(taken()[0]["by"] == "admin" && taken()[1]["text"].as_str().unwrap().contains("is below 0.99"));

    *status.locked() = StatusCode::BAD_REQUEST;
    halt(&fleet);
    assert_says!(
        fleet.until_event("undelivered", &Value::Null)["message"].as_str().unwrap(),
        "400 Bad Request"
    );
    until("it does not count as working", || {
        fleet.api.metrics().unwrap().contains(r#"outlet_working{outlet="webhook-1"} 0"#)
    });
}

#[test]
fn a_wrong_setting_is_refused_at_the_start() {
    let scratch = Scratch::default();
    for (flags, cause) in [
        ("--webhook ftp://127.0.0.1/", "must begin with http"),
        ("--influxdb http://127.0.0.1:1", "the URL that takes writes"),
        ("--influxdb 'http://127.0.0.1:1/write?precision=s'", "nanoseconds"),
        ("--publish-mqtt mqtt://127.0.0.1:1 --publish-prefix alpine", "are the terminals'"),
        ("--publish-every 0s", "from a second to a day"),
    ] {
        assert_says!(
            scratch.fail(&format!(
                "alpine-edge serve --listen 127.0.0.1:0 --broker-listen 127.0.0.1:0 --data edge {flags}"
            )),
            cause
        );
    }
}
