//! A running edge, and how to start one.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;

use super::{fleet::Fleet, health::Census, store::Store};
use crate::internal::{
    api, edge, feedback, metrics::Metrics, mosquitto::BrokerAddress, outlets::Outlets, service,
};

/// How to run an edge.
#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// Where to serve the console and the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// The folder for the database, the keys and the API token
    #[arg(long, value_name = "DIR", env = "ALPINE_DATA")]
    pub data: PathBuf,
    /// Use this broker, mqtt://[USER@]HOST[:PORT] or mqtts://…, instead of embedding one
    #[arg(long, value_name = "URL")]
    pub broker: Option<String>,
    /// The embedded broker's loopback address [default: the last one used, else 127.0.0.1:1883, else a free port]
    #[arg(long, value_name = "ADDR", conflicts_with = "broker")]
    pub broker_listen: Option<SocketAddr>,
    /// The broker's URL for terminals, where it differs from the edge's
    #[arg(long, value_name = "URL")]
    pub advertise: Option<String>,
    /// How the edge logs in to --broker.
    #[command(flatten)]
    pub credentials: alpine_mqtt::Credentials,
    /// Keep the store in PostgreSQL, where replicas can share it
    #[arg(long, value_name = "URL", env = "ALPINE_DATABASE", hide_env_values = true)]
    pub database: Option<String>,
    /// At the first start, pin this public root key, or this root of several keys, instead of making one
    #[arg(long, value_name = "KEY")]
    pub root_key: Option<PathBuf>,
    /// Delete reports and events older than this, such as 90d [default: keep them]
    #[arg(long, value_parser = humantime::parse_duration)]
    pub retention: Option<Duration>,
}

impl Options {
    /// An edge that stands alone, on free loopback ports.
    pub fn local(data: PathBuf) -> Self {
        let free = SocketAddr::from(([127, 0, 0, 1], 0));
        Self {
            listen: free,
            data,
            broker: None,
            broker_listen: Some(free),
            advertise: None,
            credentials: Default::default(),
            database: None,
            root_key: None,
            retention: None,
        }
    }
}

/// How to secure an edge.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// Set up and run Mosquitto, with TLS and a password for each terminal, which reaches it at this address
    #[arg(long, value_name = "HOST[:PORT]", conflicts_with_all = ["broker", "broker_listen", "advertise", "database"])]
    pub mosquitto: Option<BrokerAddress>,
    /// Refuse terminals without a key, as those of release 0.1 are; --mosquitto implies it
    #[arg(long)]
    pub require_keys: bool,
    /// Serve the console and the API over TLS, to clients that know this machine by this name
    #[arg(long, value_name = "HOST")]
    pub https: Option<String>,
    /// Their certificate, as PEM [default: one from the edge's own authority]
    #[arg(long, value_name = "FILE", requires_all = ["https", "https_key"])]
    pub https_cert: Option<PathBuf>,
    /// That certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "https_cert")]
    pub https_key: Option<PathBuf>,
}

pub struct Server {
    pub edge: Arc<Edge>,
    pub address: SocketAddr,
    running: service::Server,
}

pub struct Edge {
    pub fleet: Fleet,
    pub metrics: Metrics,
    pub token: String,
    present: Arc<edge::Edge>,
}

pub fn router(edge: Arc<Edge>) -> axum::Router {
    api::router(edge.present.clone())
}

pub fn run(edge: &Edge) {
    feedback::run(&edge.present);
}

impl Server {
    pub fn start(options: &Options) -> Result<Self> {
        Self::start_with(options, &Security::default(), &Outlets::default())
    }

    pub fn start_with(options: &Options, security: &Security, outlets: &Outlets) -> Result<Self> {
        let Options {
            listen,
            data,
            broker,
            broker_listen,
            advertise,
            credentials,
            database,
            root_key,
            retention,
        } = options.clone();
        let Security { mosquitto, require_keys, https, https_cert, https_key } = security.clone();
        let running = service::Server::start(&service::Options {
            listen,
            broker,
            broker_listen,
            advertise,
            credentials,
            database,
            root_key,
            retention,
            mosquitto,
            require_keys,
            https,
            https_cert,
            https_key,
            outlets: outlets.clone(),
            ..service::Options::local(data)
        })?;
        let present = running.edge.clone();
        let fleet =
            Fleet::of(present.fleet.clone(), Store(present.fleet.replica.store_for_compat()), &options.data);
        let edge = Edge { fleet, metrics: present.metrics.clone(), token: present.token.clone(), present };
        Ok(Self { edge: edge.into(), address: running.address, running })
    }

    pub fn has_failed(&self) -> bool {
        self.running.has_failed()
    }

    pub fn stop(self) -> Result<()> {
        self.running.stop()
    }
}

impl Edge {
    pub fn is_stopping(&self) -> bool {
        self.present.is_stopping()
    }

    pub fn leads(&self) -> bool {
        self.present.leads()
    }

    pub fn announce(&self) {
        self.present.announce();
    }

    pub fn trouble(&self) -> Option<String> {
        self.present.trouble()
    }

    pub fn census(self: &Arc<Self>) -> Result<Arc<Census>> {
        Ok(Census::of(&*self.present.census()?).into())
    }

    pub fn latest(self: &Arc<Self>) -> Result<Arc<Vec<super::fleet::Latest>>> {
        Ok(Arc::new(self.present.latest()?.iter().cloned().map(Into::into).collect()))
    }
}

#[doc(hidden)]
impl crate::internal::metrics::Metrics {
    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        self.encode_with(&Default::default())
    }
}
