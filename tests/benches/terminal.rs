//! What a host costs its machine: size, memory, start-up, idle load, and growth with the input.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use alpine_readings::statistics::quantiles;
use alpine_tests::{
    inputs,
    process::{Scratch, programs},
    until,
};

const HOST: &str = "alpine-host --field x:0:50";
const IDLE: Duration = Duration::from_secs(60);

/// The processor time of all of a process's threads.
fn processor_time(id: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{id}/task"))
        .unwrap()
        .flatten()
        .map(|thread| fs::read_to_string(thread.path().join("schedstat")).unwrap());
    Duration::from_nanos(threads.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
}

fn main() {
    let scratch = Scratch::default();
    println!("binary: {:.1} MB", fs::metadata(programs().join("alpine-host")).unwrap().len() as f64 / 1e6);

    // Under bash's `time`, from starting the program to its first line.
    scratch.write("one.csv", inputs::readings(1.0, 1));
    let first_report = || {
        scratch
            .run(&format!("unset ALPINE_CACHE; TIMEFORMAT=%3R; time read -r < <({HOST} --input one.csv 2> /dev/null); wait $!"))
            .stderr
            .trim()
            .parse::<f64>()
            .unwrap()
            * 1e3
    };
    let cold = first_report();
    println!(
        "first report: {:.0} ms with a warm cache (median of 21), {cold:.0} ms with none",
        quantiles((0..21).map(|_| first_report()).collect(), [0.5])[0]
    );

    let [small, large] = [300_000, 3_000_000].map(|rows| {
        scratch.write("x.csv", inputs::readings(21.5, rows));
        let runs = (0..3).map(|_| {
            let started = Instant::now();
            let peak = scratch
                .run(&format!("/usr/bin/time -f %M {HOST} --input x.csv 2>&1 > /dev/null"))
                .json()
                .as_f64()
                .unwrap();
            (started.elapsed().as_secs_f64(), peak / 1e3)
        });
        let (seconds, megabytes) = runs.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("{rows} rows: {seconds:.2} s, at most {megabytes:.1} MB resident");
        seconds
    });
    println!("ten times the input takes {:.1} times as long", large / small);

    scratch.write("temp1_input", "21000\n");
    let host = scratch.start(&format!("{HOST} --input temp1_input"));
    until("it reports", || host.lines().len() == 2);
    let before = processor_time(host.id());
    thread::sleep(IDLE);
    let share = (processor_time(host.id()) - before).as_secs_f64() / IDLE.as_secs_f64();
    println!(
        "one reading per 2 s: {:.3}% of a core, {:.1} MB resident",
        100.0 * share,
        host.resident_kb() as f64 / 1e3
    );
}
