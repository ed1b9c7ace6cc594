//! What utilities let a customer download: which rows count, and when.

use alpine_tests::{
    assert_says,
    inputs::MONDAY,
    process::{Outcome, Scratch},
};

const CASES: &str = "repo/tests/fixtures/cases";
const HOUR: f64 = 3600.0;
/// 14 January 2025, 00:00 UTC.
const TUESDAY: f64 = 1_736_812_800.0;
const BRUSSELS: &str = "--from x=Volume --time-column 'From (date),From (time)' --time-zone Europe/Brussels";

fn preview(scratch: &Scratch, file: &str, flags: &str) -> Outcome {
    scratch.run(&format!("alpine-host preview --input {CASES}/{file} --field x:-1:5000 {flags}"))
}

/// Each line that has a value: its hours after `from`, and that value to three decimals.
fn timed(outcome: &Outcome, from: f64) -> Vec<(f64, f64)> {
    let read = |line: &serde_json::Value| {
        Some((
            (line["time"].as_f64()? - from) / HOUR,
            (line["values"]["x"].as_f64()? * 1000.0).round() / 1000.0,
        ))
    };
    outcome.lines().iter().filter_map(read).collect()
}

#[test]
fn each_export_gives_its_values_at_their_times() {
    let scratch = Scratch::default();
    let autumn = "--from x=Consumed --time-column 'Date,Start Time' --time-format month-first --time-zone America/Los_Angeles";
    let by_hours = |file, flags: &str, from| {
        timed(&preview(&scratch, file, &format!("--slots --slot 1h {flags}")), from)
    };
    assert_eq!(
        by_hours("autumn-hourly.csv", autumn, 1_730_592_000.0),
        [(7.0, 0.1), (8.0, 0.2), (9.0, 0.8), (10.0, 0.4)]
    );
    let range = "--from x=Usage --time-column 'Energy consumption time period'";
    for stamps in ["start", "end"] {
        assert_eq!(
            by_hours("time-range.csv", &format!("{range} --stamps {stamps}"), TUESDAY),
            [(8.0, 0.5), (9.0, -0.25)]
        );
        assert_eq!(
            by_hours("green-button.xml", &format!("--from x=Wh --stamps {stamps}"), TUESDAY),
            [(8.0, 400.0), (9.0, 1250.0)]
        );
    }
    let of_hour = |hour: u32| (f64::from(hour), f64::from(100 + hour / 24 * 100 + hour % 24) / 100.0);
    assert_eq!(by_hours("day-per-row.csv", "", TUESDAY), Vec::from_iter((0..48).map(of_hour)));

    let of_half_hour = |half: u32| (f64::from(half) / 2.0, if half < 48 { 0.25 } else { 0.5 });
    assert_eq!(
        timed(&preview(&scratch, "nem12.csv", "--from x=KWH"), TUESDAY),
        Vec::from_iter((0..96).map(of_half_hour))
    );
    let wrapped = preview(&scratch, "wrapped-list.json", "--from x=value --time-column date");
    assert_eq!(timed(&wrapped, TUESDAY), [(8.0, 100.0), (8.25, 200.0), (8.75, 300.0)]);
    assert_says!(wrapped.stderr, "4 rows read, with 1 missing");

    let items: Vec<_> =
        (0..20_000).map(|row| format!(r#"{{"date": {}, "value": {}}}"#, MONDAY + row, row % 7)).collect();
    scratch.write("long.json", format!(r#"{{"energy": {{"unit": "Wh", "values": [{}]}}}}"#, items.join(",")));
    let long = scratch.run("alpine-host preview --input long.json --field value:0:9 --time-column date");
    assert_eq!(long.numbers("/values/value"), Vec::from_iter((0..20_000).map(|row| f64::from(row % 7))));
}

#[test]
fn a_bare_date_is_that_day_and_a_clock_that_was_never_set_is_skipped() {
    let scratch = Scratch::default();
    let daily = preview(
        &scratch,
        "daily-local.csv",
        "--slots --slot 1d --from x=Load --time-column Time --time-zone Europe/Amsterdam",
    );
    assert_eq!(timed(&daily, TUESDAY), [(0.0, 5.0), (24.0, 10.0), (48.0, 15.0)]);
    let unset = preview(&scratch, "clock-1970.jsonl", "--slots --slot 1d --from x=Power --time-column Time");
    let good = scratch.run(&format!(
        "grep -v 1970- {CASES}/clock-1970.jsonl > good.jsonl
         alpine-host preview --input good.jsonl --field x:-1:5000 --slots --slot 1d --from x=Power --time-column Time"
    ));
    assert_eq!((unset.numbers("/time"), unset.lines()), (vec![TUESDAY], good.lines()));
    assert_says!(
        unset.stderr,
        "line 3 is skipped: its time is that of a clock that was never set",
        "2 malformed rows"
    );
}

#[test]
fn two_registers_or_two_units_in_one_column_are_named() {
    let scratch = Scratch::default();
    for (file, column, row, right) in [
        ("two-registers.csv", "Register", "Offtake Day", 0.4),
        ("two-units.csv", "Unit", "m³", 0.2),
        ("two-units.csv", "Unit", "kWh", 2.3),
    ] {
        assert_says!(
            preview(&scratch, file, &format!("--slots --slot 1h {BRUSSELS}")).stderr,
            "seems to pool",
            column
        );
        let chosen =
            preview(&scratch, file, &format!("--slots --slot 1h {BRUSSELS} --where '{column}={row}'"));
        assert_eq!(timed(&chosen, TUESDAY)[0], (7.0, right));
        assert!(!chosen.stderr.contains("seems to pool"), "{}", chosen.stderr);
    }
}

#[test]
fn a_file_whose_newest_row_is_first_reads_as_if_sorted_up_to_a_limit() {
    let scratch = Scratch::default();
    let flags = "--field kw:0:10 --from 'kw=Read Value' --time-column 'Read Date and End Time' --budget 4/day --slot 1h";
    let file = format!("{CASES}/newest-first.csv");
    let sorted = scratch.run(&format!("(head -n 1 {file}; tail -n +2 {file} | tac) > sorted.csv; alpine-host preview --slots --input sorted.csv {flags}"));
    let values = sorted.numbers("/values/kw");
    assert_eq!(values.len(), 48);
    assert_eq!(
        scratch.run(&format!("alpine-host preview --slots --input {file} {flags}")).lines(),
        sorted.lines()
    );
    assert_eq!(
        scratch.run(&format!("cat {file} | alpine-host preview --slots {flags}")).lines(),
        sorted.lines()
    );
    assert_eq!(scratch.run(&format!("alpine-host --input {file} {flags} --max-epsilon 4")).lines().len(), 2);

    // Two downloads that overlap, the later one first.
    let rows = |hours: std::ops::Range<i64>| {
        hours.map(|hour| format!("{},1\n", MONDAY + 3600 * hour)).collect::<String>()
    };
    scratch.write(
        "twice.csv",
        format!("time,x\n{}{}{}{}", rows(3..9), rows(0..4), rows(9000..9001), rows(4..6)),
    );
    let twice = scratch.run("alpine-host preview --slots --slot 1d --input twice.csv --field x:0:99 --kind x=amount --time-column time");
    assert_eq!(twice.numbers("/values/x"), [9.0]);
    assert_says!(
        twice.stderr,
        "3 rows are skipped because twice.csv has them twice",
        "1 rows are skipped because their times are far"
    );

    let fields: String = (0..10).map(|field| format!(" --field f{field}:0:1 --from f{field}=x")).collect();
    scratch.write(
        "large.csv",
        format!("time,x\n{}", (0..201_000).map(|row| format!("{},1\n", MONDAY - row)).collect::<String>()),
    );
    let refusal = scratch.fail(&format!(
        "alpine-host preview --slots --slot 1h --input large.csv --time-column time {fields}"
    ));
    assert_says!(refusal, "newest row first, and more than the 200000 rows that can be sorted");
}
