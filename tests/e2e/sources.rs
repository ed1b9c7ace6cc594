//! Readings, as files and machines give them.

use std::{io::Write, path::Path};

use alpine_readings::{Column, Format, Lines, Table, statistics::mean};
use alpine_tests::{assert_says, inputs::*, process::Scratch, until};

fn read(bytes: Vec<u8>) -> Vec<Vec<Option<f64>>> {
    let lines = Lines::new(Box::new(std::io::Cursor::new(bytes))).unwrap();
    Table::new(
        Path::new("sample"),
        lines,
        &Format::default(),
        ["Température", "link quality"].map(Column::number).into(),
    )
    .unwrap()
    .read_all(10)
    .unwrap()
}

#[test]
fn every_way_of_saving_a_table_reads_the_same() {
    let plain = "time,Température,link quality\n1,21.5,60\n2,,61\n3,-1234.25,62\n";
    let utf16 = |bom: &str, encode: fn(u16) -> [u8; 2]| {
        format!("{bom}{plain}").encode_utf16().flat_map(encode).collect::<Vec<u8>>()
    };
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&utf16("\u{feff}", u16::to_le_bytes)).unwrap();
    let texts = [
        plain.into(),
        format!("\u{feff}{plain}"),
        plain.replace('\n', "\r\n"),
        plain.replace('\n', "\r"),
        plain.replace(',', "\t"),
        plain.replace(',', ";").replace('.', ",").replace("1234", "1.234"),
        plain.replace("-1234.25", "\"-1,234.25\""),
        plain.replace("Température,link quality", " TEMPÉRATURE , Link_Quality "),
        format!("Température and link quality, lab 2\n\n{plain}"),
        format!("sep=;\n{}", plain.replace(',', ";")),
        plain.replace("60\n", "60\n\n,,\n"),
        plain.replace(",,", ",NA,"),
        plain.replace(",,", ",null,"),
        plain.replace('\n', ",\n"),
        format!("{plain}4,2"),
        plain.replace("link quality", "\"link\nquality\"").replace("\n2,", "\n\"said \"\"no\"\"\n\n7,8,9\r\n\","),
        format!("\u{feff}{}", plain.replace("time", "\"time\n(s)\"")),
        format!("{plain}Total,-1212.75,183\n"),
        "{\"Température\":21.5,\"link quality\":60}\n{\"Température\":NaN,\"link quality\":\"61\"}\n{\"link quality\":62,\"Température\":-1234.25}\n{\"Temp".into(),
    ];
    let encodings = [
        plain.chars().map(|c| c as u8).collect(),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        gzip.finish().unwrap(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encodings) {
        let expected = [[Some(21.5), Some(60.0)], [None, Some(61.0)], [Some(-1234.25), Some(62.0)]];
        assert_eq!(read(bytes.clone()), expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn bad_cells_cost_a_field_and_bad_rows_a_row() {
    let scratch = Scratch::default();
    scratch.write(
        "x.csv",
        format!("a,b\n1,2\n,2\nNaN,2\n1\n1,secret\n{},1\n1,\"2\n,\n1,\"1,234\"\n", "9".repeat(70_000)),
    );
    let outcome = scratch.run("alpine-host --input x.csv --field a:0:9 --field b:0:9");
    assert_eq!(
        outcome.lines().iter().map(|report| report["values"].as_object().unwrap().len()).collect::<Vec<_>>(),
        [2, 1, 1, 2, 2]
    );
    assert_says!(
        outcome.stderr,
        "line 5 is skipped: it has 1 cells, not 2",
        "line 6 is skipped: `b` is not a number",
        "line 7 is skipped: it is longer than",
        "line 10: `b` has a comma",
        "3 malformed rows skipped"
    );
    assert!(!outcome.stderr.contains("secret"), "a cell may be a reading, and is never logged");
}

#[test]
fn a_stray_quote_swallows_no_row_and_lines_keep_their_numbers() {
    let scratch = Scratch::default();
    let rows = "note,1\n".repeat(40);
    scratch.write(
        "x.csv",
        format!("note,x\n\"two\nlines\",1\n\"stray,1\nnote,text\n{rows}\"stray,1\n\"fine\",1\n\"cut"),
    );
    let outcome = scratch.run("alpine-host --input x.csv --field x:0:9");
    assert_eq!(outcome.lines().len(), 42);
    assert_says!(
        outcome.stderr,
        "line 4 is",
        "line 5 is skipped: `x` is not",
        "line 46 is",
        "line 48 is",
        "4 malformed"
    );
}

#[test]
fn a_reading_out_of_range_is_clamped() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(10.0));
    for (reading, end) in [(1e300, 9.0), (-5.0, 1.0)] {
        scratch.write("x.csv", format!("x\n{}", format!("{reading:e}\n").repeat(1000)));
        let outcome =
            scratch.run("alpine-host --input x.csv --field x:0:10 --component p.wasm --max-epsilon 10");
        assert!((mean(outcome.numbers("/values/x")) - end).abs() < 0.3);
        assert_eq!(outcome.stderr.matches("warning").count(), 1, "only the owner is told, and once");
    }
}

#[test]
fn a_file_that_does_not_fit_is_refused_with_the_cause() {
    let scratch = Scratch::default();
    for (content, flags, cause) in [
        (
            "time,temperature,humidity\n1,2,3\n",
            "",
            "no column `temprature`; its columns are: time, temperature, humidity; did you mean `temperature`?",
        ),
        ("{\"a\": 1}\n", "", "its columns are: a"),
        ("1 2 3\n", "", "name its columns with --columns"),
        ("1 2 3\n", "--columns temprature,b", "none of its 1 rows can be read"),
        ("temprature,temprature\n1,2\n", "", "more than one column"),
        ("", "", "it is empty"),
        ("PK\x03\x04", "", "save it as CSV"),
    ] {
        scratch.write("x.csv", content);
        assert_says!(
            scratch.fail(&format!("alpine-host --input x.csv --field temprature:0:9 {flags}")),
            cause
        );
    }
    scratch.write("x.csv", (0..50_000).fold("x\n".to_owned(), |text, row| text + &format!("{row}\n")));
    let cut = scratch.try_run(
        "gzip -c x.csv > whole.gz; head -c 50000 whole.gz > x.gz; alpine-host --input x.gz --field x:0:9",
    );
    assert!(!cut.success && cut.lines().len() > 10_000);
    assert_says!(cut.stderr, "x.gz: cannot read past line");
}

#[test]
fn a_misspelt_setting_is_an_error_that_suggests_the_right_one() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 1));
    for (line, hint) in [
        ("max_epsilom = 1", "line 2: unknown field `max_epsilom`"),
        ("max-epsilon = 1", "did you mean `max_epsilon`?"),
        ("limits.memory = 1", "did you mean `memory_mb`?"),
        ("settings.fuson.weights = {}", "did you mean `fusion`?"),
        ("settings.resource.cpu_norml = 0.1", "did you mean `cpu_normal`?"),
        ("window = '1h'", "give both"),
    ] {
        scratch.write("host.toml", format!("fields = ['x:0:9']\n{line}\n"));
        assert_says!(scratch.fail("alpine-host --config host.toml --input x.csv"), hint);
    }
    scratch.write(
        "sub/host.toml",
        "\u{feff}fields = ['x:0:9']\r\ninput = '../x.csv'\r\nmax_epsilon = 1\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    assert_eq!(scratch.run("alpine-host --config sub/host.toml").numbers("/epsilon"), [1.0]);
}

#[test]
fn with_no_input_it_finds_a_sensor_or_prints_a_command_that_works() {
    let scratch = Scratch::default();
    scratch.write("host.toml", "system_root = 'root'\nperiod = '10ms'");
    let refusal = scratch.fail("alpine-host --config host.toml < /dev/null");
    assert_eq!(scratch.run(refusal.lines().last().unwrap()).lines().len(), 2);

    scratch.write("root/sys/class/hwmon/hwmon0/temp1_input", "21000\n");
    let host = scratch.start("alpine-host --config host.toml < /dev/null");
    until("it reports", || host.lines().len() >= 3);
    assert!(host.lines()[0]["values"]["temperature"].is_number());
    assert_says!(
        host.stop().stderr,
        "hwmon0/temp1_input",
        "RSSI and link quality are not measured",
        "round-trip time and jitter are not measured"
    );
}

/// A scorer that passes one signal through, as the only dimension, shows what the probes measured.
#[test]
fn the_probes_read_real_wireless_tables_and_the_peer() {
    let Some(scratch) = Scratch::with_data() else { return };
    scratch.write("x.csv", readings(1.0, 1));
    scratch.write("pass.onnx", alpine_training::learn::Graph::new("pass", 1).unary("Abs").finish());
    scratch.write("host.toml", "system_root = 'root'\nfields = ['x:0:9']\ncomponents = ['pass.wasm']\n[settings.fusion]\nweights = { probe = 1.0 }\ngrades = [{ peak = 0, value = 0 }, { peak = 1, value = 1 }]");
    let watch = |signal| {
        scratch.run(&format!("alpine-kit pack scorer pass.onnx --dimension probe --signals channel.{signal} --scale 0.01 --unmeasured 1 --out pass.wasm"))
    };
    watch("rssi");
    for (file, risk) in [
        ("dbm_intel7265", 0.47),
        ("percent_level", 0.525),
        ("unsigned_hostap", 0.61),
        ("all_zero_phone", 1.0),
    ] {
        scratch.write("root/proc/net/wireless", scratch.read(&format!("data/proc_net_wireless/{file}.txt")));
        assert_eq!(
            scratch.run("alpine-host --config host.toml --input x.csv").numbers("/risk"),
            [risk],
            "{file}"
        );
    }

    watch("rtt");
    let peer = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    scratch.write("x.csv", readings(1.0, 10_000));
    let host = scratch.start(&format!(
        "alpine-host --config host.toml --input x.csv --period 20ms --peer {}",
        peer.local_addr().unwrap()
    ));
    until("a round trip is measured", || {
        host.lines().iter().any(|report| report["risk"].as_f64() < Some(1.0))
    });
}
