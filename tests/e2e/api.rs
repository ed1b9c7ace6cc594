//! The edge as a service: its token, its limits, its stop and its backups.

use alpine_tests::{
    assert_says,
    browser::agent,
    fleet::{Broker, Fleet},
    until,
};
use serde_json::{Value, json};

pub(crate) fn request(
    fleet: &Fleet,
    method: &str,
    path: &str,
    token: Option<&str>,
    body: &[u8],
) -> (u16, String) {
    let mut request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", fleet.api.url));
    if let Some(token) = token {
        request = request.header("Authorization", format!("Bearer {token}"));
    }
    let mut response = agent().run(request.body(body).unwrap()).unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

#[test]
fn without_the_token_no_route_reads_or_changes_anything() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let described: Value = fleet.api.get("/openapi.json").unwrap();
    let mut routes = 0;
    for (path, methods) in described["paths"].as_object().unwrap() {
        let path = path.replace("{id}", "1").replace("{name}", "a").replace("{key}", &"0".repeat(64));
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            for token in
                [None, Some(""), Some(&fleet.api.token[1..]), Some(&fleet.api.token.to_uppercase()[..])]
            {
                assert_eq!(request(&fleet, &method, &path, token, b"").0, 401, "{method} {path}");
            }
            routes += 1;
        }
    }
    assert!(routes >= 30 && fleet.all("/events").is_empty());
    assert!(
        ["/", "/healthz", "/metrics"].iter().all(|path| request(&fleet, "GET", path, None, b"").0 == 200)
    );

    let text = described.to_string();
    for name in text.split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(described["components"]["schemas"][name].is_object(), "the description lacks {name}");
    }
}

#[test]
fn a_bad_request_gets_its_cause() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let nested = "[".repeat(10_000);
    for (method, path, body, status, cause) in [
        ("POST", "/tasks", r#"{"feilds": []}"#, 400, "did you mean `fields`?"),
        ("POST", "/tasks", r#"{"fields": []}"#, 400, "no field is given"),
        ("POST", "/tasks", r#"{"fields": ["x:5:0"]}"#, 400, "must rise"),
        (
            "POST",
            "/tasks",
            r#"{"fields": ["x:0:1"], "split": {"weighted": [0]}}"#,
            400,
            "a weight from 1 to 100",
        ),
        ("POST", "/terminals", r#"{"names": ["a/+/#"]}"#, 400, "is not a name"),
        ("POST", "/releases", &format!(r#"{{"settings": {{"a": {{"b": {nested}"#), 400, "recursion limit"),
        ("POST", "/components?sign=true", "text", 400, "not a WebAssembly component"),
        ("POST", "/groups/default/revert", "", 400, "no release to revert"),
        ("GET", "/terminals?limit=99999", "", 400, "the limit must be"),
        ("GET", "/tasks/x", "", 400, "Cannot parse"),
        ("GET", "/terminals/nobody", "", 404, "there is no terminal `nobody`"),
        ("POST", "/tasks", &" ".repeat((1 << 20) + 1), 413, "length limit"),
    ] {
        let (found, answer) =
            request(&fleet, method, &format!("/api/v1{path}"), Some(&fleet.api.token), body.as_bytes());
        assert_eq!(found, status, "{path}: {answer}");
        assert_says!(serde_json::from_str::<Value>(&answer).unwrap()["error"].as_str().unwrap(), cause);
    }
    assert_says!(
        fleet.scratch.fail("alpine-edge serve --listen 127.0.0.1:0 --data edge"),
        "another edge is using"
    );
    assert_says!(
        fleet.scratch.fail("alpine-edge serve --listen 127.0.0.1:0 --data other --broker http://127.0.0.1"),
        "must be mqtt://"
    );
}

#[test]
fn a_new_route_refuses_an_unknown_parameter_and_an_old_one_names_it() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("task launch --field x:0:100");
    let named = |path: &str| {
        let request = agent().get(format!("{}/api/v1{path}", fleet.api.url));
        let answer = request.header("Authorization", format!("Bearer {}", fleet.api.token)).call().unwrap();
        assert_eq!(answer.status(), 200);
        answer.headers().get("Alpine-Unknown-Parameters").map(|names| names.to_str().unwrap().to_owned())
    };
    assert_eq!(named("/tasks/1/estimates?form=1h&csv=true&by=x&a%0Ab").unwrap(), "form, by, a%5Cnb");
    assert_eq!([named("/tasks/1/estimates?from=1h"), named("/terminals?health=ok&limit=5")], [None, None]);
    let refusal = |path| fleet.api.send("GET", path, &[]).unwrap_err().to_string();
    assert_says!(refusal("/tasks/1/series?form=1h"), "unknown parameter `form`", "did you mean");
    assert_says!(refusal("/census?group=a"), "takes none");
}

#[test]
fn a_series_comes_as_flat_rows_and_takes_grafanas_times() {
    let scratch = alpine_tests::process::Scratch::default();
    alpine_tests::history::store_history(&scratch, 100, 10, alpine_protocol::Length::DAY);
    let fleet = Fleet::around(scratch, None, 0, "--broker-listen 127.0.0.1:0".into());
    let nested: Value = fleet.api.get("/tasks/1/series").unwrap();
    let points = nested[0]["series"].as_array().unwrap();
    let from = points[7]["start"].as_u64().unwrap();
    let rows: Vec<Value> = fleet.api.get(&format!("/tasks/1/series?format=rows&from={from}000")).unwrap();
    assert_eq!((points.len(), rows.len()), (10, 3));
    for (row, point) in rows.iter().zip(&points[7..]) {
        assert_eq!(json!([row["mean"], row["reports"]]), json!([point["mean"], 100]));
        for (index, end) in ["low", "high"].into_iter().enumerate() {
            // The terminals' errors are added up in another order.
            assert!(
                (row[end].as_f64().unwrap() - point["mean_interval"][index].as_f64().unwrap()).abs() < 1e-9
            );
        }
        assert!(row["field"] == "x" && row["time"].as_str().unwrap().ends_with("T00:00:00+00:00"));
    }
    let csv = fleet.api.send("GET", "/tasks/1/series?format=csv", &[]).unwrap();
    assert!(
        csv.lines().count() == 11
            && csv.contains(&format!("x,{from},{},{}", rows[0]["time"].as_str().unwrap(), rows[0]["mean"]))
    );

    let spent: Vec<Value> = fleet.api.get("/terminals/t000070/spending?days=12").unwrap();
    let by_day = spent.iter().map(|day| day["epsilon"].as_f64().unwrap());
    assert_eq!(by_day.clone().filter(|epsilon| (3.0..=4.0).contains(epsilon)).count(), 10);
    assert!((by_day.sum::<f64>() - fleet.terminal("t000070")["spent"].as_f64().unwrap()).abs() < 1e-9);
    assert_eq!(fleet.cli("terminal list --without-budget --search 00007").lines().len(), 11);
}

#[test]
fn lists_come_in_pages() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    assert_eq!(fleet.cli("enrol t{10..34}").stdout.lines().count(), 25);
    let first: Value = fleet.api.get("/terminals?limit=20").unwrap();
    let second: Value =
        fleet.api.get(&format!("/terminals?limit=20&after={}", first["next"].as_str().unwrap())).unwrap();
    assert!(
        first["items"][19]["name"] == "t29"
            && second["items"][0]["name"] == "t30"
            && second["next"].is_null()
    );
    fleet.cli("terminal retire t31");
    assert_eq!(fleet.cli("terminal list --search t3").lines().len(), 4);
    (0..11).for_each(|_| {
        drop(fleet.api.call::<Value>("POST", "/tasks", &json!({"fields": ["x:0:1"]})).unwrap())
    });
    assert_eq!(fleet.api.get::<Value>("/tasks?limit=2&after=11").unwrap()["next"], "9");
}

#[test]
fn a_backup_restores_a_working_edge() {
    let mut fleet = Fleet::start_with(Broker::Embedded, "--log-json").unwrap();
    let mut host = fleet.reporting("a");
    fleet.report("a", &mut host, 5);
    let folder = fleet.cli("backup").json()["folder"].take();
    let replacement = fleet.scratch.start("true");
    let log = std::mem::replace(&mut fleet.edge, replacement).stop().stderr;
    assert!(
        log.lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string())),
        "{log}"
    );

    fleet.scratch.run(&format!("mv {folder} restored; rm -r edge; mv restored edge"));
    fleet.restart_edge();
    assert_eq!(fleet.report("a", &mut host, 1)["id"], 6);
    assert!(host.finish().success, "its receipts must still verify");
}

#[test]
fn old_reports_expire_but_still_count() {
    let fleet = Fleet::start_with(Broker::Embedded, "--retention 1s").unwrap();
    let mut host = fleet.reporting("a");
    host.feed(&"50\n".repeat(50));
    fleet.until_stored("a", 50);
    until("they have expired", || fleet.all("/reports").len() <= 1);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 50);
}

#[test]
fn the_root_key_need_never_be_on_the_edge() {
    let scratch = alpine_tests::process::Scratch::default();
    scratch.run("alpine-kit keygen offline");
    let port = alpine_tests::free_port();
    let fleet = Fleet::around(
        scratch,
        None,
        port,
        format!("--broker-listen 127.0.0.1:{port} --root-key offline.pub"),
    );
    assert_says!(fleet.refused("enrol a"), "has delegated nothing yet");
    let key = fleet.cli("trust new-key").stdout;
    fleet.scratch.run(&format!(
        "alpine-kit delegate --root-key offline.key --number 1 --release-key {} --out first.json",
        key.trim()
    ));
    fleet.cli("trust import first.json");
    assert_eq!(fleet.report("a", &mut fleet.reporting("a"), 1)["task"], 1);
    assert!(!fleet.scratch.path("edge/root.key").exists());
}

#[test]
fn simulated_terminals_report_and_take_a_release() {
    let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
    let mut load =
        fleet.scratch.start("alpine-edge load --data edge --terminals 100 --seconds 30 --period 1s");
    load.until_says("begin to report", 1);
    fleet.cli("release push builtin:a10-b10 --group load");
    let summary = load.finish().json();
    assert!(
        summary["sent"].as_u64() > Some(1000)
            && summary["lost"] == 0
            && summary["doubled"] == 0
            && summary["terminals_by_release"] == json!({"1": 100}),
        "{summary}"
    );
    assert!(fleet.cli("load --terminals 20 --peak 50").json()["ratio"].as_f64() > Some(0.0));
    assert_eq!(
        fleet.cli("group show --group load").json()["reports"],
        summary["stored"].as_u64().unwrap() + 1000
    );
}

#[test]
fn simulated_terminals_that_keep_their_reports_lose_none_with_the_broker() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    let mut load = fleet
        .scratch
        .start("alpine-edge load --data edge --terminals 20 --seconds 10 --period 100ms --spool");
    load.until_says("begin to report", 1);
    fleet.scratch.run(&format!("kill -9 $(cat /proc/{}/task/*/children)", fleet.edge.id()));
    let outcome = load.finish();
    assert_says!(outcome.stderr, "all terminals are connected again");
    let summary = outcome.json();
    assert!(
        summary["stored"].as_u64() > Some(0) && summary["lost"] == 0 && summary["doubled"] == 0,
        "{summary}"
    );
}

/// More reports than the broker queues, from enough connections to starve one that acknowledges them.
#[test]
fn a_long_burst_from_many_terminals_is_stored_whole() {
    let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
    fleet.cli("load --terminals 500 --peak 300");
    assert_eq!(fleet.cli("group show --group load").json()["reports"], 150_000);
}
