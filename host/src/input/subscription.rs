//! Readings from the home's own broker. This connection only listens: it has no way to publish.

use std::{
    fmt,
    net::SocketAddr,
    str::FromStr,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_mqtt::{Event, Link};
use alpine_readings::{Picker, Record};
use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;
use rumqttc::{MqttOptions, Publish};
use tokio::sync::mpsc;
use url::Url;

use crate::internal::config::Config;

/// How many messages wait to be read, at most, and for how long they count as current.
const QUEUE: usize = 256;
const FRESH: Duration = Duration::from_secs(10);
/// How long a message waits for room before it is dropped, and the connection goes on.
const PATIENCE: Duration = Duration::from_secs(1);

/// `mqtt://[USER@]HOST[:PORT]/TOPIC`, or the same with `mqtts`.
pub(crate) struct Address {
    broker: String,
    filter: String,
}

pub(super) struct Subscription {
    pub picker: Picker,
    messages: mpsc::Receiver<(Instant, Publish)>,
    /// The name of the only field, if a bare value can be of nothing else.
    bare_name: Option<String>,
}

impl FromStr for Address {
    type Err = anyhow::Error;

    /// In a URL, `#` would begin a fragment, so the topic is cut off by hand.
    fn from_str(text: &str) -> Result<Self> {
        let usage = "an address for --input is mqtt://HOST[:PORT]/TOPIC, the same with mqtts, tcp://HOST:PORT, or one of HTTP";
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| matches!(*scheme, "mqtt" | "mqtts"))
            .context(usage)?;
        let (authority, filter) =
            rest.split_once('/').filter(|(_, filter)| !filter.is_empty()).context(usage)?;
        let filter = percent_decode_str(filter).decode_utf8().context(usage)?.into_owned();
        ensure!(
            rumqttc::valid_filter(&filter),
            "in a topic, `+` must be a whole level, and `#` the whole last one"
        );
        let address = Self { broker: format!("{scheme}://{authority}"), filter };
        let url = Url::parse(&address.broker).context(usage)?;
        ensure!(
            url.password().is_none(),
            "a password in the broker's URL shows in process lists; use --password-file"
        );
        Ok(address)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.broker, self.filter)
    }
}

impl Address {
    /// Whether `broker` is this one, by name or by address.
    pub(crate) fn is_at(&self, broker: &str) -> bool {
        let port = |url: &Url| {
            url.port().unwrap_or(if matches!(url.scheme(), "mqtts" | "ssl") { 8883 } else { 1883 })
        };
        let resolve =
            |url: &Url| -> Vec<SocketAddr> { url.socket_addrs(|| Some(port(url))).unwrap_or_default() };
        let (Ok(own), Ok(other)) = (Url::parse(&self.broker), Url::parse(broker)) else { return false };
        let shares_address = || resolve(&own).iter().any(|address| resolve(&other).contains(address));
        port(&own) == port(&other) && (own.host() == other.host() || shares_address())
    }
}

impl Subscription {
    pub(super) fn start(address: &Address, settings: &Config, picker: Picker) -> Result<Self> {
        let client = format!("alpine-input-{:08x}", rand::random::<u32>());
        let credentials = settings.mqtt.credentials().or_of_the_service("input");
        let has_user = Url::parse(&address.broker).is_ok_and(|url| !url.username().is_empty());
        ensure!(
            has_user || credentials.password_file.is_none(),
            "a password needs a user, as in mqtt://USER@HOST/TOPIC"
        );
        let options = alpine_mqtt::options(&address.broker, &client, "", &credentials)?;

        if let Some(portal) = address.filter.strip_prefix("N/").and_then(|rest| rest.split('/').next()) {
            tracing::warn!(
                "a Victron device publishes under N/ only while it is sent a message on R/{portal}/keepalive each minute. The host \
                 never publishes there; inputs.md, in the manual, has a line that does"
            );
        }

        let (sender, messages) = mpsc::channel(QUEUE);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listening = listen(options, address.filter.clone(), sender);
        thread::Builder::new().name("input".into()).spawn(move || runtime.block_on(listening))?;

        let is_one_quantity = !address.filter.ends_with(['#', '+']);
        Ok(Self { picker, messages, bare_name: settings.only_plain_field().filter(|_| is_one_quantity) })
    }

    /// Waits for a message with a wanted value.
    pub(super) fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<()> {
        loop {
            let (arrived, message) =
                self.messages.blocking_recv().context("the connection to the input's broker has ended")?;
            let topic = String::from_utf8_lossy(&message.topic);
            let mut record = Record::of_message(&topic, &message.payload);
            if let (Ok(record), Some(name)) = (&mut record, &self.bare_name) {
                record.name_bare_value(name);
            }
            if arrived.elapsed() < FRESH && self.picker.read_message(&topic, record, row) {
                return Ok(());
            }
        }
    }
}

async fn listen(options: MqttOptions, filter: String, messages: mpsc::Sender<(Instant, Publish)>) {
    let mut events = Link::listen(options, filter.clone(), 64);
    let mut warnings = Throttle::once_every(Duration::from_secs(600));
    let mut has_room = true;
    while let Some(event) = events.recv().await {
        match event {
            Event::Up => tracing::info!("listening to {filter} on the input's broker"),
            Event::Down => {}
            // The broker repeats a retained message to each new subscriber, however old it is.
            Event::Message(message) if message.retain => {}
            Event::Message(message) => {
                let patience = if has_room { PATIENCE } else { Duration::ZERO };
                has_room = messages.send_timeout((Instant::now(), message), patience).await.is_ok();
                if !has_room && warnings.admit() {
                    tracing::warn!("messages on {filter} are dropped while no readings are taken");
                }
            }
        }
    }
}
