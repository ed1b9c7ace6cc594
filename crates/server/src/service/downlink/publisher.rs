//! The edge's connections to the broker, as the downlink uses them.

use std::time::{Duration, Instant};

use alpine_diagnostics::Lock;
use alpine_mqtt::{Event, Link};
use alpine_protocol::{Document, Envelope, Name, topic::Topic};
use rumqttc::{Publish, QoS};
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::TICK;
use crate::internal::{edge::Edge, fleet::View};

/// How often a message of each kind asks for the broker's verdict, which alone shows that it is refused.
const CHECK: Duration = Duration::from_secs(5);

/// The two connections. Reports have their own, so that a flood of them holds up no instruction.
pub(crate) struct Links {
    pub control: Link,
    /// `None` once reports come over the other.
    pub reports: Option<Link>,
    pub report_filter: String,
    pub to_ingest: mpsc::Sender<Event>,
}

pub(super) struct Publisher<'a> {
    pub edge: &'a Edge,
    runtime: &'a Handle,
    links: Links,
    /// When a control message and a chunk were last checked.
    checked: [Option<Instant>; 2],
}

impl<'a> Publisher<'a> {
    pub(super) fn new(edge: &'a Edge, runtime: &'a Handle, links: Links) -> Self {
        Self { edge, runtime, links, checked: [None; 2] }
    }

    /// Notes what is wrong with the connections, and makes do with one where the broker allows no more.
    pub(super) fn look_after_links(&mut self) {
        let Links { control, reports, report_filter, .. } = &mut self.links;
        if let Some(second) = reports.take_if(|reports| reports.is_flapping() && control.is_flapping()) {
            tracing::info!(
                "the broker ends one of the edge's connections for the other, so one will do both jobs"
            );
            second.abandon();
            self.runtime
                .block_on(async { timeout(TICK, control.also_subscribe(report_filter.clone())).await.ok() });
        }
        let trouble = control.trouble().or_else(|| reports.as_ref()?.trouble());
        *self.edge.broker_trouble.locked() = trouble.map(|trouble| trouble.cause);
        if reports.is_none() {
            self.edge.metrics.reports_connected.set(self.edge.metrics.control_connected.get());
        }
    }

    pub(super) fn set_connected(&mut self, is_connected: bool) {
        self.edge.metrics.control_connected.set(is_connected.into());
        self.checked = [None; 2];
    }

    /// What there is no room for gets no receipt, so it comes again.
    pub(super) fn pass_to_ingest(&self, report: Publish) -> Result<(), &'static str> {
        self.links.to_ingest.try_send(Event::Message(report)).map_err(|_| "too many")
    }

    /// The largest payload that the broker takes on a terminal's topic.
    pub(super) fn room(&self, topic: Topic, terminal: &Name) -> usize {
        self.links.control.room(&topic.of(terminal))
    }

    /// Signs and sends a document, if a key is in force.
    pub(super) fn send_signed(&mut self, view: &View, terminal: &Name, document: &impl Document) {
        self.send_all(terminal, view.key.iter().map(|key| Envelope::seal(document, &[key])));
    }

    pub(super) fn send_all(&mut self, terminal: &Name, messages: impl IntoIterator<Item = Envelope>) {
        messages.into_iter().for_each(|message| self.send(Topic::Control, terminal, message.encode()));
    }

    /// Never sends twice: everything here is asked for again if it is lost.
    pub(super) fn send(&mut self, topic: Topic, terminal: &Name, payload: Vec<u8>) {
        if self.edge.metrics.control_connected.get() == 0 {
            return;
        }
        let checked = &mut self.checked[usize::from(topic == Topic::Chunk)];
        let mut qos = QoS::AtMostOnce;
        if checked.is_none_or(|checked| checked.elapsed() >= CHECK) {
            *checked = Some(Instant::now());
            qos = QoS::AtLeastOnce;
        }
        let publishing = self.links.control.publish(topic.of(terminal), payload, qos);
        if self.runtime.block_on(async { timeout(Duration::from_secs(1), publishing).await }) == Ok(Ok(())) {
            self.edge.metrics.sent.inc();
        }
    }

    /// Gives what is queued a moment to leave.
    pub(super) fn close(self) {
        self.runtime.block_on(async {
            let _ = timeout(TICK, self.links.control.close()).await;
            tokio::time::sleep(TICK).await;
        });
    }
}
