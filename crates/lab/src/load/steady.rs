//! A steady load: is every report stored, and how soon?

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_privacy::unix_time;
use alpine_protocol::{Condition, Length, Name, Pacing, Summary, internal::Report, topic::Topic};
use alpine_readings::statistics::quantiles;
use alpine_server::{client::Client, internal::api::Page};
use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::Options;
use crate::simulation::{Crowd, Simulated};

const POLL: Duration = Duration::from_millis(20);
/// How long to wait for the last terminal to connect, or the last report to be stored.
const PATIENCE: Duration = Duration::from_secs(30);

/// The most connections whose terminals do not have their task yet. With more, TLS handshakes time out and begin again.
const MAX_STARTING: u32 = 100;
/// How often terminals look at the board while they start, and after that.
const GLANCE: Duration = Duration::from_millis(250);
const REST: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Stored {
    id: i64,
    terminal: Name,
    seq: u64,
}

/// What all the simulated terminals share with the run.
#[derive(Default)]
struct Board {
    /// Whether they report.
    reporting: AtomicBool,
    /// Whether they keep their reports.
    spool: bool,
    /// How many have their task, and how many of those have lost their connection.
    ready: AtomicU32,
    cut_off: AtomicU32,
    /// The reports that were sent, copies included.
    transmissions: AtomicU64,
    /// When each report that is not yet seen in the store was published.
    published: Mutex<HashMap<(Name, u64), Instant>>,
}

pub(super) async fn run(options: &Options, client: &Client, mut devices: Vec<Simulated>) -> Result<Value> {
    let board = Arc::new(Board { spool: options.spool, ..Board::default() });
    if let Some(slot) = options.slot {
        let pacing = Pacing { budget: Some("4/day".parse()?), slot, summary: Summary::Mean };
        for device in &mut devices {
            device.status.pacing = Some(pacing);
            device.status.condition = Some(Condition { fields: 1, ..Condition::default() });
        }
    }
    while !devices.is_empty() {
        let terminals = devices.split_off(devices.len().saturating_sub(options.share.into()));
        let crowd = Crowd::connect(
            options.connection(&terminals[0], if options.share > 1 { 64 } else { 8 })?,
            terminals,
        );
        tokio::spawn(take_part(crowd, options.period, options.slot, board.clone()));
        // A broker's queue of unaccepted connections is short, and a real fleet does not start at once.
        let started = options.terminals - devices.len() as u32;
        if options.share > 1 || started.is_multiple_of(20) {
            board.until_ready(started.saturating_sub(MAX_STARTING * u32::from(options.share))).await?;
            sleep(POLL).await;
        }
    }
    board.until_ready(options.terminals).await?;
    tracing::info!("{} terminals are connected, and begin to report", options.terminals);

    let cursor = last_report(client)?;
    board.reporting.store(true, Relaxed);
    let watcher = client.clone();
    let watched = board.clone();
    let expected = options.slot.map(|_| options.terminals as usize);
    let latencies = tokio::task::spawn_blocking(move || watch(&watcher, &watched, cursor, expected));
    sleep(Duration::from_secs(options.seconds)).await;
    board.reporting.store(false, Relaxed);
    let (latencies, doubled) = latencies.await??;

    let stored = latencies.len();
    let lost = board.published.locked().len();
    let [p50, p99, max] = quantiles(latencies, [0.5, 0.99, 1.0]).map(f64::round);
    let releases = client.get::<Value>("/groups/load")?["releases"].take();
    Ok(json!({
        "terminals": options.terminals, "sent": stored + lost, "stored": stored, "lost": lost, "doubled": doubled,
        "resent": board.transmissions.load(Relaxed).saturating_sub((stored + lost) as u64),
        "p50_ms": p50, "p99_ms": p99, "max_ms": max, "terminals_by_release": releases,
    }))
}

impl Board {
    async fn until_ready(&self, count: u32) -> Result<()> {
        let waiting = Instant::now();
        while self.ready.load(Relaxed) < count {
            ensure!(
                waiting.elapsed() < 2 * PATIENCE,
                "only {} of the terminals got their task",
                self.ready.load(Relaxed)
            );
            sleep(POLL).await;
        }
        Ok(())
    }

    fn publish(&self, crowd: &mut Crowd, place: usize, time: u64, slot: Option<Length>) {
        let terminal = &mut crowd.terminals[place];
        let report = Report { slot, ..terminal.random_report(time) };
        self.published.locked().insert((terminal.name().clone(), report.seq), Instant::now());
        if self.spool {
            crowd.keep(place, &report);
        } else {
            let sealed = terminal.seal(&report);
            crowd.send(place, (Topic::Report, sealed));
        }
    }

    /// Lets a crowd work until `end`, and notes what it has done.
    async fn serve(&self, crowd: &mut Crowd, end: tokio::time::Instant) {
        let (was_connected, count) = (crowd.is_connected, crowd.terminals.len() as u32);
        crowd.serve_until(end).await;
        self.transmissions.fetch_add(std::mem::take(&mut crowd.reports_sent), Relaxed);
        if was_connected && !crowd.is_connected {
            self.cut_off.fetch_add(count, Relaxed);
        } else if crowd.is_connected && !was_connected && self.cut_off.fetch_sub(count, Relaxed) == count {
            tracing::info!("all terminals are connected again");
        }
    }
}

/// Has each terminal report once in each `period`, or once in all, on the `slot` that has last ended.
async fn take_part(mut crowd: Crowd, period: Duration, slot: Option<Length>, board: Arc<Board>) {
    let now = tokio::time::Instant::now;
    let count = crowd.terminals.len();
    while crowd.terminals.iter().any(|terminal| terminal.status.task == 0) {
        crowd.serve_until(now() + GLANCE).await;
    }
    board.ready.fetch_add(count as u32, Relaxed);

    let Some(slot) = slot else {
        let gap = period.max(Duration::from_millis(1)) / count as u32;
        let mut due = now() + gap.mul_f64(rand::random());
        for place in (0..count).cycle() {
            while now() + REST < due {
                board.serve(&mut crowd, now() + REST).await;
            }
            board.serve(&mut crowd, due).await;
            due += gap;
            if board.reporting.load(Relaxed) {
                board.publish(&mut crowd, place, unix_time(), None);
            }
        }
        return;
    };
    while !board.reporting.load(Relaxed) {
        board.serve(&mut crowd, now() + REST).await;
    }
    let ended = slot.around(unix_time() as i64 - i64::from(slot.seconds()));
    (0..count).for_each(|place| board.publish(&mut crowd, place, ended.start as u64, Some(slot)));
    loop {
        board.serve(&mut crowd, now() + REST).await;
    }
}

/// The milliseconds from each report's publishing until the API shows it, which bounds the time
/// until it was stored; and how many were shown twice. Once the `expected` number is there, it leaves the
/// edge in peace.
fn watch(
    client: &Client,
    board: &Board,
    mut cursor: i64,
    mut expected: Option<usize>,
) -> Result<(Vec<f64>, u64)> {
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
        if expected.take_if(|expected| *expected == latencies.len()).is_some() {
            tracing::info!("every report is stored");
            while board.reporting.load(Relaxed) {
                thread::sleep(GLANCE);
            }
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
