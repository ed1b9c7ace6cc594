//! Moves a session's messages to and from the broker.

use std::time::{Duration, Instant};

use alpine_mqtt::{Link, Unsent};
use alpine_privacy::internal::Outgoing;
use alpine_protocol::{Name, Signer, internal::StatusMessage, topic::Topic};
use anyhow::{Context, Result};
use rumqttc::{LastWill, MqttOptions, QoS, TopicAliasPolicy};
use tokio::task::JoinSet;

use super::{driver::Driver, session::Event};

const SPOOL_SYNC: Duration = Duration::from_secs(30);
/// How long to sleep when nothing happens, and when a message waits for room.
const IDLE: Duration = Duration::from_secs(2);
const BUSY: Duration = Duration::from_millis(2);

/// Runs until the terminal is to leave, or the disk or the connection's task fails.
pub(super) async fn run(
    mut driver: Driver,
    name: Name,
    mut options: MqttOptions,
    mut signer: Option<Signer>,
) -> Result<()> {
    // However the host ends, the broker then says so for it.
    let (topic, will) = Outgoing::Status(StatusMessage::Gone).encode(signer.as_mut());
    options.set_last_will(LastWill::new(topic.of(&name), will, QoS::AtMostOnce, false, None));
    // A report's topic is longer than the report, so it is sent once for each connection.
    options.set_topic_alias_policy(TopicAliasPolicy::Monotonic);
    let filters = Topic::DOWN.map(|topic| topic.of(&name)).into();
    let (link, mut events) = Link::open(options, filters, QoS::AtMostOnce, (256, 64));
    let outbox = driver.outbox.clone();
    let mut swaps = JoinSet::new();
    let mut synced = Instant::now();
    // A message for which the client's queue had no room.
    let mut waiting: Option<Outgoing> = None;
    while !driver.is_leaving() {
        driver.catch_up(link.trouble())?;
        if let Some(swap) = driver.take_swap() {
            swaps.spawn_blocking(move || swap.run());
        }
        while let Some(message) = waiting.take().or_else(|| driver.next_message()) {
            let (topic, payload) = message.encode(signer.as_mut());
            if link.try_publish(topic.of(&name), payload, QoS::AtLeastOnce) == Err(Unsent::Full) {
                waiting = Some(message);
                break;
            }
        }
        if synced.elapsed() >= SPOOL_SYNC {
            synced = Instant::now();
            outbox.sync()?;
        }

        let pause = if waiting.is_some() || driver.is_behind() { BUSY } else { IDLE };
        tokio::select! {
            event = events.recv() => match event.context("the connection's task ended")? {
                alpine_mqtt::Event::Up => {
                    tracing::info!("connected to the broker as `{name}`");
                    driver.handle(Event::Connected)?;
                }
                alpine_mqtt::Event::Down => {
                    // The session sends it again once there is a connection.
                    waiting = None;
                    driver.handle(Event::Disconnected)?;
                }
                alpine_mqtt::Event::Message(message) => match Topic::parse(&message.topic) {
                    Some((_, Topic::Control)) => driver.handle(Event::Control(&message.payload))?,
                    Some((_, Topic::Chunk)) => driver.handle(Event::Chunk(&message.payload))?,
                    _ => {}
                },
            },
            Some(swapped) = swaps.join_next() => driver.handle(swapped.context("a swap panicked")?)?,
            () = outbox.stirred.notified() => {}
            () = tokio::time::sleep(pause) => {}
        }
    }
    Ok(())
}
