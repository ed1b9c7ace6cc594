//! The budget holds through crashes, clocks and damage.

use std::{thread, time::Duration};

use alpine_tests::{assert_says, inputs::*, process::Scratch, tool, until};

const HOST: &str = "alpine-host --field x:0:9 --state state";

fn spent(scratch: &Scratch) -> f64 {
    scratch.run("alpine-host status --json --state state").json()["ledger"]["spent"].as_f64().unwrap()
}

#[test]
fn a_kill_never_leaves_the_ledger_below_what_was_released() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 1));
    scratch.run(&format!("{HOST} --input x.csv"));
    scratch.write("x.csv", readings(1.0, 2_000_000));
    let mut released = spent(&scratch);
    let mut last_seq = 0;
    for run in 0..30 {
        let mut host = scratch
            .start(&format!("{HOST} --input x.csv {}", if run % 2 == 0 { "" } else { "--period 100us" }));
        if run >= 10 {
            until("it reports", || !host.lines().is_empty());
        }
        thread::sleep(Duration::from_micros(run % 10 * 3700));
        host.kill();
        for report in host.lines() {
            assert!(report["seq"].as_u64().unwrap() > last_seq, "a sequence number is used again");
            released += report["epsilon"].as_f64().unwrap();
            last_seq = report["seq"].as_u64().unwrap();
        }
        assert!(spent(&scratch) >= released - 1e-6);
    }
    assert!(released > 1000.0);
}

#[test]
fn crashes_do_not_stretch_a_window() {
    let scratch = Scratch::default();
    let mut released = 0.0;
    for _ in 0..6 {
        let mut host = scratch
            .start(&format!("{HOST} --input - --columns x --max-epsilon 1 --window 1h --window-epsilon 20"));
        host.feed(&"1\n".repeat(7));
        until("it has answered", || host.lines().len() == 7 || host.log().contains("budget is spent"));
        host.kill();
        released += host.lines().len() as f64;
    }
    assert!((14.0..=20.0).contains(&released), "{released}");
}

#[test]
fn there_is_no_fsync_for_each_reading() {
    let Some(_) = tool("strace") else { return };
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 20_000));
    scratch.run(&format!("strace --seccomp-bpf -f -e trace=fsync,fdatasync -o calls {HOST} --input x.csv"));
    let calls = String::from_utf8(scratch.read("calls")).unwrap().matches("sync(").count();
    assert!((2..=20).contains(&calls), "{calls}");
}

#[test]
fn no_clock_refills_a_window() {
    let Some(_) = tool("faketime") else { return };
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 50));
    let host = format!("{HOST} --input x.csv --max-epsilon 1 --window 1h --window-epsilon 10");
    let at = |date: &str, host: &str| {
        scratch.run(&format!("FAKETIME_DONT_FAKE_MONOTONIC=1 TZ=UTC faketime '{date}' {host}"))
    };
    let first = at("2001-09-09 01:46:40", &host).numbers("/time");
    assert!(first.len() == 10 && (1e9..1.001e9).contains(&first[0]), "the host must see the false clock");
    for date in ["1970-01-01 00:00:10", "2001-09-09 03:00:00", "2037-01-01 00:00:00"] {
        assert_says!(at(date, &host).stderr, "0 reports released, 50 withheld");
    }
}

#[test]
fn time_that_really_passes_refills_it() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 5));
    let host = format!("{HOST} --input x.csv --max-epsilon 1 --window 1s --window-epsilon 2.5");
    assert_eq!(scratch.run(&host).numbers("/epsilon")[..3], [1.0, 1.0, 0.5]);
    until("the budget is back", || !scratch.run(&host).stdout.is_empty());
}

#[test]
fn a_damaged_or_missing_ledger_is_refused() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 3));
    let host = format!("{HOST} --input x.csv --max-epsilon 1");
    scratch.run(&host);
    let good = String::from_utf8(scratch.read("state/ledger.json")).unwrap();
    for damaged in
        [good.replace("\"total\":60", "\"total\":20"), good[..good.len() / 2].into(), String::new()]
    {
        scratch.write("state/ledger.json", &damaged);
        assert_says!(scratch.fail(&host), "ledger.json is damaged", "nothing is released");
        assert_eq!(scratch.read("state/ledger.json"), damaged.as_bytes());
    }
    assert_says!(scratch.fail(&format!("rm state/ledger.json; {host}")), "ledger.json is missing");
}

#[test]
fn a_second_host_on_the_same_state_is_refused() {
    let scratch = Scratch::default();
    let mut first = scratch.start(&format!("{HOST} --input - --columns x"));
    first.feed("1\n");
    until("it reports", || first.lines().len() == 1);
    assert_says!(scratch.fail(&format!("{HOST} --input -")), "another host is using the state folder");
    assert_says!(
        scratch.run("alpine-host status --state state").stdout,
        "running",
        "mechanism `bounded-laplace`",
        "x:0:9"
    );
}
