//! Hot swaps, traffic, and an edge under load. Name parts to run only those: swaps, traffic, peak, steady,
//! crowd, million, secured, replicas.

use std::{
    io::Write,
    thread,
    time::{Duration, Instant},
};

use alpine_readings::statistics::quantiles;
use alpine_tests::{
    fleet::{Broker, Fleet},
    inputs, postgres,
    process::Process,
    until,
    wire::Tap,
    within,
};

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, part) in [
        ("swaps", swaps as fn()),
        ("traffic", traffic),
        ("peak", peak),
        ("steady", steady),
        ("crowd", crowd),
        ("million", million),
        ("secured", secured),
        ("replicas", replicas),
    ] {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            part();
        }
    }
}

/// 1,000 different policies under 200 readings a second, timed from the upload until the edge has
/// the terminal's word that the policy runs.
fn swaps() {
    for broker in [Broker::Embedded, Broker::Mosquitto] {
        let fleet = Fleet::start(broker).unwrap();
        let mut host = fleet.reporting("a");
        let mut input = host.take_input();
        thread::spawn(move || {
            (0..200_000)
                .take_while(|_| input.write_all(b"50\n").is_ok())
                .for_each(|_| thread::sleep(Duration::from_millis(5)))
        });
        let mut times = Vec::new();
        let mut memory = Vec::new();
        for swap in 1..=1000_u16 {
            let policy =
                inputs::padded(alpine_runtime::builtin::POLICIES[usize::from(swap) % 7].bytes, swap.into());
            let started = Instant::now();
            fleet.until_status("a", "release", &fleet.push(&[&policy]));
            times.push(started.elapsed().as_secs_f64() * 1e3);
            memory.extend([100, 500, 1000].contains(&swap).then(|| host.resident_kb() as f64 / 1e3));
        }
        let pauses = host
            .log()
            .lines()
            .filter_map(|line| line.strip_suffix(" µs")?.rsplit(' ').next()?.parse().ok())
            .collect();
        let [times, pauses] = [times, pauses].map(|values| quantiles(values, [0.5, 0.99, 1.0]));
        println!(
            "{broker:?}: median, p99, max: publish to active {times:.0?} ms, pause {pauses:.0?} µs; {memory:.1?} MB after 100, 500, 1000 swaps"
        );
    }
}

/// Everything that a terminal sends in one heartbeat's time, from its very first byte.
fn traffic() {
    let fleet = Fleet::start(Broker::Mosquitto).unwrap();
    let tap = Tap::new(fleet.port);
    fleet.join("kitchen-sensor-1", &format!("--broker {}", tap.url));
    fleet.scratch.write("temp1_input", "21000\n");
    fleet.cli("task launch --field x:0:50 --period 2s");
    let started = Instant::now();
    let _host =
        fleet.scratch.start("alpine-host --state kitchen-sensor-1 --input temp1_input --field x:0:50");
    thread::sleep(Duration::from_secs(310));
    println!(
        "{} reports, {:.1} B/s",
        fleet.terminal("kitchen-sensor-1")["reports"],
        tap.sent().len() as f64 / started.elapsed().as_secs_f64()
    );
}

fn peak() {
    let fleet = Fleet::start(Broker::Mosquitto).unwrap();
    (0..3).for_each(|_| print!("{}", fleet.cli("load --terminals 1000 --peak 1000").stdout));
}

/// 10,000 terminals for five minutes, with a release after the first.
fn steady() {
    let fleet = Fleet::start(Broker::Mosquitto).unwrap();
    let mut load = fleet.scratch.start("alpine-edge load --data edge --terminals 10000 --seconds 300");
    load.until_says("begin to report", 1);
    let started = Instant::now();
    let stolen_before = stolen_seconds();
    for minute in 1..=5 {
        thread::sleep(Duration::from_secs(60 * minute - 2).saturating_sub(started.elapsed()));
        println!(
            "minute {minute}: the edge has {:.0} MB resident, and has used {:.0} s of processor time",
            fleet.edge.resident_kb() as f64 / 1e3,
            fleet.edge.processor_seconds()
        );
        if minute == 1 {
            let pushed = Instant::now();
            let release = fleet.cli("release push builtin:a10-b10 --group load").json()["id"].to_string();
            until("all run it", || {
                thread::sleep(Duration::from_secs(1));
                fleet.api.get::<serde_json::Value>("/groups/load").unwrap()["releases"][&release] == 10_000
            });
            println!("a release reached all terminals in {:.0} s", pushed.elapsed().as_secs_f64());
        }
    }
    print!("{}", load.finish().stdout);
    println!("other machines took {:.0} s of these processors' time", stolen_seconds() - stolen_before);
    println!(
        "database: {:.0} MB",
        fleet.scratch.path("edge/edge.sqlite").metadata().unwrap().len() as f64 / 1e6
    );
}

/// Terminals with budgets, a hundred to a connection, which have each sent a day's report.
struct Crowd {
    load: Process,
    fleet: Fleet,
}

impl Crowd {
    const PATIENCE: Duration = Duration::from_secs(3600);

    /// They stay for `seconds` from the day's end.
    fn report(terminals: u32, seconds: u32) -> Self {
        let fleet = Fleet::start(Broker::Mosquitto).unwrap();
        let started = Instant::now();
        let mut load = fleet.scratch.start(&format!(
            "alpine-edge load --data edge --terminals {terminals} --share 100 --slot 1d --spool --seconds {seconds}"
        ));
        for stage in ["begin to report", "every report is stored"] {
            load.says_within(Self::PATIENCE, stage, 1);
            let (seconds, used) = (started.elapsed().as_secs_f64(), fleet.edge.processor_seconds());
            println!("{stage} after {seconds:.0} s, of which the edge has used {used:.0}");
        }
        // The receipts and the counts follow the reports.
        thread::sleep(Duration::from_secs(20));
        let crowd = Self { load, fleet };
        crowd.measure("idle", || thread::sleep(Duration::from_secs(60)));
        crowd
    }

    fn measure(&self, what: &str, wait: impl FnOnce()) {
        let broker = &self.fleet.mosquitto.as_ref().unwrap().process;
        let used = || [&self.fleet.edge, broker, &self.load].map(Process::processor_seconds);
        let (before, started) = (used(), Instant::now());
        wait();
        let seconds = started.elapsed().as_secs_f64();
        let shares: Vec<_> =
            used().iter().zip(before).map(|(after, before)| 100.0 * (after - before) / seconds).collect();
        println!(
            "{what}: {seconds:.0} s; the edge, the broker and the load take {shares:.1?} percent of a core"
        );
    }

    fn conclude(self) -> Fleet {
        println!("{}", within(Self::PATIENCE, "the load ends", || self.load.lines().pop()));
        println!("the edge's peak: {:.0} MB resident", self.fleet.edge.peak_kb() as f64 / 1e3);
        self.fleet
    }
}

/// A million terminals, and then a new start of their edge.
fn million() {
    let mut fleet = Crowd::report(1_000_000, 450).conclude();
    println!(
        "database: {:.0} MB",
        fleet.scratch.path("edge/edge.sqlite").metadata().unwrap().len() as f64 / 1e6
    );
    let started = Instant::now();
    fleet.restart_edge();
    let megabytes = fleet.edge.peak_kb() as f64 / 1e3;
    println!("it starts again in {:.0} s and {megabytes:.0} MB", started.elapsed().as_secs_f64());
}

/// 20,000 terminals with a TLS connection each, to the edge's own Mosquitto, which is killed while they report.
fn secured() {
    let fleet = Fleet::start_secured("").unwrap();
    // The broker needs a descriptor for each, and a few more.
    let descriptors = fleet.scratch.run("ulimit -Hn").json().as_u64().unwrap();
    let terminals = (descriptors - 100).min(20_000);
    let mut load = fleet.scratch.start(&format!(
        "alpine-edge load --data edge --terminals {terminals} --period 30s --spool --seconds 240"
    ));
    load.says_within(Crowd::PATIENCE, "begin to report", 1);
    thread::sleep(Duration::from_secs(20));
    let broker = || fleet.scratch.run(&format!("cat /proc/{}/task/*/children", fleet.edge.id())).stdout;
    let memory = || fleet.scratch.run(&format!("grep VmHWM /proc/{}/status", broker().trim())).stdout;
    print!("the broker's peak: {}", memory());
    let killed = Instant::now();
    fleet.scratch.run(&format!("kill -9 {}", broker()));
    load.says_within(Crowd::PATIENCE, "all terminals are connected again", 1);
    println!("all are back {:.0} s after it was killed", killed.elapsed().as_secs_f64());
    print!("{}the new broker's peak: {}", load.finish().stdout, memory());
}

/// 100,000 terminals, and then a release to all.
fn crowd() {
    const TERMINALS: u32 = 100_000;
    let crowd = Crowd::report(TERMINALS, 360);
    crowd.measure("a release to all", || {
        let release = crowd.fleet.cli("release push builtin:a10-b10 --group load").json()["id"].to_string();
        within(Crowd::PATIENCE, "all run it", || {
            thread::sleep(Duration::from_secs(2));
            let group: serde_json::Value = crowd.fleet.api.get("/groups/load").unwrap();
            (group["releases"][&release] == TERMINALS).then_some(())
        });
    });
    let fleet = crowd.conclude();

    let copies = 10_000;
    let started = Instant::now();
    let port = fleet.port;
    fleet.scratch.run(&format!(
        "mosquitto_sub -p {port} -t bare -q 1 -C {copies} -N > /dev/null & sleep 0.2
         mosquitto_pub -p {port} -t bare -q 1 --repeat {copies} -f repo/policies/a10-b10.wasm; wait"
    ));
    let seconds = started.elapsed().as_secs_f64() * f64::from(TERMINALS / copies);
    println!("by itself, the broker would pass on that many copies of the release in {seconds:.0} s");
}

/// 10,000 terminals for a minute: on one edge with SQLite, and on two replicas with PostgreSQL.
fn replicas() {
    let p99 = |fleet: &Fleet| {
        let summary = fleet.cli("load --terminals 10000 --seconds 60").json();
        println!("{summary}");
        summary["p99_ms"].as_f64().unwrap()
    };
    let Some(database) = postgres::empty_database("bench") else { return };
    let alone = p99(&Fleet::start(Broker::Mosquitto).unwrap());
    let fleet = Fleet::start_with(Broker::Mosquitto, &format!("--database {database}")).unwrap();
    let _second = fleet.replica();
    println!("PostgreSQL's p99 is {:.1} times SQLite's", p99(&fleet) / alone);
}

/// How long a hypervisor has kept this machine's processors waiting. The tail of the latency follows it.
fn stolen_seconds() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace().nth(8).unwrap().parse::<f64>().unwrap() / 100.0
}
