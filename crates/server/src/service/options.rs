//! How to run an edge.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use alpine_https::Tls;

use crate::internal::{mosquitto::BrokerAddress, outlets::Outlets};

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

    /// Set up and run Mosquitto, with TLS and a password for each terminal, which reaches it at this address
    #[arg(help_heading = "Security", long, value_name = "HOST[:PORT]", conflicts_with_all = ["broker", "broker_listen", "advertise", "database"])]
    pub mosquitto: Option<BrokerAddress>,
    /// Refuse terminals without a key, as those of release 0.1 are; --mosquitto implies it
    #[arg(help_heading = "Security", long)]
    pub require_keys: bool,
    /// Serve the console and the API over TLS, to clients that know this machine by this name
    #[arg(help_heading = "Security", long, value_name = "HOST")]
    pub https: Option<String>,
    /// Their certificate, as PEM [default: one from the edge's own authority]
    #[arg(help_heading = "Security", long, value_name = "FILE", requires_all = ["https", "https_key"])]
    pub https_cert: Option<PathBuf>,
    /// That certificate's key, as PEM
    #[arg(help_heading = "Security", long, value_name = "FILE", requires = "https_cert")]
    pub https_key: Option<PathBuf>,

    /// Where to send estimates and events.
    #[command(flatten)]
    pub outlets: Outlets,
}

impl Options {
    pub(super) fn tls(&self) -> Option<Tls<'_>> {
        let files = self.https_cert.clone().zip(self.https_key.clone());
        self.https.as_ref().map(|host| Tls { host, files, data: &self.data })
    }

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
            mosquitto: None,
            require_keys: false,
            https: None,
            https_cert: None,
            https_key: None,
            outlets: Outlets::default(),
        }
    }
}
