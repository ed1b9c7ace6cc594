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
use alpine_protocol::{
    Document, Envelope,
    internal::{Standing, StatusMessage},
    topic::Topic,
};
use alpine_server::{
    client::Client,
    internal::service::{DELIVERY, REPORT_QUEUE},
};
use anyhow::{Context, Result, ensure};
use rumqttc::{AsyncClient, PublishOptions, QoS};
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::timeout};

use super::Options;
use crate::simulation::Simulated;

/// The most reports that are sent but have not arrived. More would only measure the broker's queue.
const OUTSTANDING: u64 = 50_000;
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) async fn run(
    options: &Options,
    client: &Client,
    mut devices: Vec<Simulated>,
    task: u32,
    each: u64,
) -> Result<Value> {
    let mut connections = Vec::new();
    for device in &mut devices {
        let name = device.token.terminal.clone();
        let connection = options.connection(device, 16)?;
        let (publisher, mut events) =
            alpine_mqtt::connect(connection, vec![Topic::Control.of(&name)], QoS::AtMostOnce, (16, 1));
        up(&mut events).await?;
        // The edge must know a key before it takes a report.
        let hello = device.signer.sign(&StatusMessage::Hello { trust: device.token.trust });
        publisher.publish(Topic::Status.of(&name), hello, PublishOptions::at_least_once()).await?;
        timeout(PATIENCE, until_answered(&mut events)).await.context("the edge does not answer")?;
        publisher.unsubscribe(Topic::Control.of(&name)).await?;
        tokio::spawn(async move { while events.recv().await.is_some() {} });
        connections.push(publisher);
    }

    let broker = &devices[0].token.broker;
    let subscriber = alpine_mqtt::options(broker, "alpine.null", "alpine.edge", &options.credentials)?;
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

    devices.iter_mut().for_each(|device| device.status.task = task);
    let mut publishers: Vec<_> = devices.into_iter().zip(connections).collect();
    let idle = flood(&mut publishers, "null/", each, || Ok(received.load(Relaxed))).await?;
    let before = stored(client)?;
    let edge = flood(&mut publishers, "", each, || Ok(stored(client)? - before)).await?;
    Ok(
        json!({"reports": each * publishers.len() as u64, "null_per_second": idle.round(), "edge_per_second": edge.round(), "ratio": edge / idle}),
    )
}

/// Publishes `each` reports from every publisher. Returns how many arrived in a second.
async fn flood(
    publishers: &mut [(Simulated, AsyncClient)],
    prefix: &str,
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
    for _ in 0..each {
        for (device, publisher) in &mut *publishers {
            let topic = format!("{prefix}{}", Topic::Report.of(device.name()));
            let report = device.random_report(alpine_privacy::unix_time());
            let report = device.seal(&report);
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

async fn until_answered(events: &mut mpsc::Receiver<Event>) {
    let is_standing =
        |payload: &[u8]| Envelope::decode(payload).is_ok_and(|found| found.kind() == Standing::KIND);
    while let Some(event) = events.recv().await {
        if matches!(event, Event::Message(message) if is_standing(&message.payload)) {
            return;
        }
    }
}

/// How many reports the edge has stored durably since it started.
fn stored(client: &Client) -> Result<u64> {
    let metrics = client.metrics()?;
    metrics
        .lines()
        .find_map(|line| line.strip_prefix("alpine_reports_stored_total ")?.parse().ok())
        .context("the edge has no such metric")
}
