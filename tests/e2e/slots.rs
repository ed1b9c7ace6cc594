//! What a slot's value is, and that every picked slot is reported.

use alpine_readings::statistics::mean;
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    homes::columns,
    inputs::*,
    process::{Outcome, Scratch},
    until,
};
use serde_json::{Value, json};

fn preview(scratch: &Scratch, file: &str, flags: &str) -> Outcome {
    scratch.run(&format!(
        "alpine-host preview --slots --slot 1h --input repo/tests/fixtures/cases/{file} {flags}"
    ))
}

#[test]
fn levels_registers_and_amounts_give_the_values_that_people_mean() {
    let scratch = Scratch::default();
    let glucose =
        "--field x:40:400 --from 'x=Glucose Value' --time-column Timestamp --where 'Event Type=EGV'";
    for (file, flags, first_hour, right) in [
        (
            "on-change.csv",
            "--field x:0:3000 --from x=state --time-column last_changed",
            8,
            &[99.92, 0.0, 0.0, 0.0][..],
        ),
        (
            "register.csv",
            "--field x:0:5 --from 'x=Import kWh' --kind x=register --time-column time",
            8,
            &[0.4, 1.2],
        ),
        (
            "register-rollover.csv",
            "--field x:0:5 --from 'x=Total water usage m3' --kind x=register --time-column time",
            8,
            &[0.4, 0.6],
        ),
        (
            "steps.jsonl",
            "--field x:0:5000 --from x=steps --kind x=amount --time-column timestamp",
            8,
            &[600.0],
        ),
        (
            "three-phases.jsonl",
            "--field x:0:5000 --sum x=Power.0,Power.1,Power.2 --time-column Time",
            8,
            &[250.0],
        ),
        ("high-low.csv", glucose, 8, &[366.67, 400.0, 70.0]),
        (
            "high-low.csv",
            &format!("{} --scale x=0.1", glucose.replace("40:400", "4:40")),
            8,
            &[36.67, 40.0, 7.0],
        ),
        (
            "interval-end.csv",
            "--field x:0:5000 --from x=Valeur --time-column Horodate --stamps end",
            6,
            &[200.0, 3000.0, 200.0],
        ),
    ] {
        let outcome = preview(&scratch, file, flags);
        let values: Vec<f64> =
            outcome.numbers("/values/x").iter().map(|value| (value * 100.0).round() / 100.0).collect();
        assert_eq!(values, right, "{file}");
        assert_eq!(outcome.numbers("/time")[0] % 86_400.0, f64::from(first_hour) * 3600.0, "{file}");
        assert!(!outcome.stderr.contains("warn"), "{file}: {}", outcome.stderr);
    }
}

#[test]
fn a_door_that_is_open_for_ten_seconds_an_hour_is_hardly_ever_reported_open() {
    let scratch = Scratch::default();
    let flags = "--field 'contact:true|false' --time-column last_seen";
    // The last hour has a row for each of two 10 s, and nothing else.
    let hours =
        (0..20).flat_map(|_| preview(&scratch, "door-on-change.jsonl", flags).lines().into_iter().take(23));
    // 1.3 of these 460 are expected, and over 12 would come once in 10^9 runs.
    assert!(hours.filter(|hour| hour["values"]["contact"] == "false").count() <= 12);
}

#[test]
fn a_register_that_is_not_declared_and_a_repeated_column_are_named() {
    let scratch = Scratch::default();
    for range in ["0:5", "0:10000"] {
        let outcome = preview(
            &scratch,
            "register.csv",
            &format!("--field kwh:{range} --from 'kwh=Import kWh' --time-column time"),
        );
        assert_says!(outcome.stderr, "looks like a register", "--kind kwh=register");
    }
    scratch.write("x.csv", hourly(0..2, |_| 1.0));
    for (flags, cause) in [
        (
            "--slot 1h --from x=a --from x=b",
            "--from is given more than once for `x`; to add columns up, give --sum",
        ),
        ("--slot 1h --scale x=2 --scale x=3", "--scale is given more than once"),
        ("--slot 1h --sum x=a,a", "2 to 16 different columns"),
        ("--slot 1h --kind y=amount", "`y` is not one of the fields"),
        ("--slot 1h --kind x=meter", "expected `level`, `register` or `amount`"),
        ("--slot 1h --field 'c:a|b' --kind c=amount", "has categories, so it is no amount"),
        ("--kind x=register", "give --budget or --slot too"),
        ("--slot 1h --hold 0s", "--hold must be from"),
        ("--quota 40/month", "give a --budget"),
        ("", "--slots needs a --slot or a --budget"),
    ] {
        let command =
            format!("alpine-host preview --slots --input x.csv --time-column time --field x:0:1 {flags}");
        assert_says!(scratch.fail(&command), cause);
    }
}

#[test]
fn a_register_that_is_read_once_a_day_has_no_value_under_a_daily_budget_and_the_owner_is_told() {
    let scratch = Scratch::default();
    scratch.write("x.csv", hourly([7, 31, 55], |hour| 5000.0 + hour as f64));
    let preview =
        "alpine-host preview --slots --input x.csv --time-column time --field x:0:50 --kind x=register";
    let outcome = scratch.run(&format!("{preview} --budget 4/day"));
    assert!(
        outcome.lines().len() == 3 && outcome.lines().iter().all(|line| line["no_value"] == json!(["x"]))
    );
    assert_says!(outcome.stderr, "in 3 slots the rise of `x` is known for only part of the time");
    assert_eq!(scratch.run(&format!("{preview} --slot 1d")).numbers("/values/x"), [17.0, 24.0, 7.0]);
}

#[test]
fn a_missing_value_ends_a_level_and_another_devices_message_does_not() {
    let scratch = Scratch::default();
    let rows = [(0, r#""a": 10"#), (1, r#""b": 5"#), (2, r#""a": "unavailable""#), (3, r#""a": 30"#)];
    scratch.write(
        "x.jsonl",
        rows.map(|(hour, cell)| format!("{{\"t\": {}, {cell}}}\n", MONDAY + 3600 * hour)).concat(),
    );
    let outcome = scratch.run(
        "alpine-host preview --slots --slot 1h --input x.jsonl --time-column t --field a:0:99 --field b:0:99",
    );
    let of_a: Vec<Value> = outcome.lines().iter().map(|line| line["values"]["a"].clone()).collect();
    assert_eq!(of_a, [json!(10.0), json!(10.0), json!(null), json!(30.0)]);
    assert_eq!(outcome.lines()[0]["no_value"], json!(["b"]));
}

#[test]
fn a_real_home_that_speaks_on_change_gives_its_true_hourly_means() {
    let Some(scratch) = Scratch::with_data() else { return };
    let house = columns(&scratch, "uk_dale/house2_1min.csv", ["kettle", "mains"].map(Into::into));
    // A plug that speaks only of a change of 10 W can be silent for days, so it needs a longer hold.
    let plugs = [(0.005, ""), (10.0, "--hold 7d")];
    let fields = house.iter().zip([3000.0, 6000.0]);
    for ((watts, high), (least_change, hold)) in fields.flat_map(|field| plugs.map(|plug| (field, plug))) {
        // The last message is the recording's end.
        let mut said = f64::NAN;
        let mut is_news = |minute: usize| {
            let is_news =
                (watts[minute] - said).abs() >= least_change || said.is_nan() || minute + 1 == watts.len();
            said = if is_news { watts[minute] } else { said };
            is_news
        };
        let rows = (0..watts.len()).filter(|&minute| is_news(minute));
        let rows: String =
            rows.map(|minute| format!("{},{}\n", MONDAY + 60 * minute as i64, watts[minute])).collect();
        scratch.write("x.csv", format!("time,x\n{rows}"));
        let outcome = scratch.run(&format!(
            "alpine-host preview --slots --slot 1h {hold} --input x.csv --time-column time --field x:0:{high}"
        ));
        let hours = outcome.numbers("/values/x");
        assert_eq!(hours.len(), watts.len() / 60);
        let worst = hours
            .iter()
            .zip(watts.chunks(60))
            .map(|(hour, truth)| (hour - mean(truth.iter().copied())).abs());
        assert!(worst.fold(0.0, f64::max) <= 0.02 * high);
    }
}

#[test]
fn silent_days_are_reported_like_any_others_and_the_estimate_says_how_many_there_were() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(10.0));
    scratch.write("x.csv", hourly((0..201 * 24).filter(|hour| hour / 24 % 2 == 0), |_| 80.0));
    let outcome = scratch.run(
        "alpine-host --input x.csv --time-column time --field x:0:100 --budget 10/day --max-epsilon 10 --hold 1h \
         --component p.wasm --mechanism builtin:best-mechanism | tee reports",
    );
    assert!(outcome.numbers("/time").into_iter().eq((0..201).map(|day| (MONDAY + day * DAY) as f64)));
    assert_says!(outcome.stderr, "`x` was silent for longer than its hold 100 times");
    let lines = outcome.lines();
    let silent: Vec<_> =
        lines.iter().skip(1).step_by(2).filter(|line| line["no_value"] == json!(["x"])).collect();
    assert!(silent.len() >= 90 && silent.iter().all(|line| line["values"]["x"] == 50.0));

    let estimate = scratch.run("alpine-edge estimate --input reports --field x:0:100 --json").json();
    let [mean, share] = ["mean", "no_value_share"].map(|key| estimate[key].as_f64().unwrap());
    assert!((mean - 80.0).abs() < 5.0 && (share - 0.5).abs() < 0.06, "{estimate}");
}

#[test]
fn a_replay_never_runs_past_the_present() {
    let scratch = Scratch::default();
    let now = alpine_privacy::unix_time() as i64;
    scratch.write("x.csv", format!("time,x\n{},1\n{},2\n{},3\n", now - 7200, now, now + 3 * DAY));
    let outcome = scratch.run("alpine-host --input x.csv --time-column time --field x:0:9 --slot 1h");
    assert!(
        outcome.lines().len() >= 2
            && outcome
                .numbers("/time")
                .iter()
                .all(|&time| time + 3600.0 <= alpine_privacy::unix_time() as f64)
    );
    assert_says!(outcome.stderr, "1 rows are skipped because their times are in the future");
}

#[test]
fn a_live_terminal_that_has_never_had_a_row_reports_every_slot_to_the_edge() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let _host = fleet.host("a", "--slot 1s");
    fleet.launch(&["a"]);
    until("it reports no value", || {
        fleet.all("/reports").iter().filter(|report| report["no_value"] == json!(["x"])).count() >= 4
    });
    assert!(fleet.cli("task estimate 1").json()[0]["no_value_share"].as_f64() > Some(0.3));
    assert_eq!(fleet.terminal("a")["status"]["notice"], Value::Null);
}

#[test]
fn a_live_slot_waits_for_its_grace() {
    let scratch = Scratch::default();
    let host = scratch.start("alpine-host --input - --columns x --field x:0:100 --slot 1s --grace 3s");
    until("it reports", || !host.lines().is_empty());
    assert!(host.lines()[0]["time"].as_u64().unwrap() + 4 <= alpine_privacy::unix_time());
}
