//! A resident sees what has left, pauses, and lowers the budget: by commands, and on the host's page.

use alpine_tests::{
    assert_says,
    browser::{Browser, agent},
    fleet::{Broker, Fleet},
    inputs::{MONDAY, hourly, readings},
    process::{Process, Scratch},
    until, until_some,
};
use serde_json::{Value, json};

use crate::{console::look_at, secure_sums::fleet_and_helper, studies::replay};

const REPLAY: &str = "alpine-host --state s --input x.csv --time-column time --field x:0:100 --slot 1h";

fn sent(scratch: &Scratch, state: &str) -> Vec<Value> {
    scratch.run(&format!("alpine-host sent --state {state} --json")).lines()
}

fn page_of(host: &mut Process) -> String {
    host.until_says("the resident's page is at", 1);
    host.log().split("page is at ").nth(1).unwrap().split_whitespace().next().unwrap().into()
}

#[test]
fn sent_lists_what_left_and_true_values_only_if_the_owner_keeps_them() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..3, |hour| 41.375 + hour as f64));
    let first = scratch.run(REPLAY).lines();
    assert!(!scratch.try_run("grep -r 41.375 s").success);
    scratch.run("printf '{\"seq\":7,\"ti' >> s/sent.jsonl");
    let second = scratch.run(&format!("{REPLAY} --keep-true-values --scale x=2"));
    assert!(!second.stdout.contains("true_values"));

    let listed = scratch.run("alpine-host sent --state s --json");
    let told = |lines: &[Value]| {
        Vec::from_iter(lines.iter().map(|line| json!([line["time"], line["epsilon"], line["values"]])))
    };
    assert_eq!(told(&listed.lines()), told(&[first, second.lines()].concat()));
    let truths = Value::from_iter(listed.lines().iter().map(|line| line["true_values"]["x"].clone()));
    assert_eq!(truths, json!([null, null, null, 82.75, 84.75, 86.75]));
    assert_says!(listed.stderr, "line 5 is damaged");
    assert_says!(
        scratch.run("alpine-host sent --state s").stdout,
        "2018-10-29T00:00:00Z for 1h",
        "(truly 82.75)"
    );
    assert_eq!(scratch.run("stat -c %a s/sent.jsonl").stdout, "600\n");
    assert_says!(scratch.fail("alpine-host sent --state elsewhere"), "no host has used elsewhere");
}

#[test]
fn a_secure_report_shows_values_only_if_they_are_kept() {
    let (fleet, helper) = fleet_and_helper();
    helper.launch(&fleet, "--field x:0:100 --slot 1h --budget 4/day --noise cube");
    let flags = "--field x:0:100 --budget 4/day --helper-key helper.pub";
    for (name, keeps) in [("plain", ""), ("keeper", "--keep-true-values")] {
        replay(&fleet, name, &hourly(0..24, |hour| hour as f64), &format!("{flags} {keeps}"));
    }
    let told = |name| {
        Value::from_iter(
            sent(&fleet.scratch, name)
                .iter()
                .map(|line| json!([line["time"], line["epsilon"], line["values"]])),
        )
    };
    assert_eq!(told("plain"), json!([[MONDAY, 4.0, {}]]));
    assert_eq!(told("keeper"), json!([[MONDAY, 4.0, {"x": Vec::from_iter((0..24).map(f64::from))}]]));
}

#[test]
fn a_pause_outlasts_a_restart_and_the_edge_shows_it() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("t");
    fleet.report("t", &mut host, 2);
    assert_says!(fleet.scratch.run("alpine-host pause --for 2h --state t").stdout, "Paused until");
    assert_eq!(fleet.until_health("t", "paused"), "its owner has paused it");
    for released in ["2 reports released", "0 reports released"] {
        host.feed(&readings(50.0, 5));
        assert_says!(host.finish().stderr, released);
        host = fleet.host("t", "");
    }
    assert_says!(fleet.scratch.run("alpine-host status --state t").stdout, "paused      until");
    assert_eq!(fleet.cli("terminal list --health paused").lines().len(), 1);

    fleet.scratch.run("alpine-host resume --state t");
    fleet.until_health("t", "ok");
    fleet.report("t", &mut host, 1);
    assert_eq!((fleet.terminal("t")["reports"].take(), sent(&fleet.scratch, "t").len()), (json!(3), 3));
}

#[test]
fn no_slot_that_a_pause_touches_is_reported_and_a_paused_replay_uses_nothing_up() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..48, |_| 1.0));
    scratch.run("alpine-host pause --for 1h --state s");
    let paused = scratch.run(&format!("{REPLAY} --budget 4/day"));
    assert_says!(paused.stderr, "this terminal is paused");
    assert_eq!(paused.stdout, "");
    assert!(
        scratch
            .run(&format!("alpine-host resume --state s > /dev/null; {REPLAY} --budget 4/day"))
            .lines()
            .len()
            >= 2
    );

    scratch.write("temp", "21000");
    let host =
        scratch.start("alpine-host --state live --sensor t=temp --field t:0:50 --slot 1s --period 50ms");
    until("it reports", || !host.lines().is_empty());
    scratch.run("alpine-host pause --for 2s --state live");
    let pause =
        serde_json::from_slice::<Value>(&scratch.read("live/wishes.json")).unwrap()["record"]["pauses"][0]
            .take();
    let [start, end] = ["start", "end"].map(|key| pause[key].as_u64().unwrap());
    let times = || host.lines().into_iter().map(|line| line["time"].as_u64().unwrap());
    until("it reports again by itself", || times().any(|time| time >= end));
    assert!(!times().any(|time| (start..end).contains(&time)));
    assert_says!(scratch.fail("alpine-host pause --for 11years --state live"), "from a second to ten years");
    assert_says!(scratch.fail(&format!("echo '{{' > s/wishes.json; {REPLAY}")), "so nothing is reported");
}

#[test]
fn a_lowered_budget_holds_at_once_and_after_a_restart() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("t", "");
    fleet.cli("task launch --field x:0:100 --slot 1h");
    let flags = "--field x:0:100 --budget 4/day --slot 1h --time-column time";
    let mut host =
        fleet.scratch.start(&format!("alpine-host --config host.toml --state t --input - {flags}"));
    fleet.until_status("t", "task", &json!(1));
    assert_says!(
        fleet.scratch.fail("alpine-host budget 5 --state t"),
        "is not below the budget, which is 4/day"
    );
    assert_says!(fleet.scratch.run("alpine-host budget 1.5 --state t").stdout, "ε 1.5/day");
    until("the edge knows", || fleet.terminal("t")["pacing"]["budget"] == "1.5/day");
    host.feed(&hourly(0..24, |_| 1.0));
    assert!(host.finish().success);
    let day = |day: i64| {
        fleet.scratch.write("x.csv", hourly(24 * day..24 * day + 24, |_| 1.0));
        fleet
            .scratch
            .run(&format!("alpine-host --config host.toml --state t --input x.csv {flags} --max-epsilon 4"))
    };
    assert!(!day(1).stderr.contains("raised"));
    fleet.scratch.run("alpine-host budget --restore --state t");
    assert_says!(day(2).stderr, "the budget is raised from 1.5/day to 4/day");
    let spent = |day| -> f64 {
        let of_the_day = sent(&fleet.scratch, "t")
            .into_iter()
            .filter(|line| (line["time"].as_i64().unwrap() - MONDAY) / 86_400 == day);
        of_the_day.map(|line| line["epsilon"].as_f64().unwrap()).sum()
    };
    assert_eq!([spent(0), spent(1)], [1.5; 2]);
    assert!(spent(2) > 1.5);
}

#[test]
fn the_page_shows_pauses_lowers_and_leaves_in_a_browser() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    let fields = "--field x:0:100 --field 'door:<b>open|shut'";
    fleet.join("kitchen", "");
    fleet.cli(&format!("task launch {fields}"));
    let mut host = fleet.scratch.start(&format!(
        "alpine-host --config host.toml --state kitchen --input - {fields} --budget 4/2s --page 127.0.0.1:0 --keep-true-values"
    ));
    host.feed("x,door\n41.5,<b>open\n");
    let url = page_of(&mut host);
    assert_says!(fleet.scratch.run("sleep 1; alpine-host status --state kitchen").stdout, &url);
    until("a true value is shown", || {
        host.feed("41.5,<b>open\n");
        browser.open(&url);
        browser.count("#sent") == 1
            && browser.text("#sent").contains("41.5")
            && browser.count("#questions") == 1
    });
    assert_says!(
        browser.text("main"),
        "is sharing",
        "knows your home as kitchen",
        "the mean of x:0:100",
        "<b>open",
        "No helper",
        "ε 4 for each 2s"
    );
    look_at(&browser, "resident");

    browser.click("[value=pause]");
    browser.until_shows("#state", "Paused until");
    fleet.until_health("kitchen", "paused");
    browser.click("[value=resume]");
    browser.until_shows("#state", "is sharing");
    browser.type_into("[name=epsilon]", "2");
    browser.click("[value=lower]");
    browser.until_shows("#budget", "ε 2 ");
    until("the edge knows", || fleet.terminal("kitchen")["pacing"]["budget"] == "2/2s");

    browser.click("[name=erase]");
    browser.click("[name=sure]");
    browser.click("[value=leave]");
    browser.until_shows("#state", "name, label and tags are erased");
    look_at(&browser, "resident-left");
    assert_eq!(fleet.all("/terminals"), [Value::Null; 0]);
    assert!(host.stop().success);
}

#[test]
fn the_page_answers_no_other_site_and_no_one_without_its_address() {
    let scratch = Scratch::default();
    let mut host =
        scratch.start("alpine-host --state s --input - --field x:0:1 --budget 4/day --page 127.0.0.1:0");
    let url = page_of(&mut host);
    let root = url.rsplitn(3, '/').last().unwrap();
    let post = |url: &str, (name, value): (&str, &str), form: &str| {
        agent()
            .post(url)
            .header(name, value)
            .config()
            .max_redirects(0)
            .build()
            .send(form)
            .unwrap()
            .status()
            .as_u16()
    };
    let own = ("origin", root);
    until_some("it has a summary", || scratch.path("s/summary.json").exists().then_some(()));
    for (url, header, form, status) in [
        (&format!("{root}/"), own, "do=pause&for=1h", 404),
        (&format!("{root}/{}/", "0".repeat(32)), own, "do=pause&for=1h", 404),
        (&url, ("origin", "http://other.example"), "do=pause&for=1h", 403),
        (&url, ("origin", "null"), "do=pause&for=1h", 403),
        (&url, ("sec-fetch-site", "same-site"), "do=pause&for=1h", 403),
        (&url, own, "do=lower&epsilon=9", 400),
        (&url, own, "do=leave&sure=on", 400),
        (&url, own, &format!("do=pause&for=1h&{}", "x".repeat(2000)), 413),
    ] {
        assert_eq!(post(url, header, form), status, "{header:?} {form}");
    }
    assert!(!scratch.path("s/wishes.json").exists());
    assert_eq!(post(&url, own, "do=pause&for=1h"), 303);
    assert_says!(
        agent().get(&url).call().unwrap().headers()["content-security-policy"].to_str().unwrap(),
        "frame-ancestors 'none'"
    );
    assert_says!(scratch.run("alpine-host status --state s").stdout, "paused");
}
