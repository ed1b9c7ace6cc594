//! How quickly an edge answers about a large fleet. Name parts to run only those: series, terminals, size.

use std::time::Instant;

use alpine_protocol::Length;
use alpine_readings::statistics::quantiles;
use alpine_tests::{fleet::Fleet, free_port, history::store_history, process::Scratch};

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, part) in [("series", series as fn()), ("terminals", terminals), ("size", size)] {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            part();
        }
    }
}

fn edge_with(terminals: usize, days: u64) -> Fleet {
    let scratch = Scratch::default();
    store_history(&scratch, terminals, days, Length::DAY);
    let port = free_port();
    Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"))
}

/// Prints and returns the median of nine requests, in milliseconds.
fn time(fleet: &Fleet, path: &str) -> f64 {
    let once = |_| {
        let started = Instant::now();
        fleet.api.send("GET", path, &[]).unwrap();
        started.elapsed().as_secs_f64() * 1e3
    };
    let [median, slowest] = quantiles((0..9).map(once).collect(), [0.5, 1.0]);
    println!("{path:48} median {median:6.1} ms, slowest {slowest:6.1} ms");
    median
}

fn series() {
    let [small, large] = [1000, 10_000].map(|terminals| {
        let fleet = edge_with(terminals, 365);
        let series: serde_json::Value = fleet.api.get("/tasks/1/series?by=day").unwrap();
        let points = series[0]["series"].as_array().unwrap();
        assert!(points.len() == 365 && points.iter().all(|point| point["reports"] == terminals));
        println!("a year of {terminals} terminals:");
        time(&fleet, "/tasks/1/series?by=day&time_zone=Europe/Zurich");
        let plain = time(&fleet, "/tasks/1/series?by=day");
        let rows: String = (0..terminals)
            .map(|index| format!("t{index:06},{}\n", ["night", "flat", "flat"][index % 3]))
            .collect();
        fleet.api.send("POST", "/tags/import", format!("terminal,tariff\n{rows}").as_bytes()).unwrap();
        let compared = time(&fleet, "/tasks/1/series?by=day&compare=tariff=night");
        println!("a comparison takes {:.2} times as long as the plain series", compared / plain);
        plain
    });
    println!("ten times the reports take {:.1} times as long", large / small);
}

fn terminals() {
    for terminals in [1000, 100_000] {
        let fleet = edge_with(terminals, 1);
        println!("{terminals} terminals:");
        for query in [
            "",
            "after=t000900",
            "search=000777",
            "health=ok",
            "health=offline",
            "without_budget=true&search=0077",
        ] {
            time(&fleet, &format!("/terminals?limit=25&{query}"));
        }
        time(&fleet, "/census");
        time(&fleet, "/terminals/t000777/spending");
    }
}

/// How much the database grows between two lengths of history, so that the roster is left out.
fn size() {
    const TERMINALS: usize = 10_000;
    for slot in [Length::DAY, Length::HOUR] {
        let [short, long] = [130, 230].map(|days| {
            let scratch = Scratch::default();
            store_history(&scratch, TERMINALS, days, slot);
            scratch.path("edge/edge.sqlite").metadata().unwrap().len() as f64
        });
        println!(
            "a daily report on a slot of {slot}: {:.1} bytes",
            (long - short) / (100 * TERMINALS) as f64
        );
    }
}
