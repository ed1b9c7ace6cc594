//! The MQTT 5 connection that terminals and the edge both use. It reconnects and resubscribes by
//! itself; delivery is confirmed end to end, so no session outlives a connection.

use std::{path::PathBuf, time::Duration};

use alpine_diagnostics::Throttle;
use anyhow::{Context, Result, bail, ensure};
use rand::Rng;
use rumqttc::{
    AsyncClient, ConnectionError, Incoming, MqttOptions, NetworkOptions, Publish, QoS, SubscribeFilterInput,
    SubscribeReasonCode, TlsConfiguration, Transport,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use url::Url;

/// Room for the largest envelope or chunk. The broker is told, and drops anything larger.
const MAX_PACKET_BYTES: u32 = 256 << 10;
const MAX_RETRY: Duration = Duration::from_secs(15);

/// How to prove who one is to a broker, and how to know the broker.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
pub struct Credentials {
    /// A file that holds the broker password
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// The broker's certificate authority, as PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// A client certificate, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    pub cert: Option<PathBuf>,
    /// The client certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
}

/// What happens on a connection.
#[expect(clippy::large_enum_variant, reason = "nearly every event is a message")]
pub enum Event {
    /// Connected and subscribed.
    Up,
    /// The connection is lost; it will be retried.
    Down,
    /// A message arrived.
    Message(Publish),
}

/// Options for `mqtt://HOST[:PORT]` or `mqtts://HOST[:PORT]`. A user in the URL replaces `user`.
pub fn options(url: &str, client_id: &str, user: &str, credentials: &Credentials) -> Result<MqttOptions> {
    let usage = "the broker must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]";
    let url = Url::parse(url).context(usage)?;
    ensure!(
        url.password().is_none(),
        "a password in the broker's URL shows in process lists; use --password-file"
    );
    let pem = |path: &PathBuf| alpine_files::read_text(path).map(String::into_bytes);
    let (transport, default_port) = match (url.scheme(), &credentials.ca) {
        ("mqtt" | "tcp", None) => (Transport::Tcp, 1883),
        ("mqtt" | "tcp", Some(_)) => bail!("certificates need an mqtts:// broker"),
        ("mqtts" | "ssl", None) => (
            Transport::try_tls_with_default_config().context("the system has no certificates; give --ca")?,
            8883,
        ),
        ("mqtts" | "ssl", Some(ca)) => {
            let client = credentials.cert.as_ref().zip(credentials.key.as_ref());
            let client_auth = client.map(|(cert, key)| anyhow::Ok((pem(cert)?, pem(key)?))).transpose()?;
            (
                Transport::tls_with_config(TlsConfiguration::Simple {
                    ca: pem(ca)?,
                    alpn: None,
                    client_auth,
                }),
                8883,
            )
        }
        _ => bail!(usage),
    };
    let host = url.host_str().context(usage)?.trim_matches(['[', ']']);
    let mut options = MqttOptions::new(client_id, (host, url.port().unwrap_or(default_port)));
    let mut network = NetworkOptions::new();
    network.set_tcp_nodelay(true);
    options
        .set_transport(transport)
        .set_keep_alive(60)
        .set_max_packet_size(Some(MAX_PACKET_BYTES))
        .set_network_options(network);
    // The client allocates for this many at once.
    options.set_outgoing_inflight_upper_limit(64);
    if let Some(file) = &credentials.password_file {
        let user = Some(url.username()).filter(|user| !user.is_empty()).unwrap_or(user);
        options.set_credentials(user, alpine_files::read_text(file)?.trim_end_matches('\n').to_owned());
    }
    Ok(options)
}

/// Connects in a task of its own, which ends when the receiver is dropped. `queues` bounds the
/// messages that wait to be sent, and to be received.
pub fn connect(
    options: MqttOptions,
    filters: Vec<String>,
    qos: QoS,
    queues: (usize, usize),
) -> (AsyncClient, mpsc::Receiver<Event>) {
    let (client, mut connection) = AsyncClient::builder(options).capacity(queues.0).build();
    let (events, received) = mpsc::channel(queues.1);
    let subscriber = client.clone();
    tokio::spawn(async move {
        let mut retry = Duration::ZERO;
        let mut warnings = Throttle::new(3.0, 1.0 / 60.0);
        loop {
            let event = match connection.poll().await {
                Ok(rumqttc::Event::Incoming(Incoming::Publish(message))) => Event::Message(message),
                Ok(rumqttc::Event::Incoming(Incoming::ConnAck(_))) => {
                    let filters: Vec<_> =
                        filters.iter().map(|filter| SubscribeFilterInput::new(filter.clone(), qos)).collect();
                    let subscriber = subscriber.clone();
                    // Awaiting a full queue here would stop the polling that empties it.
                    tokio::spawn(async move { subscriber.subscribe_many(filters).await });
                    continue;
                }
                Ok(rumqttc::Event::Incoming(Incoming::SubAck(answer))) => {
                    if let Some(refusal) = answer
                        .return_codes
                        .iter()
                        .find(|code| !matches!(code, SubscribeReasonCode::Success(_)))
                    {
                        tracing::error!("the broker refuses a subscription ({refusal:?}); check its ACL");
                    }
                    retry = Duration::ZERO;
                    Event::Up
                }
                Ok(_) => continue,
                Err(ConnectionError::RequestsDone) => return,
                Err(error) => {
                    if warnings.admit() {
                        tracing::warn!("no connection to the broker, retrying: {error}");
                    }
                    retry = (retry * 2).clamp(Duration::from_millis(100), MAX_RETRY);
                    Event::Down
                }
            };
            let is_down = matches!(event, Event::Down);
            if events.send(event).await.is_err() {
                return;
            }
            if is_down {
                // Jitter keeps a fleet from coming back all at once.
                let wait = retry.mul_f64(rand::rng().random_range(0.5..1.0));
                tokio::time::sleep(wait).await;
            }
        }
    });
    (client, received)
}
