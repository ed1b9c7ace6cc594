//! Ways around the noise, each of which is shut.

use alpine_protocol::{Condition, Failure, Length, Pacing, Preference, Summary, internal::Status};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    needs,
    process::Scratch,
    repo, until,
};
use serde_json::{Value, json};

const HOST: &str = "alpine-host --field x:0:9 --state state";

#[test]
fn no_text_that_a_scorer_wrote_about_a_terminal_reaches_the_edge() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let mut host = fleet.host("a", "--signal at-home=0.314159");
    fleet.launch(&["a"]);
    for (behaviour, reason) in [("tell", "told: []"), ("tell-names", "fails-here"), ("tell-later", "faulted")]
    {
        let release = fleet.push(&[&rogue("scorer", behaviour)]);
        until("the release is given up", || {
            host.feed("50\n");
            fleet.terminal("a")["status"]["failure"]["release"] == release
        });
        let status = fleet.terminal("a")["status"].to_string();
        assert!(!status.contains("314159") && !status.contains("at-home"), "{status}");
        assert_says!(status, reason);
    }
    assert_says!(
        host.log(),
        "Some(0.314159)",
        "ε is published, and can give away these signals: cpu, memory, time.utc-hour, at-home"
    );
}

#[test]
fn the_privacy_page_lists_every_field_of_a_status() {
    let status = Status {
        policy: Some(Preference::DEFAULT),
        failure: Some(Failure { release: 1, reason: String::new() }),
        notice: Some(String::new()),
        ..Status::default()
    };
    let pacing = Some(Pacing { budget: None, slot: Length::DAY, summary: Summary::Mean });
    let page = std::fs::read_to_string(repo("docs/privacy.md")).unwrap();
    let condition = Condition {
        serving: 1,
        fields: 1,
        period_ms: 1,
        dead_sensors: vec![String::new()],
        spool_full: true,
        broker_refuses: true,
    };
    let whole = json!(Status {
        pacing,
        has_quota: true,
        knows_secure_sums: true,
        heartbeat: Some(Default::default()),
        withholds_timing: true,
        withholds_no_value: true,
        condition: Some(condition),
        ..status
    });
    for key in [&whole, &whole["condition"]].into_iter().flat_map(|part| part.as_object().unwrap().keys()) {
        assert!(page.contains(&format!("`{key}`")), "{key} is not listed");
    }
}

#[test]
fn readings_cannot_become_signals_by_another_name() {
    let scratch = Scratch::default();
    scratch.write("k.csv", "Active Power,rssi\n5,-50\n");
    scratch.write("one", "5\n");
    scratch.run("ln k.csv linked.csv; cp k.csv copy.csv");
    let host = "alpine-host --field activepower:0:9";
    for command in [
        "--channel-trace k.csv < k.csv",
        "--input - --channel-trace /dev/stdin < k.csv",
        "--input k.csv --channel-trace linked.csv",
        "--input k.csv --channel-trace copy.csv",
        "--input k.csv --channel-trace k.csv --channel-features active_power",
        "--input k.csv --columns a,activepower --channel-trace k.csv --channel-features rssi",
        "--channel-trace k.csv < <(cat k.csv)",
    ] {
        assert_says!(scratch.fail(&format!("{host} {command}")), "the channel trace holds the readings");
    }
    assert_says!(
        scratch.fail(&format!("{host} --columns activepower --signal s=one < one")),
        "`s` is also a reading"
    );
    assert_eq!(
        scratch.run(&format!("{host} --channel-trace k.csv --channel-features rssi < k.csv")).lines().len(),
        1
    );
}

#[test]
fn no_row_is_dropped_for_what_its_value_is() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(10.0));
    let run = |rows: &str, field: &str| {
        scratch.write("x.csv", rows);
        scratch.run(&format!("alpine-host --input x.csv --field '{field}' --component p.wasm --component builtin:piecewise --max-epsilon 10"))
    };
    let share = |rows: &str, field, label: &str| {
        let reports = run(rows, field).lines();
        assert_eq!(reports.len(), 400);
        reports.iter().filter(|report| report["values"]["x"] == label).count()
    };
    let unlisted = format!("x\n{}", "ajar\nnone\n".repeat(200));
    assert!(
        share(&unlisted, "x:open|shut|*", "*") > 390
            && share(&unlisted, "x:open|shut", "open").abs_diff(200) < 60
    );
    assert_says!(run(&unlisted, "x:open|shut").stderr, "line 2: `x` has a category that is not listed");

    for rows in
        ["t,x\n".to_owned() + &"1,\"2,350\"\n".repeat(21), "t,x\n".to_owned() + &"1,2,350\n".repeat(21)]
    {
        let values = run(&rows, "x:0:5000").numbers("/values/x");
        assert!(
            values.len() == 21
                && (alpine_readings::statistics::quantiles(values, [0.5])[0] - 2350.0).abs() < 120.0
        );
    }
    assert_eq!(run("{\"x\": 1}\n{\"x\": 1e999}\n{\"x\": -1e999}\n", "x:0:5000").lines().len(), 3);
}

#[test]
fn no_release_lifts_the_owners_ceiling() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let mut host = fleet.host("a", "--ceiling builtin:a40-b5 --category x=location");
    fleet.launch(&["a"]);
    let own = fleet.report("a", &mut host, 1)["epsilon"].take();
    assert!(own.as_f64() < Some(2.0));
    // A fusion that calls every risk 0 would lift a ceiling that believed it.
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(5.0), &rogue("fusion", "0")]));
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], own);
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
    assert_says!(
        fleet.scratch.fail(&format!("{HOST} --input - --ceiling builtin:duchi")),
        "--ceiling needs a policy"
    );
}

#[test]
fn an_owner_can_require_an_authors_signature_on_what_is_pushed() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("p.wasm", flat_policy(1.0));
    fleet.scratch.run("alpine-kit keygen author; alpine-kit sign p.wasm --key author.key");
    fleet.cli("author add 'An author' author.pub");
    fleet.join("a", "");
    let mut host = fleet.host("a", "--require-author author.pub");
    fleet.launch(&["a"]);
    fleet.until_status("a", "seen", &fleet.push(&[&flat_policy(5.0)]));
    assert_says!(fleet.terminal("a")["status"]["failure"]["reason"].as_str().unwrap(), "no-required-author");
    fleet.until_status("a", "release", &fleet.push(&[&fleet.scratch.read("p.wasm")]));
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
}

#[test]
fn a_restart_does_not_shorten_the_period() {
    let scratch = Scratch::default();
    let host = format!("{HOST} --input - --columns x --period 1h");
    let mut first = scratch.start(&host);
    first.feed("1\n");
    until("it reports", || first.lines().len() == 1);
    first.kill();
    for _ in 0..2 {
        assert_says!(scratch.run(&format!("echo 1 | {host}")).stderr, "0 reports released");
    }
}

#[test]
fn a_longer_window_remembers_what_a_shorter_one_let_go() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 20));
    let run =
        |window: &str| scratch.run(&format!("{HOST} --input x.csv --max-epsilon 1 {window}")).lines().len();
    let mut released = 0;
    until("the short window has refilled twice", || {
        released += run("--window 1s --window-epsilon 2");
        released >= 6
    });
    assert_eq!(released + run("--window 1h --window-epsilon 15"), 15);
}

fn ledger(scratch: &Scratch) -> Value {
    scratch.run("alpine-host status --json --state state").json()["ledger"].take()
}

#[test]
fn a_kill_forfeits_little_of_a_small_window() {
    let scratch = Scratch::default();
    let mut host = scratch.start(&format!("{HOST} --input - --columns x --window 1h --window-epsilon 10"));
    host.feed("1\n");
    until("it reports", || host.lines().len() == 1);
    host.kill();
    assert_eq!(ledger(&scratch)["spent"], host.lines()[0]["epsilon"]);
}

#[test]
fn neither_a_new_boot_id_nor_a_containers_clock_refills_a_window() {
    let scratch = Scratch::default();
    let container = "unshare --map-root-user --mount --time --boottime 1000000 --fork";
    let Some(()) = needs(
        "time and mount namespaces",
        scratch.try_run(&format!("{container} true")).success.then_some(()),
    ) else {
        return;
    };
    scratch.write("x.csv", readings(1.0, 5));
    scratch.write("boot_id", "00000000-0000-4000-8000-000000000000\n");
    let host = format!("{HOST} --input x.csv --max-epsilon 1 --window 1h --window-epsilon 3");
    assert_eq!(scratch.run(&host).lines().len(), 3);
    for prelude in ["true", "mount --bind boot_id /proc/sys/kernel/random/boot_id"] {
        assert_says!(
            scratch.run(&format!("{container} bash -ec '{prelude}; {host}'")).stderr,
            "0 reports released"
        );
    }
}
