//! From the broker to the store. Whatever arrives during one commit makes up the next.

use std::{
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_mqtt::Event;
use alpine_protocol::{Name, Seal, internal::Report, topic::Topic};
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{REPORT_QUEUE, allowances::Allowances, receipts::Recipient};
use crate::internal::{
    edge::{Edge, StoreUser},
    fleet::{Arrival, Fate, View},
    records::Act,
};

/// Each terminal's allowance of reports: a burst of two sending windows, and a rate that no terminal
/// reaches while it waits for its receipts. What is dropped gets no receipt, so it comes again.
const BURST: f64 = 2048.0;
const PER_SECOND: f64 = 5000.0;
/// A small batch waits this long for company, since a commit costs the same either way.
const LINGER: Duration = Duration::from_millis(10);
const SMALL_BATCH: usize = 64;

pub(super) fn run(
    edge: &Edge,
    runtime: &Handle,
    mut events: mpsc::Receiver<Event>,
    stored: mpsc::Sender<Vec<(Recipient, u64)>>,
) {
    let mut batch = Vec::new();
    let mut allowances = Allowances::new(BURST, PER_SECOND);
    let mut warnings = Throttle::warnings();
    while !edge.is_stopping() {
        runtime.block_on(async {
            if timeout(Duration::from_millis(200), events.recv_many(&mut batch, REPORT_QUEUE))
                .await
                .is_ok_and(|count| count < SMALL_BATCH)
            {
                tokio::time::sleep(LINGER).await;
                batch.extend(std::iter::from_fn(|| events.try_recv().ok()).take(REPORT_QUEUE));
            }
        });

        let view = edge.fleet.view();
        let mut names = Vec::new();
        let mut arrivals = Vec::new();
        for event in batch.drain(..) {
            let Event::Message(message) = event else {
                edge.metrics.reports_connected.set(matches!(event, Event::Up).into());
                continue;
            };
            match admit(&view, &mut allowances, &message.topic, &message.payload) {
                Ok((name, arrival)) => {
                    names.push(name);
                    arrivals.push(arrival);
                }
                Err(reason) => refuse(edge, &String::from_utf8_lossy(&message.topic), reason, &mut warnings),
            }
        }
        if arrivals.is_empty() {
            continue;
        }
        let Some(fates) = store(edge, &arrivals, &mut warnings) else { return };
        let mut confirmations = Vec::new();
        for ((terminal, arrival), fate) in names.into_iter().zip(arrivals).zip(fates) {
            match fate {
                Fate::Stored { is_new, sealed } => {
                    let counter = if is_new { &edge.metrics.stored } else { &edge.metrics.duplicates };
                    counter.inc();
                    confirmations.push((Recipient { terminal, sealed }, arrival.report.seq));
                }
                Fate::Dropped(reason) => refuse(edge, &Topic::Report.of(&terminal), reason, &mut warnings),
            }
        }
        if stored.blocking_send(confirmations).is_err() {
            return;
        }
    }
}

fn refuse(edge: &Edge, topic: &str, reason: &'static str, warnings: &mut Throttle) {
    edge.metrics.refuse(reason);
    if warnings.admit() {
        tracing::warn!("a report on {} is dropped: {reason}", alpine_diagnostics::printable(topic, 64));
    }
}

fn admit(
    view: &View,
    allowances: &mut Allowances,
    topic: &[u8],
    payload: &[u8],
) -> Result<(Name, Arrival), &'static str> {
    let (name, _) = Topic::parse(topic).ok_or("unknown terminal")?;
    let terminal = view.roster.get(&name).ok_or("unknown terminal")?.id;
    if !allowances.admit(terminal, Instant::now()) {
        return Err("too many");
    }
    let report = Report::decode(payload).map_err(|_| "malformed")?;
    Ok((name, Arrival { terminal, report, seal: Seal::of(payload) }))
}

/// Keeps trying until the batch is stored. Returns `None` if the edge stops first.
fn store(edge: &Edge, arrivals: &[Arrival], warnings: &mut Throttle) -> Option<Vec<Fate>> {
    loop {
        let started = Instant::now();
        let outcome = edge.fleet.intake.store_reports(&Act::now(), arrivals);
        edge.note_store(StoreUser::Ingest, outcome.is_ok());
        match outcome {
            Ok(fates) => {
                edge.metrics.store_seconds.observe(started.elapsed().as_secs_f64());
                return Some(fates);
            }
            Err(error) if warnings.admit() => {
                tracing::error!("reports cannot be stored, and stay with their terminals: {error:#}")
            }
            Err(_) => {}
        }
        if edge.is_stopping() {
            return None;
        }
        thread::sleep(Duration::from_millis(500));
    }
}
