//! Sends estimates and events to other systems. No report, status or key leaves this way.
//!
//! Each outlet has a thread, works only on the leading replica, and keeps its place in the store. So an
//! outage or a restart delays what it sends, and may repeat it, but loses nothing.

mod http;
mod influxdb;
mod mqtt;
mod webhook;

use std::{
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_protocol::Name;
use anyhow::{Result, ensure};
use tokio::runtime::Handle;

use self::{influxdb::InfluxDb, mqtt::Mqtt, webhook::Webhook};
use crate::internal::{edge::Edge, fleet::Fleet};

const TICK: Duration = Duration::from_millis(100);
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));
const MAX_WEBHOOKS: usize = 16;

/// Where an edge sends its estimates and events.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Publishing")]
pub struct Outlets {
    /// Publish the latest estimates at this broker, mqtt://[USER@]HOST[:PORT] or mqtts://…
    #[arg(long, value_name = "URL")]
    pub publish_mqtt: Option<String>,
    /// A file that holds that broker's password
    #[arg(long, value_name = "FILE", requires = "publish_mqtt")]
    pub publish_password_file: Option<PathBuf>,
    /// That broker's certificate authority, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "publish_mqtt")]
    pub publish_ca: Option<PathBuf>,
    /// The first level of the estimates' topics [default: alpine-estimates]
    #[arg(long, value_name = "NAME", requires = "publish_mqtt")]
    pub publish_prefix: Option<Name>,
    /// The first level of Home Assistant's discovery topics [default: homeassistant]
    #[arg(long, value_name = "NAME", requires = "publish_mqtt")]
    pub discovery_prefix: Option<Name>,
    /// Write each hour's and day's estimates to this URL, such as http://HOST:8086/write?db=alpine
    #[arg(long, value_name = "URL")]
    pub influxdb: Option<String>,
    /// A file that holds InfluxDB's token, or USER:PASSWORD
    #[arg(long, value_name = "FILE", requires = "influxdb")]
    pub influxdb_token_file: Option<PathBuf>,
    /// How often to publish estimates [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub publish_every: Option<Duration>,
    /// POST each halted release, privacy miss and conflict to this URL; may be repeated
    #[arg(long = "webhook", value_name = "URL", env = "ALPINE_WEBHOOK", hide_env_values = true)]
    pub webhooks: Vec<String>,
}

trait Outlet: Send {
    /// Sends what is new. After a failure it is called again, and must go on where it stopped.
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()>;

    /// Whether the other side took what was sent last. What it finds fault with is not sent again.
    fn is_taken(&self) -> bool {
        true
    }

    /// Called while this replica does not lead.
    fn rest(&mut self) {}
}

/// An outlet that is ready to run.
pub(crate) struct Sender {
    /// How logs and metrics name it. A URL may hold a secret.
    pub name: String,
    period: Duration,
    outlet: Box<dyn Outlet>,
}

impl Outlets {
    /// Checks the settings, and reads the secrets.
    pub(crate) fn open(&self, fleet: &Fleet, runtime: &Handle) -> Result<Vec<Sender>> {
        let period = self.publish_every.unwrap_or(Duration::from_secs(60));
        ensure!((1..=86_400).contains(&period.as_secs()), "--publish-every must be from a second to a day");
        let of_the_service = alpine_files::service_credential("webhooks");
        let of_the_service =
            of_the_service.as_deref().map(alpine_files::read_text).transpose()?.unwrap_or_default();
        let webhooks: Vec<_> =
            self.webhooks.iter().map(String::as_str).chain(of_the_service.split_whitespace()).collect();
        ensure!(webhooks.len() <= MAX_WEBHOOKS, "an edge calls at most {MAX_WEBHOOKS} webhooks");

        let mut senders = Vec::new();
        if let Some(url) = &self.publish_mqtt {
            senders.push(Sender {
                name: "mqtt".into(),
                period,
                outlet: Box::new(Mqtt::new(url, self, runtime)?),
            });
        }
        if let Some(url) = &self.influxdb {
            senders.push(Sender {
                name: "influxdb".into(),
                period,
                outlet: Box::new(InfluxDb::new(url, self)?),
            });
        }
        for (index, url) in webhooks.into_iter().enumerate() {
            let outlet = Box::new(Webhook::new(url, fleet)?);
            senders.push(Sender { name: format!("webhook-{}", index + 1), period: RETRY.0, outlet });
        }
        Ok(senders)
    }
}

impl Sender {
    pub(crate) fn run(mut self, edge: &Arc<Edge>) {
        let working = edge.metrics.outlet_working.get_or_create(&[("outlet", self.name.clone())]).clone();
        working.set(1);
        let mut warnings = Throttle::warnings();
        let mut due = Instant::now();
        let mut retry = Duration::ZERO;
        while !edge.is_stopping() {
            if !edge.leads() {
                self.outlet.rest();
                working.set(1);
            } else if Instant::now() >= due {
                let outcome = self.outlet.deliver(edge);
                working.set((outcome.is_ok() && self.outlet.is_taken()).into());
                retry = if outcome.is_ok() { Duration::ZERO } else { (retry * 2).clamp(RETRY.0, RETRY.1) };
                due = Instant::now() + if outcome.is_ok() { self.period } else { retry };
                if let Err(error) = outcome
                    && warnings.admit()
                {
                    tracing::warn!("{} is tried again in {} s: {error:#}", self.name, retry.as_secs());
                }
            }
            thread::sleep(TICK);
        }
    }
}
