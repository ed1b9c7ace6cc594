//! A steady load: is every report stored, and how soon?

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_protocol::Name;
use alpine_readings::statistics::quantiles;
use alpine_server::{api::Page, client::Client};
use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Device, Options, terminal, terminal::Board};

const POLL: Duration = Duration::from_millis(20);
/// How long to wait for the last terminal to connect, or the last report to be stored.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
struct Stored {
    id: i64,
    terminal: Name,
    seq: u64,
}

pub(super) async fn run(options: &Options, client: &Client, devices: Vec<Device>) -> Result<Value> {
    let board = Arc::new(Board::default());
    for (index, device) in devices.into_iter().enumerate() {
        let connection = device.connection(options, 8)?;
        tokio::spawn(terminal::run(device, connection, options.period, board.clone()));
        // A broker's queue of unaccepted connections is short.
        if index % 20 == 19 {
            sleep(POLL).await;
        }
    }
    let waiting = Instant::now();
    while board.ready.load(Relaxed) < options.terminals {
        ensure!(
            waiting.elapsed() < 2 * PATIENCE,
            "only {} of the terminals got their task",
            board.ready.load(Relaxed)
        );
        sleep(POLL).await;
    }
    tracing::info!("{} terminals are connected, and begin to report", options.terminals);

    let cursor = last_report(client)?;
    board.reporting.store(true, Relaxed);
    let watcher = client.clone();
    let watched = board.clone();
    let latencies = tokio::task::spawn_blocking(move || watch(&watcher, &watched, cursor));
    sleep(Duration::from_secs(options.seconds)).await;
    board.reporting.store(false, Relaxed);
    let (latencies, doubled) = latencies.await??;

    let stored = latencies.len();
    let lost = board.published.locked().len();
    let [p50, p99, max] = quantiles(latencies, [0.5, 0.99, 1.0]).map(f64::round);
    let releases = client.get::<Value>("/groups/load")?["releases"].take();
    Ok(json!({
        "terminals": options.terminals, "sent": stored + lost, "stored": stored, "lost": lost, "doubled": doubled,
        "p50_ms": p50, "p99_ms": p99, "max_ms": max, "terminals_by_release": releases,
    }))
}

/// The milliseconds from each report's publishing until the API shows it, which bounds the time
/// until it was stored; and how many were shown twice.
fn watch(client: &Client, board: &Board, mut cursor: i64) -> Result<(Vec<f64>, u64)> {
    let mut latencies = Vec::new();
    let mut doubled = 0;
    let mut active = Instant::now();
    while board.reporting.load(Relaxed)
        || (!board.published.locked().is_empty() && active.elapsed() < PATIENCE)
    {
        let page: Page<Stored> = client.get(&format!("/reports?limit=10000&after={cursor}"))?;
        for Stored { id, terminal, seq } in page.items {
            cursor = id;
            if terminal.as_str().starts_with("load-") {
                active = Instant::now();
                let published = board.published.locked().remove(&(terminal, seq));
                doubled += u64::from(published.is_none());
                latencies.extend(published.map(|at| at.elapsed().as_secs_f64() * 1e3));
            }
        }
        if page.next.is_none() {
            thread::sleep(POLL);
        }
    }
    Ok((latencies, doubled))
}

/// The id of the newest stored report, by bisection.
fn last_report(client: &Client) -> Result<i64> {
    let mut low = 0;
    let mut high = 1 << 48;
    while low < high {
        let middle = low + (high - low) / 2;
        if client.get::<Page<Stored>>(&format!("/reports?limit=1&after={middle}"))?.items.is_empty() {
            high = middle
        } else {
            low = middle + 1
        }
    }
    Ok(low)
}
