//! Several tasks on one terminal, and a day that begins at the owner's own midnight.

use std::collections::BTreeMap;

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::{DAY, MONDAY, hourly},
    process::Scratch,
    until,
};
use serde_json::{Value, json};

use crate::{secure_sums::fleet_and_helper, studies::replay};

/// The ε of the stored reports, by their tasks and by the windows of this length that they are in.
fn spent(fleet: &Fleet, window: i64) -> BTreeMap<i64, BTreeMap<u64, f64>> {
    let mut spent = BTreeMap::<i64, BTreeMap<u64, f64>>::new();
    for report in fleet.all("/reports") {
        let of_window = spent.entry(report["time"].as_i64().unwrap() / window).or_default();
        *of_window.entry(report["task"].as_u64().unwrap()).or_default() +=
            report["epsilon"].as_f64().unwrap();
    }
    spent
}

#[test]
fn three_tasks_divide_one_budget_each_with_its_own_slot_and_summary() {
    let (fleet, helper) = fleet_and_helper();
    fleet.cli("release push builtin:best-mechanism --canaries 0");
    fleet.cli("task launch --field x:0:100 --slot 1h");
    let peak =
        fleet.cli("task launch --beside --field x:0:100 --slot 1day --summary-of x=max").json()["id"].take();
    let secure = helper.launch(&fleet, "--beside --field x:0:100 --slot 6h --budget 1/day").id;
    let table = hourly(0..100 * 24, |hour| if hour % 24 == 18 { 90.0 } else { 10.0 });
    replay(&fleet, "a", &table, "--field x:0:100 --budget 7/day --helper-key helper.pub");

    let days = spent(&fleet, DAY);
    let parts = |day: &BTreeMap<u64, f64>| {
        Vec::from_iter(day.iter().map(|(&task, epsilon)| json!([task, (epsilon * 1e6).round() / 1e6])))
    };
    assert!(
        days.len() == 100
            && days.values().all(|day| json!(parts(day)) == json!([[1, 3.0], [peak, 3.0], [secure, 1.0]])),
        "{days:?}"
    );
    // A hundred reports at ε 3 have a standard error under 3.
    let means = [json!(1), peak.clone()]
        .map(|id| fleet.cli(&format!("task estimate {id}")).json()[0]["mean"].as_f64().unwrap());
    assert!(means[0] < 30.0 && means[1] > 75.0, "{means:?}");
    assert_says!(
        fleet.scratch.run("alpine-host status --state a").stdout,
        "the first task, with ε 3 of the 7/day",
        "the max of x:0:100 in a slot of 1day",
        &format!("task {secure}, with ε 1 of the 7/day"),
        "ε 700.00 in all"
    );
    let plan = fleet
        .scratch
        .run("alpine-edge plan --terminals 100 --field x:0:100 --budget 7/day --tasks 2 --reserved 1");
    assert_says!(plan.stdout, "each of 2 with local noise gets 3/day", "at ε 3.");

    fleet.scratch.run("alpine-host --config host.toml --state a --input a.csv --time-column time --field x:0:100 --budget 7/day --helper-key helper.pub");
    assert_eq!(spent(&fleet, DAY), days);
}

#[test]
fn tasks_come_and_go_on_a_live_terminal_and_no_window_costs_more() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let launch = |flags: &str| fleet.cli(&format!("task launch --field x:0:100 {flags}"));
    let ended = || {
        Vec::from_iter(fleet.cli("task list").lines().iter().map(|task| json!([task["id"], task["ended"]])))
    };
    let until_alone = |task: u64, epsilon: f64| {
        until("one task has the whole budget", || {
            spent(&fleet, 2).values().any(|window| window.get(&task) >= Some(&epsilon))
        });
    };
    ["a", "b"].iter().for_each(|name| fleet.join(name, ""));
    let mut host = fleet.host("a", "--budget 2/2s --hold 1h");
    host.feed("50\n");
    launch("--slot 1s");
    until_alone(1, 2.0);
    assert_eq!(launch("--beside --slot 2s").json()["replaces"], Value::Null);
    until("both tasks have their half", || {
        spent(&fleet, 2).values().any(|window| *window == [(1, 1.0), (2, 1.0)].into())
    });
    assert_eq!(json!(ended()), json!([[2, false], [1, false]]));

    let mut unlimited = fleet.host("b", "");
    unlimited.until_says("needs a --budget to divide", 1);
    assert_says!(fleet.until_health("b", "no-fields"), "unable to serve task 2");
    drop(unlimited);
    fleet.cli("terminal retire b");

    fleet.cli("task stop 1");
    until_alone(2, 2.0);
    assert_eq!(json!(ended()), json!([[2, false], [1, true]]));
    launch("--beside --slot 1s");
    assert_says!(launch("").stderr, "this ends task 2,", "this ends task 5,");
    let mut of_a = BTreeMap::<i64, f64>::new();
    for report in fleet.all("/reports").iter().filter(|report| report["terminal"] == "a") {
        *of_a.entry(report["time"].as_i64().unwrap() / 2).or_default() += report["epsilon"].as_f64().unwrap();
    }
    assert!(of_a.values().all(|&epsilon| epsilon <= 2.0), "{of_a:?}");
}

#[test]
fn a_day_begins_at_the_owners_offset_and_changing_it_reopens_nothing() {
    let scratch = Scratch::default();
    let starts = |days: i64, budget: &str| {
        scratch.write("x.csv", hourly(-1..24 * days - 1, |_| 50.0));
        let times = scratch
            .run(&format!("alpine-host --input x.csv --time-column time --field x:0:100 --budget {budget}"))
            .numbers("/time");
        Vec::from_iter(times.iter().map(|time| (time - MONDAY as f64) / 3600.0))
    };
    assert_eq!(starts(3, "4/day+01:00"), [-1.0, 23.0, 47.0]);
    // Until hour 71 all is closed, so the day from hour 53 is lost.
    assert_eq!(starts(5, "4/day-05:00"), [77.0, 101.0]);
    assert_eq!(starts(5, "4/day"), [0.0; 0]);
}

#[test]
fn an_owner_with_an_offset_refuses_a_secure_day_of_utc_and_says_why() {
    let (fleet, helper) = fleet_and_helper();
    helper.launch(&fleet, "--field x:0:100 --slot 1h --budget 4/day");
    fleet.join("a", "");
    let _host = fleet.host("a", "--budget 4/day+01:00 --helper-key helper.pub");
    assert_says!(
        fleet.until_health("a", "no-fields"),
        "does not lie within one window of the owner's 4/day+01:00"
    );
}
