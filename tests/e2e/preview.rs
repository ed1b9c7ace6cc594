//! What the host understands of tables and streams, as `preview` shows it.

use alpine_tests::{
    assert_says,
    process::{Outcome, Scratch},
    until,
};
use serde_json::json;

const CASES: &str = "repo/tests/fixtures/readings";

/// The values of `field`, in the rows that have one.
pub(crate) fn values(outcome: &Outcome, field: &str) -> Vec<f64> {
    outcome.lines().iter().filter_map(|line| line["values"][field].as_f64()).collect()
}

fn preview(scratch: &Scratch, content: &str, flags: &str) -> Outcome {
    scratch.write("input", content);
    scratch.try_run(&format!("alpine-host preview --input input --field t:-50:5000 {flags}"))
}

#[test]
fn the_files_of_real_devices_give_their_right_values() {
    let scratch = Scratch::default();
    for (file, field, flags, expected) in [
        ("particles.csv", "pm10", "", &[38.0, 40.0][..]),
        ("second-header.csv", "temperature", "", &[21.0, 22.0, 23.0, 24.0]),
        ("infinite.csv", "temperature", "", &[21.0, 22.0]),
        ("sentinel.csv", "T", "--missing -200", &[13.5, 14.5]),
        ("words-for-missing.csv", "temperature", "", &[21.0, 22.0]),
        ("units.csv", "temperature", "", &[21.5, 22.0]),
        ("units.csv", "humidity", "", &[48.0, 47.0]),
        ("zero-bytes.csv", "temperature", "", &[21.0, 22.0]),
        ("row-names.csv", "temperature", "", &[23.2, 23.1]),
        ("logger.csv", "temp", "", &[11.25, 11.5]),
        ("meter-preamble.csv", "usage", "", &[0.12, 0.25]),
        ("long-history.csv", "t", "--from t=state --where entity_id=sensor.hall_temperature", &[19.5, 20.0]),
        ("long-history.csv", "t", "--from t=sensor.hall_temperature", &[19.5, 20.0]),
        ("annotated.csv", "temperature", "", &[19.5, 20.0]),
        ("radio.jsonl", "temperature_C", "--where id=17", &[21.5, 21.6]),
        ("nested.jsonl", "power", "", &[230.0, 45.0]),
        ("nested.jsonl", "power", "--from power=ENERGY.Power", &[230.0, 45.0]),
        ("key-case.jsonl", "temperature", "", &[21.0, 22.0]),
        ("topic-prefix.txt", "temperature", "", &[21.5, 21.75]),
        ("line-protocol.txt", "temperature", "--where room=hall", &[21.5, 22.0]),
    ] {
        let input = format!("--input {CASES}/{file} --field {field}:0:500 {flags}");
        let outcome = scratch.run(&format!("alpine-host preview {input}"));
        assert_eq!(values(&outcome, field), expected, "{file}");
        assert!(
            !outcome.stderr.contains("warning") && outcome.stderr.contains("0 malformed"),
            "{file}: {}",
            outcome.stderr
        );
        assert_eq!(scratch.run(&format!("alpine-host {input}")).lines().len(), expected.len(), "{file}");
    }
}

#[test]
fn it_says_what_it_read_and_touches_no_state() {
    let scratch = Scratch::default();
    let said = |input: &str| {
        scratch
            .run(&format!("alpine-host preview --budget 4/day --state state --input {CASES}/{input}"))
            .stderr
    };
    assert_says!(
        said("logger.csv --field temp:0:50 --scale temp=2"),
        "as a table",
        "`temp` is read from `Temp, °C (LGR",
        "in °C, times 2"
    );
    assert_says!(
        said("words-for-missing.csv --field temperature:0:50"),
        "5 rows read, with 3 missing values; 0 malformed"
    );
    assert_says!(said("nested.jsonl --field power:0:500"), "as JSON objects", "from `ENERGY.Power`");
    assert!(!scratch.path("state").exists() && !scratch.path("home").exists());

    let flags = "--field state:open\\|shut --time-column time --rows 1";
    let line = scratch.run(&format!("alpine-host preview --input {CASES}/radio.jsonl {flags}")).json();
    assert_eq!(line, json!({"time": 1_772_359_200, "values": {"state": "open"}}));
}

#[test]
fn other_files_of_the_same_kinds_read_alike() {
    let scratch = Scratch::default();
    for (content, flags) in [
        ("T,t\n9,1\n9,2000\n", ""),
        ("T (W)\n1\n2000\n", ""),
        ("T (W)\n1\nT (kW)\n2\n", ""),
        ("{\"t_C\": 1}\n{\"t_F\": 9}\n{\"t_C\": 2000}\n", ""),
        ("t=1 W, h=5\nh=5 t=2000\n", ""),
        ("Version=2\nDevice=a\nh,t\n5,1\n5,2000\n", ""),
        ("t h\n1 200\n2000 200\n", ""),
        ("t [W]\n1 W\n2 kW\n", ""),
        ("t\n1\n-999.0\nerr\n2000\n", "--missing -999 --missing ERR"),
        ("t,h\n1,5\nh;t\n5;2000\n", ""),
        ("t,h\n1,5\nt,h\n# a remark\n2000,5\n", ""),
        ("t,h\n1,5\nh,p\n7,7\nh,t\n5,2000\n", ""),
        ("t\n1\n3\0\0\0\x002000\n", ""),
        ("\0t\n1\n2000\n", ""),
        ("h,place,t\n5,hall\0\0,1\n5,hall,２０００\n", ""),
        ("{\"t\": 1}\n{\"t\": 2000,}\n", ""),
        ("\"t\" \"h\"\n\"a\" 1 5\n\"b\" 2000 5\n", ""),
        ("t,h\n1,1,5\n2,2000,5\n", ""),
        ("# h t\n5 1\n5 2000\n", ""),
        ("Serial,17\nInterval,60\nT,25\nRows,2\nZone,1\n\nh,t\n5,1\n5,2000\n", ""),
        ("T (cellar)\nh;T (°C)\n5;1\n5;2000\n", ""),
        ("quantity;value\nh;9\nt;1\nT;2000\n", ""),
        ("room,t\na,1\nb,9\nc,2000\n", "--where room=a --where room=c"),
        ("{\"t\": 1, \"chip\": {\"t\": 9}}\n{\"other\": 9}\n{\"T\": \"2000 W\"}\n", ""),
        ("{\"a\": {\"t\": {\"value\": 1, \"unit\": \"C\"}}}\n{\"a\": {\"t\": {\"value\": 2e3}}}\n", ""),
        ("{\"p\": [9, 1]}\n{\"p\": [9, 2000]}\n", "--from t=p.1"),
        (
            "{\"e\": [{\"n\": \"h\", \"v\": 9}, {\"n\": \"t\", \"v\": 1}]}\n{\"e\": [{\"n\": \"t\", \"v\": 2000}]}\n",
            "",
        ),
        ("[{\"t\": 1, \"s\": \"}\\\"\"}, {\"t\": 2000}]", ""),
        ("{\n  \"t\": 1\n}\n{\n  \"t\": 2000\n}\n", ""),
        ("z/bridge/state online\nz/Living room {\"s\": \"a,\", \"t\": 1}\nz/Living room {\"t\": 2000}\n", ""),
        ("a/h 9\na/t 1\na/online true\na/t 2000\n", ""),
        ("z/a {\"x\": 1}\nz/b {\"x\": 9}\nz/a {\"x\": 2000}\n", "--from t=a/x"),
        ("# DML\nt,note=a\\,b value=1\nother x=\"t=9\"\nt,note=a\\,b value=2000i 17\n", ""),
    ] {
        let outcome = preview(&scratch, content, flags);
        assert_eq!(values(&outcome, "t"), [1.0, 2000.0], "{content:?}: {}", outcome.stderr);
    }
}

#[test]
fn categories_and_settings_are_read_as_people_type_them() {
    let scratch = Scratch::default();
    scratch.write("x.csv", "x\nCAFE\u{301}\ncafé.\nｃａｆé\n");
    scratch.write(
        "host.toml",
        "```toml\ninput\u{a0}=\u{a0}'x.csv'\nfields = ['x:café|*']\nmax_epsilon = \"4\"\n```\n",
    );
    assert_eq!(
        scratch.run("alpine-host preview --config host.toml").lines(),
        vec![json!({"values": {"x": "café"}}); 3]
    );
}

#[test]
fn what_could_be_read_in_two_ways_is_refused_by_name() {
    let scratch = Scratch::default();
    for (content, flags, cause) in [
        ("T (°C),T (°F)\n1,2\n", "", "`T (°C)` and `T (°F)`; name one with --from"),
        ("t_a,t_b\n1,2\n", "", "`t_a` and `t_b`"),
        ("{\"in\": {\"T\": 1}, \"out\": {\"t\": 2}}\n", "", "`in.T` and `out.t`"),
        ("room,t\nhall,1\n", "--where rom=hall", "no column `rom`"),
        ("room,t\nhall,1\n", "--where room=hal", "no row has room=hal"),
        ("room,t\nhall,1\n", "--where t=1", "picks rows by a reading"),
        ("name,value\nhumidity,1\n", "", "no column `t`; its columns are: name, value, humidity"),
        ("t\n1\n", "--scale x=2", "`x` is not one of the fields"),
        ("t\n1\n", "--scale t=0", "other than 0"),
    ] {
        let outcome = preview(&scratch, content, flags);
        assert!(!outcome.success && outcome.stdout.is_empty(), "{content:?}");
        assert_says!(outcome.stderr, cause);
    }
}

#[test]
fn an_error_prints_a_header_and_never_a_row() {
    let scratch = Scratch::default();
    let refusal =
        scratch.fail(&format!("alpine-host preview --input {CASES}/meter-preamble.csv --field usgae:0:9"));
    assert_says!(refusal, "its columns are: TYPE, DATE");
    assert!(!refusal.contains("Street") && !refusal.contains("Customer"));
    for rows in [
        "secret,21.5\nsecret,22\n",
        "secret,open\nsecret,shut\n",
        "2026-03-01 secret NA\n2026-03-02 secret 5\n",
    ] {
        let outcome = preview(&scratch, rows, "");
        assert!(!outcome.success && !outcome.stderr.contains("secret"), "{}", outcome.stderr);
        assert_says!(outcome.stderr, "--columns");
    }
}

#[test]
fn a_field_that_pools_devices_draws_one_warning_that_names_them() {
    let scratch = Scratch::default();
    for (input, senders) in [
        ("radio.jsonl --field temperature_C:-9:50", "id=17 and id=203"),
        (
            "long-history.csv --field state:0:99",
            "entity_id=sensor.hall_temperature and entity_id=sensor.hall_humidity",
        ),
        ("annotated.csv --field value:0:99", "_field=humidity and _field=temperature"),
        ("line-protocol.txt --field temperature:0:50", "room=hall and room=north cellar"),
    ] {
        let outcome = scratch.run(&format!("alpine-host --input {CASES}/{input}"));
        assert_says!(outcome.stderr, senders, "choose one with --where");
        assert_eq!(outcome.stderr.matches("seems to pool").count(), 1);
    }
    assert_says!(
        preview(&scratch, "{\"a\": {\"t\": 1}}\n{\"b\": {\"t\": 1}}\n", "").stderr,
        "a.t and b.t; choose one with --from"
    );
    assert!(!preview(&scratch, "id,t\n1,5\n2,5\n3,5\n", "").stderr.contains("warning"));
}

#[test]
fn a_line_past_a_limit_costs_that_line() {
    let scratch = Scratch::default();
    let deep = format!("{}1{}", "{\"a\":".repeat(9000), "}".repeat(9000));
    let keys: Vec<String> = (0..2000).map(|key| format!("\"{key}\":1")).collect();
    let wide = format!("{{\"{}\":{{{}}}}}", "k".repeat(30_000), keys.join(","));
    let long = format!("{{\"t\":{}}}", "9".repeat(200_000));
    let outcome = preview(&scratch, &format!("{{\"t\":1}}\n{deep}\n{wide}\n{long}\n{{\"t\":2}}\n"), "");
    assert_eq!(values(&outcome, "t"), [1.0, 2.0]);
    assert_says!(
        outcome.stderr,
        "line 2 is skipped: it is nested deeper than 32",
        "line 3 is skipped: the paths",
        "line 4 is skipped: it is longer"
    );

    let array = format!("[{}{{\"t\":2}}]", "{\"t\": 1},".repeat(20_000));
    assert_eq!(preview(&scratch, &array, "").lines().len(), 20_001);
}

#[test]
fn no_field_starves_because_another_devices_row_comes_first() {
    let scratch = Scratch::default();
    let mut host = scratch.start("alpine-host --input - --field a:0:9 --field b:0:9 --period 200ms");
    until("both fields are reported twice", || {
        host.feed("{\"other\": 1}\n{\"a\": 1}\n{\"b\": 2}\n");
        std::thread::sleep(std::time::Duration::from_millis(250));
        ["a", "b"].iter().all(|field| {
            host.lines().iter().filter(|report| report["values"][field].is_number()).count() >= 2
        })
    });
}
