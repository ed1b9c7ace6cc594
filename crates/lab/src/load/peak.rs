//! Peak ingest, beside a subscriber that does nothing, through the same broker in the same run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use alpine_mqtt::Event;
use alpine_protocol::{Enrolment, topic::Topic};
use alpine_server::{
    client::Client,
    service::{DELIVERY, REPORT_QUEUE},
};
use anyhow::{Context, Result, ensure};
use rumqttc::{AsyncClient, PublishOptions, QoS};
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::timeout};

use super::Options;

/// The most reports that are sent but have not arrived. More would only measure the broker's queue.
const OUTSTANDING: u64 = 50_000;
const PATIENCE: Duration = Duration::from_secs(30);

pub async fn run(
    options: &Options,
    client: &Client,
    enrolments: &[Enrolment],
    task: u32,
    each: u64,
) -> Result<Value> {
    let mut publishers = Vec::new();
    for enrolment in enrolments {
        let (publisher, mut events) = alpine_mqtt::connect(
            options.connection(enrolment, 16)?,
            vec![Topic::Chunk.of(&enrolment.terminal)],
            QoS::AtMostOnce,
            (16, 1),
        );
        up(&mut events).await?;
        publishers.push((enrolment, publisher, events));
    }
    let publishers: Vec<_> =
        publishers.iter().map(|(enrolment, publisher, _)| (*enrolment, publisher)).collect();

    let subscriber =
        alpine_mqtt::options(&enrolments[0].broker, "alpine.null", "alpine.edge", &options.credentials)?;
    let (received, (ready, is_ready)) = (Arc::new(AtomicU64::new(0)), tokio::sync::oneshot::channel());
    let counter = received.clone();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    thread::spawn(move || {
        runtime.block_on(async {
            let (_client, mut events) = alpine_mqtt::connect(
                subscriber,
                vec![format!("null/{}", Topic::Report.filter())],
                DELIVERY,
                (1, REPORT_QUEUE),
            );
            let _ = ready.send(up(&mut events).await);
            while let Some(event) = events.recv().await {
                counter.fetch_add(matches!(event, Event::Message(_)).into(), Relaxed);
            }
        })
    });
    is_ready.await??;

    let idle = flood(&publishers, "null/", task, each, || Ok(received.load(Relaxed))).await?;
    let before = stored(client)?;
    let edge = flood(&publishers, "", task, each, || Ok(stored(client)? - before)).await?;
    Ok(
        json!({"reports": each * publishers.len() as u64, "null_per_second": idle.round(), "edge_per_second": edge.round(), "ratio": edge / idle}),
    )
}

/// Publishes `each` reports from every publisher. Returns how many arrived in a second.
async fn flood(
    publishers: &[(&Enrolment, &AsyncClient)],
    prefix: &str,
    task: u32,
    each: u64,
    arrived: impl Fn() -> Result<u64>,
) -> Result<f64> {
    let started = Instant::now();
    let mut known = 0;
    let mut wait_for = async |count: u64| {
        let waiting = Instant::now();
        while known < count {
            ensure!(
                waiting.elapsed() < PATIENCE,
                "only {known} reports arrived; does the broker queue {OUTSTANDING} for a subscriber?"
            );
            tokio::time::sleep(Duration::from_millis(5)).await;
            known = arrived()?;
        }
        Ok(())
    };
    let mut sent: u64 = 0;
    for round in 0..each {
        for (enrolment, publisher) in publishers {
            let topic = format!("{prefix}{}", Topic::Report.of(&enrolment.terminal));
            let report = super::random_report(enrolment.first_seq + round, task, 0);
            publisher.publish(topic, report, PublishOptions::at_least_once()).await?;
            sent += 1;
            wait_for(sent.saturating_sub(OUTSTANDING)).await?;
        }
    }
    wait_for(sent).await?;
    Ok(sent as f64 / started.elapsed().as_secs_f64())
}

async fn up(events: &mut mpsc::Receiver<Event>) -> Result<()> {
    timeout(PATIENCE, async { while !matches!(events.recv().await, Some(Event::Up) | None) {} })
        .await
        .context("the broker does not answer")
}

/// How many reports the edge has stored durably since it started.
fn stored(client: &Client) -> Result<u64> {
    let metrics = client.metrics()?;
    metrics
        .lines()
        .find_map(|line| line.strip_prefix("alpine_reports_stored_total ")?.parse().ok())
        .context("the edge has no such metric")
}
