//! What an owner has set stays in force: against a task, a forgotten flag, and a long time.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    process::Scratch,
    until,
};
use serde_json::json;

const REPLAY: &str = "alpine-host --field x:0:100 --state state --input x.csv --time-column time";

#[test]
fn a_pinned_field_is_not_given_for_a_sharper_question_and_status_shows_the_real_one() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let _hosts = [("pinned", "--pin x=1h"), ("open", "")].map(|(name, flags)| {
        fleet.join(name, "");
        fleet.host(name, &format!("--budget 4/day {flags}"))
    });
    let status = |name: &str| fleet.scratch.run(&format!("alpine-host status --state {name}")).stdout;

    fleet.cli("task launch --field x:9:10 --summary max --slot 1m");
    fleet.until_status(
        "pinned",
        "notice",
        &json!("task 1 asks for x:9:10, but the owner has pinned x:0:100"),
    );
    let question = "answers     the max of x:9:10 in a slot of 1m; the edge has narrowed x:0:100";
    until("the owner sees the question", || status("open").contains(question));
    assert!(!status("pinned").contains("answers"));

    fleet.cli("task launch --field x:0:100 --slot 1h");
    until("the pinned field is given", || {
        status("pinned").contains("the mean of x:0:100 in a slot of 1h; pinned")
    });
    assert_says!(
        status("pinned"),
        "hold        1day; one row can count in several windows, at ε 8.00 in all"
    );
}

#[test]
fn a_run_that_drops_or_raises_the_budget_says_so_and_closed_days_stay_closed() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..3 * 24, |_| 50.0));
    assert_eq!(scratch.run(&format!("{REPLAY} --budget 4/day --slot 1h")).lines().len(), 3);
    let status = || scratch.run("alpine-host status --state state").stdout;

    for flags in ["", "--slot 1h"] {
        let forgetful = scratch.run(&format!("{REPLAY} {flags}"));
        assert_eq!(forgetful.stdout, "");
        for text in [forgetful.stderr, status()] {
            assert_says!(text, "had the budget 4/day, which this run has dropped", "120 a day");
        }
    }
    scratch.write("x.csv", hourly(0..4 * 24, |_| 50.0));
    let raised = scratch.run(&format!("{REPLAY} --budget 8/day"));
    assert_eq!(raised.numbers("/time"), [(MONDAY + 3 * DAY) as f64]);
    for text in [raised.stderr, status()] {
        assert_says!(text, "the budget is raised from 4/day to 8/day");
    }
    assert!(!scratch.run(&format!("{REPLAY} --budget 4/day")).stderr.contains("raised"));
    scratch.write("x.csv", hourly(0..4 * 24 + 2, |_| 50.0));
    assert_eq!(scratch.run(REPLAY).lines().len(), 2);
}

#[test]
fn a_quota_leaves_days_out_and_is_remembered() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(4.0));
    // November 2018.
    scratch.write("x.csv", hourly(3 * 24..33 * 24, |_| 50.0));
    let replay = format!("{REPLAY} --budget 4/day --component p.wasm");
    assert_eq!(scratch.run(&format!("{replay} --quota 42/month")).numbers("/epsilon"), [4.0; 10]);
    assert_says!(
        scratch.run("alpine-host status --state state").stdout,
        "quota       ε 42/month, of which 2 is left"
    );
    let again = scratch.run(&replay);
    assert_eq!(again.stdout, "");
    assert_says!(again.stderr, "had the quota 42/month, which this run has dropped", "1460 a year");
}

#[test]
fn a_replay_first_catches_up_with_the_edge() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let replay = |days: i64| {
        fleet.scratch.write("x.csv", hourly(0..days * 24, |_| 50.0));
        fleet
            .scratch
            .run("alpine-host --state a --input x.csv --time-column time --field x:0:100 --budget 4/day");
    };
    for (round, days) in [(1, 3), (2, 6)] {
        fleet.cli("task launch --field x:0:100");
        fleet.push(&[&padded(&flat_policy(round as f32), 1 << 20)]);
        replay(days);
    }
    let reports: Vec<_> =
        fleet.all("/reports").iter().map(|report| json!([report["task"], report["release"]])).collect();
    assert_eq!(reports, [1, 1, 1, 2, 2, 2].map(|round| json!([round, round])));
}
