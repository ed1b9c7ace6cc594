//! A budget for each day, on one terminal.

use alpine_readings::statistics::quantiles;
use alpine_tests::{assert_says, attacks::House, inputs::*, process::Scratch, tool, until};
use serde_json::json;

const HOST: &str = "alpine-host --field x:0:100 --state state";
const REPLAY: &str =
    "alpine-host --field x:0:100 --state state --input x.csv --time-column time --budget 4/day";

#[test]
fn a_file_gives_one_report_a_day_and_a_second_replay_none() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..10 * 24, |_| 50.0));
    let outcome = scratch.run(&format!("{REPLAY} --slot 1h"));
    let times = outcome.numbers("/time");
    assert!(
        times.iter().map(|&time| (time as i64 - MONDAY) / DAY).eq(0..10)
            && times.iter().all(|time| time % 3600.0 == 0.0)
    );
    assert!(
        outcome
            .lines()
            .iter()
            .all(|report| report["slot"] == 3600 && report["epsilon"].as_f64() <= Some(4.0))
    );

    for flags in ["--slot 1h", "", "--summary max"] {
        let again = scratch.run(&format!("{REPLAY} {flags}"));
        assert_says!(again.stderr, "0 reports released", "rows are skipped because their slots are over");
    }
    scratch.write("x.csv", hourly(0..12 * 24, |_| 50.0));
    assert_eq!(scratch.run(REPLAY).numbers("/time"), [10, 11].map(|day| (MONDAY + day * DAY) as f64));
}

#[test]
fn a_report_holds_the_summary_that_was_asked_for() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(10.0));
    scratch.write("x.csv", hourly(0..21 * 24, |hour| [10.0, 90.0, 20.0, 60.0][hour as usize % 4]));
    for (summary, expected) in [("mean", 45.0), ("min", 10.0), ("max", 90.0), ("last", 60.0)] {
        scratch.write(
            "host.toml",
            format!("budget = '10/day'\nsummary = '{summary}'\ntime_column = 'time'\nmax_epsilon = 10"),
        );
        let outcome = scratch.run(&format!(
            "rm -f state/*.json state/lock; {HOST} --config host.toml --input x.csv --component p.wasm --component builtin:piecewise"
        ));
        let [median] = quantiles(outcome.numbers("/values/x"), [0.5]);
        assert!((median - expected).abs() < 3.0, "{summary}: {median}");
    }
}

#[test]
fn a_stray_time_costs_its_row_and_a_gap_does_not_show() {
    let scratch = Scratch::default();
    let hours = [0, 1, 1, 9000, 2, 25, -9000, 26, 3, 200, 201, -100, -99];
    scratch.write("x.csv", hourly(hours, |_| 50.0) + "soon,50\n");
    let outcome = scratch.run(REPLAY);
    assert_eq!(
        outcome.numbers("/time"),
        [0, 1, 2, 3, 4, 5, 6, 7, 8, -5].map(|day| (MONDAY + day * DAY) as f64)
    );
    assert_says!(
        outcome.stderr,
        "2 rows are skipped because their times are far",
        "1 rows are skipped because their slots are over",
        "line 15 is skipped: its time is not"
    );
}

#[test]
fn times_are_read_in_their_zone_and_never_guessed() {
    let scratch = Scratch::default();
    scratch.write("x.csv", "day;time;x\n01/11/2018;00:30;5\n");
    let host = format!("{HOST} --input x.csv --time-column day,time");
    assert_says!(scratch.fail(&host), "x.csv line 2", "--time-format day-first or month-first");
    let outcome =
        scratch.run(&format!("{host} --time-format day-first --time-zone Europe/Zurich --budget 4/day"));
    assert_eq!(outcome.numbers("/time"), [(MONDAY + 2 * DAY) as f64]);
    let stamped = scratch.run(&format!(r#"echo '{{"x": 5, "at": {MONDAY}123}}' | {HOST} --time-column at"#));
    assert_eq!(stamped.numbers("/time"), [MONDAY as f64]);
}

#[test]
fn settings_that_would_mislead_are_refused() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..2, |_| 1.0));
    scratch.write("temp1_input", "21000");
    for (flags, cause) in [
        ("--input x.csv --budget 4/day", "name its times with --time-column"),
        ("--input x.csv --time-column when", "no column `when`"),
        ("--input temp1_input --time-column time", "a sensor has no --time-column"),
        ("--input - --budget 4/hour --slot 2h", "does not divide the window"),
        ("--input - --budget 4/month", "divides a week"),
        ("--input - --summary max", "give --budget or --slot too"),
    ] {
        assert_says!(scratch.fail(&format!("{HOST} {flags}")), cause);
    }
}

#[test]
fn a_live_slot_is_reported_when_it_ends_though_no_more_rows_come() {
    let scratch = Scratch::default();
    let mut host = scratch.start(&format!("{HOST} --input - --columns x --budget 4/2s"));
    host.feed("50\n");
    until("it reports", || !host.lines().is_empty());
    let report = &host.lines()[0];
    assert!(report["slot"] == 2 && report["time"].as_u64().unwrap() + 2 <= alpine_privacy::unix_time());
    until("it reports the next slot too", || host.lines().len() > 1);
    assert_eq!(host.stop().numbers("/time")[1], report["time"].as_f64().unwrap() + 2.0);
}

/// Runs a script with the calendar set to an hour of the days from [`MONDAY`] on.
fn at(hour: i64, script: &str) -> String {
    format!(
        "FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0 TZ=UTC faketime @{} bash -c '{script}'",
        MONDAY + hour * 3600
    )
}

#[test]
fn the_slot_in_progress_survives_a_restart_and_status_says_when_it_is_due() {
    let Some(_) = tool("faketime") else { return };
    let scratch = Scratch::default();
    let host = format!("{HOST} --input - --columns x --budget 4/day");
    let first = scratch.run(&at(10, &format!("echo 50 | {host}")));
    assert!(first.stdout.is_empty() && !first.stderr.contains("with no budget"));
    assert_says!(first.stderr, "the slot until 2018-10-30T00:00:00Z is not over");
    assert_eq!(scratch.run("stat -c %a state/slot.json").stdout, "600\n");
    assert_says!(
        scratch.run(&at(11, "alpine-host status --state state")).stdout,
        "budget      ε 4/day, on the mean of each 1day slot",
        "left        ε 4 until 2018-10-30T00:00:00Z",
        "next report due at 2018-10-30T00:00:00Z"
    );

    // A machine with no battery starts in the past, which must not end the slot.
    assert_says!(
        scratch.run(&at(-9000, &format!("echo 50 | {host}"))).stderr,
        "the clock has gone back",
        "0 reports"
    );
    let report = scratch.run(&at(25, &format!("{host} < /dev/null"))).json();
    assert_eq!([&report["time"], &report["slot"]], [&json!(MONDAY), &json!(DAY)]);
}

#[test]
fn forged_dates_gain_one_window_in_all() {
    let Some(_) = tool("faketime") else { return };
    let scratch = Scratch::default();
    let run = |day: i64| scratch.run(&at(24 * day, &format!("echo 50 | {HOST} --columns x --budget 4/day")));
    let outcomes = [0, 1, 2, 3, 400, 401].map(run);
    assert_eq!(outcomes.each_ref().map(|outcome| outcome.lines().len()), [0, 1, 1, 0, 0, 0]);
    assert_says!(outcomes[3].stderr, "the date is ahead of the time that this terminal has run");
}

#[test]
fn kills_during_replays_never_give_a_day_twice_and_cost_a_day_at_most() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly(0..60 * 24, |_| 50.0));
    let mut days = Vec::new();
    for _ in 0..4 {
        let mut host = scratch.start(&format!("{REPLAY} --slot 1h --period 200us"));
        until("it reports", || !host.lines().is_empty() || host.log().contains("reports released"));
        host.kill();
        days.extend(host.lines().iter().map(|report| report["time"].as_i64().unwrap() / DAY));
    }
    days.extend(
        scratch.run(&format!("{REPLAY} --slot 1h")).numbers("/time").iter().map(|&time| time as i64 / DAY),
    );
    assert!(days.is_sorted_by(|a, b| a < b) && days.len() >= 60 - 4, "{days:?}");
}

#[test]
fn a_live_host_with_no_limit_says_once_what_a_day_costs() {
    let scratch = Scratch::default();
    scratch.write("temp1_input", "21000");
    let host = scratch.start(&format!("{HOST} --input temp1_input"));
    until("it reports", || !host.lines().is_empty());
    assert_says!(host.stop().stderr, "spends up to ε 216000 a day: 5 every 2s", "--budget 4/day");
    scratch.write("x.csv", readings(1.0, 1));
    for flags in ["--input x.csv", "--window 1h --window-epsilon 9 < x.csv"] {
        assert!(!scratch.run(&format!("{HOST} {flags}")).stderr.contains("with no budget"));
    }
}

/// The noise cannot be seeded, so this allows for a lucky day. The benchmark `homes` has the means.
#[test]
fn attacks_that_read_a_real_home_without_a_budget_fall_to_a_guess_with_one() {
    let Some(scratch) = Scratch::with_data() else { return };
    let house = House::load(&scratch);
    let unprotected = house.attack(&scratch, "");
    let protected = house.attack(&scratch, "--budget 4/day");
    for ((unprotected, protected), guess) in unprotected.into_iter().zip(protected).zip(house.guess()) {
        assert!(unprotected > 0.6 && protected < guess + 0.05, "{unprotected}, {protected}, {guess}");
    }
}
