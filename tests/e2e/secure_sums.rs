//! Secure sums, from hosts to answers. Their noise is never seeded. So a test either has so large an ε that
//! there is none, or a bound that noise passes less than once in a million runs.

use alpine_protocol::{
    Addressed, Envelope,
    internal::{Report, Status, StatusMessage, Task},
    topic::Topic,
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::{DAY, MONDAY, hourly},
    postgres::empty_database,
    sums::{Helper, Senders, metric, offers, window_of_reports},
    until, until_some,
    wire::Peer,
};
use serde_json::{Value, json};

const HOURLY: &str = "--field x:0:100 --slot 1h --budget 4/day";
/// No draw of its noise is other than 0.
pub(crate) const NO_NOISE: &str = "--slot 1h --budget 1000000/day";

pub(crate) fn fleet_and_helper() -> (Fleet, Helper) {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let helper = Helper::start(&fleet.scratch, "helper", "");
    (fleet, helper)
}

fn replay(fleet: &Fleet, name: &str, flags: &str) {
    fleet.scratch.run(&format!(
        "alpine-host --state {name} --input x.csv --time-column time --field x:0:200 --helper-key helper.pub {flags}"
    ));
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn rows(fleet: &Fleet, table: &str) -> i64 {
    let database = rusqlite::Connection::open(fleet.scratch.path("edge/edge.sqlite")).unwrap();
    database.query_row(&format!("SELECT COUNT(*) FROM {table}"), [], |row| row.get(0)).unwrap()
}

#[test]
fn hosts_are_added_up_at_exactly_their_budget_and_no_share_is_kept() {
    let (fleet, helper) = fleet_and_helper();
    helper.launch(&fleet, "--field x:0:100 --slot 1h --budget 120/day");
    let mut wire = Peer::new(fleet.port, "alpine/+/r");
    for (name, value) in [("a", 20.0), ("b", 60.0), ("c", 180.0)] {
        fleet.join(name, "");
        fleet.scratch.write("x.csv", hourly(0..4 * 24, |_| value));
        replay(&fleet, name, "--budget 120/day");
        let status = fleet.scratch.run(&format!("alpine-host status --state {name}")).stdout;
        assert_says!(status, "ε 480.00 in all", "in secure sums with the helper");
        assert_eq!(fleet.terminal(name)["spent"], 480.0);
    }
    assert_says!(fleet.refused("task estimate 1"), "recorded times", "task collect 1");
    let summary = fleet.cli("task collect 1").json();
    assert_eq!(json!([summary["closed"], summary["reports"], summary["pending"]]), json!([100, 300, 0]));
    assert_eq!(helper.log(&fleet.scratch).len(), 100);

    // Each of 96 sums has a standard deviation of 2 · 100 · 24 / 115.
    let estimate = fleet.cli("task estimate 1 --json").json()[0].take();
    assert!((number(&estimate["total"]) - 96.0 * 180.0).abs() < 6.0 * 41.8 * 96_f64.sqrt(), "{estimate}");
    let series = fleet.cli("task estimate 1 --by hour --json").json()[0]["series"].take();
    assert_eq!(json!([series[95]["start"], series[95]["terminals"]]), json!([MONDAY + 95 * 3600, 3]));
    assert_says!(
        fleet.cli("task estimate 1 --by day --csv").stdout,
        "reports,total,no_value_share,cut_off_share\n"
    );

    let sent: Vec<Vec<u8>> = std::iter::from_fn(|| wire.poll()).collect();
    let is_hourly = |bytes: &&Vec<u8>| Report::decode(bytes).unwrap().sharded.unwrap().offer == 0;
    let sizes: Vec<_> = sent.iter().filter(is_hourly).map(Vec::len).collect();
    assert!(sizes.len() >= 288 && sizes.iter().all(|&size| size == sizes[0] && size < 700), "{sizes:?}");
    let on_disk =
        [fleet.scratch.read("edge/edge.sqlite"), fleet.scratch.read("edge/edge.sqlite-wal")].concat();
    let pieces: std::collections::HashSet<_> = sent.iter().map(|bytes| &bytes[200..216]).collect();
    assert!(!on_disk.windows(16).any(|piece| pieces.contains(piece)));
    assert_eq!([rows(&fleet, "shares"), rows(&fleet, "senders")], [0, 0]);

    // The same days cost nothing again, under a local task either. Another home's come too late.
    fleet.join("d", "");
    replay(&fleet, "d", "--budget 120/day");
    let late = fleet.cli("task estimate 1 --by day");
    assert_eq!(late.json()[0]["late"], 100);
    assert_says!(late.stderr, "100 reports came after their batches had closed");
    fleet.cli("task launch --field x:0:100");
    replay(&fleet, "a", "--budget 120/day");
    assert_eq!(fleet.terminal("a")["reports"], 100);
}

#[test]
fn numbers_categories_and_histograms_are_right_and_what_is_cut_off_is_told() {
    let (fleet, helper) = fleet_and_helper();
    let launch = |flags| helper.launch(&fleet, &format!("{NO_NOISE} {flags}"));
    let tasks = ["--field x:-55:200", "--field x:0:200 --bins 11", "--field 'x:a|b|c'"].map(launch);
    let mut senders = Senders::enrol(&fleet, 5, 3);
    let numbers = [Some(20.0), Some(40.0), Some(40.0), Some(999.0), None];
    let values = [numbers, numbers, [Some(0.0), Some(2.0), Some(2.0), Some(2.0), None]];
    for (task, values) in tasks.iter().zip(values) {
        let (offers, seq) = (offers(task), 100 * u64::from(task.id));
        let sealed =
            senders.seal(|index| window_of_reports(task.id, &offers, seq, MONDAY, &[values[index]; 24]));
        senders.send(&fleet, sealed);
        fleet.cli(&format!("task collect {}", task.id));
    }
    let near =
        |found: &Value, wanted: f64| assert!((number(found) - wanted).abs() < 0.01, "{found}, not {wanted}");
    for id in [1, 2] {
        let answer = fleet.cli(&format!("task estimate {id}"));
        let estimate = &answer.json()[0];
        [("mean", 75.0), ("total", 7200.0), ("no_value_share", 0.2), ("cut_off_share", 0.25)]
            .into_iter()
            .for_each(|(key, wanted)| near(&estimate[key], wanted));
        assert_says!(answer.stderr, "25.0% of the values of `x` were above 200");
        near(
            &fleet.cli(&format!("task estimate {id} --by hour-of-day")).json()[0]["series"][7]["mean"],
            75.0,
        );
    }
    assert_says!(fleet.refused("task estimate 1 --quantiles 0.5"), "--bins");
    let histogram = fleet.cli("task estimate 2 --quantiles 0.5").json()[0].take();
    near(&histogram["histogram"][2], 0.5);
    near(&histogram["quantiles"][0]["value"], 40.0);
    near(&fleet.cli("task estimate 3").json()[0]["categories"][2]["share"], 0.75);
    near(&fleet.cli("task estimate 3 --by day").json()[0]["series"][0]["shares"]["a"], 0.25);
    assert_says!(fleet.api.metrics().unwrap(), "alpine_estimate_share");
}

#[test]
fn a_terminal_counts_once_in_a_batch_and_not_at_all_once_it_is_excluded() {
    let (fleet, helper) = fleet_and_helper();
    let task = helper.launch(&fleet, &format!("--field x:0:255 {NO_NOISE}"));
    let (offers, mut senders) = (offers(&task), Senders::enrol(&fleet, 2, 1));
    fleet.cli("task exclude 1 t1");
    let hour = |seq| offers[0].simulate((seq, 1), MONDAY, &[Some(255.0)], &mut rand::rng()).unwrap();
    senders.send(&fleet, senders.seal(|_| (0..10).map(hour).collect()));
    assert_eq!(fleet.cli("task collect 1").json()["rejected"], 19);
    let answer = fleet.cli("task estimate 1 --by hour");
    let point = &answer.json()[0]["series"][0];
    assert_eq!(json!([point["total"], point["provisional"]]), json!([255.0, true]));
    assert_says!(answer.stderr, "19 reports were rejected", "not yet counted");
}

#[test]
fn the_clock_closes_live_batches_and_a_vector_outlasts_a_restart() {
    let (fleet, helper) = fleet_and_helper();
    fleet.join("a", "");
    let flags = "--helper-key helper.pub --secure-only --budget 4/12s";
    let mut host = fleet.host("a", flags);
    helper.launch(&fleet, "--field x:0:100 --slot 4s --budget 4/12s --noise cube --wait 1s");
    fleet.until_status("a", "task", &json!(1));
    let first = fleet.report("a", &mut host, 1);
    // A slot of the next window ends. The sensor says nothing more, which changes nothing that is sent.
    until("a slot is in the draft", || {
        String::from_utf8_lossy(&fleet.scratch.read("a/slot.json")).contains(r#""slots":1"#)
    });
    host.stop();
    let _host = fleet.host("a", flags);
    until("two windows are closed", || fleet.cli("task sums 1").json()["closed"].as_u64() >= Some(2));
    let (reports, time) = (fleet.all("/reports"), first["time"].as_u64().unwrap());
    assert_eq!(json!([reports[1]["time"], reports[1]["epsilon"]]), json!([time + 12, 4.0]));
    assert_eq!(fleet.cli(&format!("task estimate 1 --to {}", time + 24)).json()[0]["reports"], 6);
}

#[test]
fn an_owner_is_asked_and_a_terminal_that_declines_says_why() {
    let (fleet, helper) = fleet_and_helper();
    fleet.scratch.run("alpine-helper key --data other > other.pub");
    helper.launch(&fleet, HOURLY);
    let cases = [
        ("--budget 4/day", "no --helper-key"),
        ("--budget 4/day --helper-key other.pub", "not from the owner's helper"),
        (
            "--budget 3.95/day --helper-key helper.pub",
            "it costs ε 4 in 1day, and the owner's budget is 3.95/day",
        ),
        ("--budget 1/hour --helper-key helper.pub", "does not lie within one window"),
        ("--budget 4/day --slot 6h --helper-key helper.pub", "does not allow slots of 1h"),
        ("--max-epsilon 0.15 --helper-key helper.pub", "--max-epsilon"),
    ];
    for (index, (flags, cause)) in cases.into_iter().enumerate() {
        let name = format!("t{index}");
        fleet.join(&name, "");
        let _host = fleet.host(&name, flags);
        fleet.until_status(&name, "task", &json!(1));
        assert_says!(fleet.until_health(&name, "no-fields"), "unable to serve the secure task 1", cause);
    }
    fleet.join("strict", "");
    let _host = fleet.host("strict", "--budget 4/day --helper-key helper.pub --secure-only");
    fleet.until_health("strict", "ok");
    fleet.launch(&["strict"]);
    fleet.until_health("strict", "no-fields");
    assert_says!(fleet.terminal("strict")["status"]["notice"].to_string(), "only in secure sums");
    let alone = "echo 1 | alpine-host --input - --columns x --field x:0:1 --secure-only";
    assert_says!(fleet.scratch.fail(alone), "--helper-key");
    assert_says!(fleet.scratch.fail(&format!("{alone} --helper-key helper.pub")), "join");
}

#[test]
fn neither_an_altered_offer_nor_a_smaller_claim_makes_a_report_cheaper() {
    let (fleet, helper) = fleet_and_helper();
    let real = helper.launch(&fleet, HOURLY);
    fleet.join("a", "");
    let mut host = fleet.host("a", "--budget 1/day --helper-key helper.pub");
    fleet.until_status("a", "task", &json!(1));
    let edge = Peer::new(fleet.port, "nothing");
    let forge = |id, from: &str, to: &str| {
        let text = serde_json::to_string(&Task { id, ..real.to_sign(&[], u32::MAX.into()) }).unwrap();
        assert!(text.contains(from));
        let document: Task = serde_json::from_str(&text.replace(from, to)).unwrap();
        edge.publish(
            "alpine/a/c",
            Envelope::seal(&Addressed { document, only: None }, &[&fleet.release_key()]).encode(),
        );
    };
    forge(2, r#""budget":"4/day""#, r#""budget":"0.05/day""#);
    host.until_says("task 2 asks for x:0:100, but it costs ε 4 in 1day", 1);
    forge(3, "[30600,19]", "[3060000,19]");
    host.until_says(
        "task 3 asks for x:0:100, but its offer is not from the owner's helper as it stands: its signature",
        1,
    );
    assert_eq!(fleet.terminal("a")["spent"], 0.0);
}

#[test]
fn with_the_helper_down_for_a_day_nothing_is_lost_and_the_edge_says_why() {
    let (mut fleet, mut helper) = fleet_and_helper();
    helper.launch(&fleet, HOURLY);
    helper.process.kill();
    fleet.join("a", "");
    fleet.scratch.write("x.csv", hourly(0..24, |_| 50.0));
    replay(&fleet, "a", "--budget 4/day");
    assert_says!(
        fleet.refused("task collect 1"),
        "25 batches of task 1 keep their reports",
        "does not answer"
    );
    assert_says!(fleet.refused("task estimate 1 --by hour"), "25 reports wait for the helper", &helper.url);
    assert_says!(fleet.events("helper"), "does not answer");
    assert_eq!(metric(&fleet, "alpine_helpers_working"), 0);

    fleet.restart_edge();
    helper.restart(&fleet.scratch, "");
    until("the sums come by themselves", || fleet.cli("task sums 1").json()["reports"] == 25);
    until("the trouble is over", || fleet.events("helper").contains("answers again"));
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 24);

    // A restored helper has no key for the task. That is told, and the next task works.
    helper.restore(&fleet.scratch);
    fleet.scratch.write("x.csv", hourly(24..48, |_| 50.0));
    replay(&fleet, "a", "--budget 4/day");
    until("the reports are given up", || fleet.cli("task sums 1").json()["lost"] == 25);
    let from = MONDAY + DAY;
    assert_says!(
        fleet.refused(&format!("task estimate 1 --from {from}")),
        "can never be added up",
        "launch it again"
    );
    assert_eq!(rows(&fleet, "shares"), 0);
    helper.launch(&fleet, HOURLY);
    fleet.scratch.write("x.csv", hourly(48..72, |_| 50.0));
    replay(&fleet, "a", "--budget 4/day");
    assert_eq!(fleet.cli("task collect 2").json()["reports"], 25);
}

#[test]
fn replicas_on_postgresql_add_each_report_once_though_the_leader_is_killed() {
    let Some(database) = empty_database("sums") else { return };
    let Some(mut fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {database}")) else {
        return;
    };
    let helper = Helper::start(&fleet.scratch, "helper", "");
    let task = helper.launch(&fleet, &format!("--field x:0:255 {NO_NOISE}"));
    let (offers, mut senders) = (offers(&task), Senders::enrol(&fleet, 200, 1));
    let day = |index: usize| window_of_reports(1, &offers, 0, MONDAY, &[Some(index as f64); 24]);
    // The helper gets a job, and answers a leader that is gone.
    helper.process.signal("STOP");
    senders.send(&fleet, senders.seal(day));
    let (_second, api) = fleet.replica();
    fleet.edge.kill();
    helper.process.signal("CONT");
    fleet.api = api;
    let summary = fleet.cli("task collect 1").json();
    assert_eq!(json!([summary["reports"], summary["rejected"]]), json!([5000, 0]));
    assert!((number(&fleet.cli("task estimate 1").json()[0]["total"]) - 24.0 * 19_900.0).abs() < 1e-6);
}

/// `tests/old-release.sh` runs the released hosts themselves.
#[test]
#[allow(deprecated)]
fn to_an_earlier_release_a_secure_task_has_no_fields_and_it_is_shown_as_unable() {
    let (fleet, helper) = fleet_and_helper();
    fleet.token("old", false);
    helper.launch(&fleet, "--field x:0:100 --field y:0:1 --split 3,1 --budget 4/day");
    let mut old = Peer::new(fleet.port, "alpine/old/c");
    let say = |old: &Peer, status: Status| {
        old.publish(&Topic::Status.of(&"old".parse().unwrap()), StatusMessage::Status(status.into()).encode())
    };
    say(&old, Status { trust: 1, ..Status::default() });
    let sent =
        until_some("its task", || Envelope::decode(&old.poll()?).ok().filter(|sent| sent.kind() == "task"));
    let task: alpine_protocol::Task = sent.open(&fleet.release_key().public()).unwrap();
    assert!(task.fields.is_empty());
    say(&old, Status { trust: 1, task: task.id, ..Status::default() });
    assert_says!(fleet.until_health("old", "no-fields"), "unable to serve", "older than release 0.3");
}

#[test]
fn a_launch_that_cannot_work_is_refused_by_name() {
    let (fleet, helper) = fleet_and_helper();
    fleet.scratch.run("alpine-helper key --data other > other.pub");
    let launching = |flags: &str| helper.launching(&fleet, &format!("--field x:0:100 {flags}"));
    for (command, cause) in [
        (launching("--slot 1h"), "--budget"),
        (launching("--budget 4/week"), "a day, or a part of one"),
        (launching("--budget 4/day --slot 1m --noise cube"), "at most 254 slots"),
        (launching("--budget 40/day --noise cube"), "at most 10"),
        (launching("--budget 4/day --bins 8 --noise cube"), "Laplace"),
        (launching("--budget 4/day --bins 1"), "2 to 256 levels"),
        (launching("--budget 4/day --min-epsilon 1"), "--min-epsilon"),
        (launching("--budget 4/day").replace(&helper.token, "wrong"), "ALPINE_HELPER_TOKEN"),
        (launching("--budget 4/day").replace("helper.pub", "other.pub"), "not signed with --helper-key"),
        (launching("--budget 4/day").replace(&helper.url, &format!("{}/x", helper.url)), "answers 404"),
    ] {
        assert_says!(fleet.scratch.fail(&command), cause);
    }
    assert_says!(fleet.refused("task launch --field x:0:1 --budget 4/day"), "--helper");
    assert!(fleet.all("/tasks").is_empty());
    fleet.launch(&[]);
    assert_says!(fleet.refused("task collect 1"), "has local noise");
}

#[test]
fn plan_compares_the_designs_and_advises_a_range() {
    let scratch = alpine_tests::process::Scratch::default();
    let plan = "alpine-edge plan --terminals 10000 --budget 4/day --field power:0:30000 --slot 1h --mean 2000 --spread 1";
    let designs = scratch.run(&format!("{plan} --json")).json()["comparison"]["designs"].take();
    // Two Laplace draws of the scale 30000 · 24 / 3.8, and two of a cube in 26 dimensions, over 10000 homes.
    let theory = [2.0 * 3.0 * 24.0 / 3.8_f64, (2.0 * 27.0 * 28.0 / 3.0_f64).sqrt() * 3.0 / 4.0];
    for (design, wanted) in [1, 2].map(|index| &designs[index]).into_iter().zip(theory) {
        assert!((1.0..1.01).contains(&(number(&design["error"]) / wanted)), "{design}");
        assert_eq!(design["advised_high"], 2500.0);
    }
    assert!(number(&designs[0]["error"]) > 5.0 * theory[0]);
    assert_says!(scratch.run(plan).stdout, "secure sums, cube noise", "with the range 0:2500");
}
