//! Smart meters, from files, ports, bridges and addresses.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use alpine_tests::{
    assert_says,
    meter::{Cable, telegram},
    process::{Process, Scratch},
    repo, until,
};

const CASES: &str = "repo/tests/fixtures/cases";
const POWER: &str = "--field w:0:10000 --from w=1-0:1.7.0 --scale w=1000";
/// Each meter's file, the code of its power, and its three values.
const METERS: [(&str, &str, [f64; 3]); 4] = [
    ("p1-telegrams.txt", "1-0:1.7.0", [0.4, 0.8, 1.2]),
    ("tic-frames.txt", "SINSTS", [400.0, 800.0, 1200.0]),
    ("tic-historic.txt", "PAPP", [400.0, 800.0, 1200.0]),
    ("sml-frames.bin", "1-0:16.7.0", [400.0, -800.0, 1200.0]),
];

#[track_caller]
fn until_read(host: &Process, watts: &[f64]) {
    let read = || host.lines().iter().map(|line| line["values"]["w"].as_f64().unwrap()).collect::<Vec<_>>();
    until("the frames are read", || read().len() >= watts.len());
    assert_eq!(read(), watts);
}

#[test]
fn each_meter_is_read_and_a_damaged_frame_is_skipped_and_counted() {
    let scratch = Scratch::default();
    for (file, code, right) in METERS {
        let preview = format!("alpine-host preview --field x:-5000:5000 --from x={code}");
        assert_eq!(
            scratch.run(&format!("{preview} --input {CASES}/{file}")).numbers("/values/x"),
            right,
            "{file}"
        );
        let mut bytes = fs::read(repo("tests/fixtures/cases").join(file)).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 4;
        scratch.write("damaged", bytes);
        let damaged = scratch.run(&format!("cat damaged | {preview}"));
        assert_eq!(damaged.numbers("/values/x"), [right[0], right[2]], "{file}");
        assert_says!(damaged.stderr, "1 malformed rows skipped");
    }
    let timed = scratch.run(&format!("alpine-host preview --input {CASES}/p1-telegrams.txt {POWER}"));
    assert_eq!(timed.numbers("/time")[0], 1_736_838_000.0, "08:00 in winter is 07:00 UTC");
}

#[test]
fn init_recognises_each_meter_and_its_registers() {
    let scratch = Scratch::default();
    for (file, _, right) in METERS {
        assert_says!(
            scratch.run(&format!("alpine-host init --force --input {CASES}/{file}")).stdout,
            "power",
            "energy",
            "a register"
        );
        let watts = right.map(|value| if value.abs() < 10.0 { value * 1000.0 } else { value });
        assert_eq!(
            scratch.run("alpine-host preview --config host.toml").numbers("/values/power"),
            watts,
            "{file}"
        );
    }
    let energy = scratch.run(&format!(
        "alpine-host init --force --input {CASES}/p1-telegrams.txt > /dev/null
         sed -i 's/^#energy/energy/; s/^fields = \\[/&\"energy:0:100\",/' host.toml
         alpine-host preview --config host.toml --slots"
    ));
    assert_eq!(energy.numbers("/values/energy"), [0.4]);
    assert_says!(
        scratch.fail("alpine-host init --force --input repo/examples/readings.csv"),
        "no whole frame of DSMR, TIC or SML"
    );
}

#[test]
fn a_meter_that_is_unplugged_sends_noise_and_comes_back_loses_only_those_frames() {
    let scratch = Scratch::default();
    let mut cable = Cable::plug_in(&scratch.path("port"));
    // As the leader of a session with no terminal, as under systemd, it would take the port for its own.
    let mut host =
        scratch.start(&format!("setsid alpine-host preview --input port --serial 115200,8N1 {POWER}"));
    until("the port is raw", || cable.is_raw());
    assert_eq!(cable.baud(), 115_200);
    cable.send(
        &[&telegram(99)[30..], &telegram(100), b"\x03\x04\x1a\x1c\x13", &telegram(200), &telegram(250)[..70]]
            .concat(),
    );
    until_read(&host, &[100.0, 200.0]);
    assert!(!cable.has_heard(), "nothing is echoed");

    drop(cable);
    host.until_says("is lost", 1);
    let mut cable = Cable::plug_in(&scratch.path("port"));
    until("the port is raw again", || cable.is_raw());
    let noise: Vec<u8> = (0..1500_u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
    let mut spoilt = telegram(350);
    spoilt[60] ^= 1;
    cable.send(&[&telegram(250)[70..], &noise, &telegram(300), &spoilt, &telegram(400)].concat());
    until_read(&host, &[100.0, 200.0, 300.0, 400.0]);
    assert_says!(host.log(), "checksum");
}

#[test]
fn seven_bits_are_read_whatever_their_parity_bit_and_bad_settings_are_refused() {
    let scratch = Scratch::default();
    let mut cable = Cable::plug_in(&scratch.path("port"));
    let host =
        scratch.start("alpine-host preview --input port --serial 1200,7E1 --field w:0:9000 --from w=PAPP");
    until("the port is raw", || cable.is_raw());
    let frames = fs::read(repo("tests/fixtures/cases/tic-historic.txt")).unwrap();
    cable.send(&frames.iter().map(|byte| byte | (byte.count_ones() as u8) << 7).collect::<Vec<_>>());
    until_read(&host, &[400.0, 800.0, 1200.0]);
    for (flags, cause) in [
        ("--input port --serial 9600,9X1", "115200,8N1 or 9600,7E1"),
        ("--input absent --serial 9600", "is not plugged in"),
        ("--input tcp://bridge", "tcp://HOST:PORT"),
        ("--input port --token-file port", "--token-file is for"),
    ] {
        assert_says!(scratch.fail(&format!("alpine-host preview {POWER} {flags}")), cause);
    }
}

#[test]
fn a_bridge_that_hangs_up_is_called_again() {
    let scratch = Scratch::default();
    let bridge = TcpListener::bind("127.0.0.1:0").unwrap();
    let host =
        scratch.start(&format!("alpine-host preview --input tcp://{} {POWER}", bridge.local_addr().unwrap()));
    thread::spawn(move || {
        for bytes in [
            [&telegram(100)[..], &telegram(150)[..50]].concat(),
            [&telegram(150)[50..], &telegram(200)].concat(),
        ] {
            bridge.accept().unwrap().0.write_all(&bytes).unwrap();
        }
    });
    until_read(&host, &[100.0, 200.0]);
}

#[test]
fn an_address_is_polled_with_its_token_and_an_outage_is_no_value() {
    let scratch = Scratch::default();
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/api/states/sensor.power?key=hidden", server.local_addr().unwrap());
    thread::spawn(move || {
        let state = |state| {
            format!(
                r#"{{"entity_id": "sensor.power", "state": "{state}", "attributes": {{"unit_of_measurement": "W"}}}}"#
            )
        };
        let answers = [
            (200, state("230")),
            (503, String::new()),
            (200, state("unavailable")),
            (302, String::new()),
            (200, "{".into()),
            (200, state("45.5")),
        ];
        let mut answers = answers.into_iter();
        for mut client in server.incoming().flatten().take(7) {
            let head: Vec<_> = BufReader::new(&client)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let is_let_in = head.iter().any(|line| line.eq_ignore_ascii_case("authorization: Bearer secret"));
            let (status, body) = if is_let_in { answers.next().unwrap() } else { (401, String::new()) };
            write!(
                client,
                "HTTP/1.1 {status} X\r\nlocation: /\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )
            .unwrap();
        }
    });
    let preview =
        format!("alpine-host preview --input {url} --field w:0:3000 --from w=state --period 10ms --rows 6");
    assert_says!(scratch.fail(&preview), "answers 401", "--token-file");
    let polled = scratch.run(&format!("echo secret > token; {preview} --token-file token"));
    assert_eq!(polled.numbers("/values/w"), [230.0, 45.5]);
    assert_says!(polled.stderr, "it answers 503", "6 rows read, with 4 missing");
    assert!(!polled.stderr.contains("hidden") && !polled.stderr.contains("secret"));
}
