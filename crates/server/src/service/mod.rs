//! `alpine-edge serve`: the threads between the broker, the store and the API.
//!
//! - `ingest` stores reports.
//! - `courier` answers terminals: instructions, chunks and receipts.
//! - `upkeep` follows other replicas' changes, and on the leader moves rollouts on.
//! - `feedback`, on the leader, measures each group and refines its policies.

mod broker;
mod courier;
mod ingest;
mod receipts;
mod upkeep;

use std::{
    fs::File,
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    thread,
    thread::JoinHandle,
    time::Duration,
};

use alpine_protocol::{Digest, topic::Topic};
use anyhow::{Context, Result, anyhow, ensure};
use rumqttc::QoS;
use tokio::{runtime::Runtime, sync::watch};

use crate::{
    edge::Edge,
    fleet::Fleet,
    store::{Location, Store},
};

/// The edge's MQTT user. No terminal's name can have a dot.
const USER: &str = "alpine.edge";
/// How the edge subscribes. Terminals send again whatever goes unanswered, so acknowledging the broker
/// would add nothing. It would also jam: Mosquitto reads one packet from each connection in turn, so a
/// busy fleet's reports outrun the one connection that acknowledges them.
pub const DELIVERY: QoS = QoS::AtMostOnce;
/// The most reports that wait in the edge for the store. The rest wait in the broker.
pub const REPORT_QUEUE: usize = 16_384;
/// Room for two messages from every terminal of a large fleet at once. While this queue is full,
/// nothing can be sent either.
const CONTROL_QUEUE: usize = 65_536;

/// How to run an edge.
#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// Where to serve the dashboard and the API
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
    /// At the first start, pin this public root key instead of making one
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
        let (broker, advertise, credentials, database, root_key, retention) = Default::default();
        Self {
            listen: free,
            data,
            broker,
            broker_listen: Some(free),
            advertise,
            credentials,
            database,
            root_key,
            retention,
        }
    }
}

/// A running edge.
pub struct Server {
    /// Its shared state.
    pub edge: Arc<Edge>,
    /// Where it serves HTTP.
    pub address: SocketAddr,
    runtime: Runtime,
    threads: Vec<JoinHandle<()>>,
    http: (watch::Sender<()>, tokio::task::JoinHandle<std::io::Result<()>>),
    _lock: File,
}

impl Server {
    /// Opens the store, connects, and starts serving.
    pub fn start(options: &Options) -> Result<Self> {
        let data = &options.data;
        alpine_files::create_private_dir(data)?;
        let lock =
            File::create(data.join("lock")).with_context(|| format!("cannot write in {}", data.display()))?;
        let locked = if options.database.is_some() { lock.try_lock_shared() } else { lock.try_lock() };
        locked.map_err(|_| {
            anyhow!("another edge is using {}; replicas need --database and --broker", data.display())
        })?;
        ensure!(
            options.retention.is_none_or(|retention| !retention.is_zero()),
            "--retention must be more than nothing"
        );
        let listener = TcpListener::bind(options.listen)
            .with_context(|| format!("cannot listen on {}", options.listen))?;
        let address = listener.local_addr()?;
        // Each terminal of the embedded broker takes a file descriptor.
        let _ = rlimit::increase_nofile_limit(1 << 20);

        let store = Store::open(
            options
                .database
                .clone()
                .map_or_else(|| Location::Sqlite(data.join("edge.sqlite")), Location::Postgres),
        )?;
        let url = options.broker.clone().map_or_else(|| broker::start(options.broker_listen, data), Ok)?;
        let share = if store.is_shared() && options.broker.is_some() { "$share/alpine/" } else { "" };
        let instance = Digest(rand::random()).short();
        let connection = |role| {
            alpine_mqtt::options(&url, &format!("{USER}.{instance}.{role}"), USER, &options.credentials)
        };
        let for_reports = connection("reports")?;
        let for_control = connection("control")?;

        let root = options.root_key.as_deref().map(alpine_files::read_public_key).transpose()?;
        let fleet = Fleet::open(
            store,
            data,
            options.advertise.clone().map_or_else(|| without_user(&url), Ok)?,
            root,
        )?;
        let token = fleet.store.change(|_| read_or_make_token(data))?;
        let edge = Arc::new(Edge::new(fleet, token));

        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(16).build()?;
        let entered = runtime.enter();
        let filters =
            |topics: &[Topic]| topics.iter().map(|topic| format!("{share}{}", topic.filter())).collect();
        let (_, reports) =
            alpine_mqtt::connect(for_reports, filters(&[Topic::Report]), DELIVERY, (1, REPORT_QUEUE));
        let control = alpine_mqtt::connect(
            for_control,
            filters(&[Topic::Status, Topic::Request]),
            DELIVERY,
            (128, CONTROL_QUEUE),
        );
        let (stop_http, mut stopped) = watch::channel(());
        listener.set_nonblocking(true)?;
        let service = crate::api::router(edge.clone()).into_make_service_with_connect_info::<SocketAddr>();
        let serving = axum::serve(tokio::net::TcpListener::from_std(listener)?, service);
        let http = tokio::spawn(
            serving.with_graceful_shutdown(async move { drop(stopped.changed().await) }).into_future(),
        );
        drop(entered);

        let (stored, to_confirm) = tokio::sync::mpsc::channel(64);
        let handle = runtime.handle().clone();
        let other_handle = runtime.handle().clone();
        let retention = options.retention;
        let threads = vec![
            spawn("ingest", &edge, move |edge| ingest::run(edge, &handle, reports, stored))?,
            spawn("courier", &edge, move |edge| courier::run(edge, &other_handle, control, to_confirm))?,
            spawn("upkeep", &edge, move |edge| upkeep::run(edge, retention))?,
            spawn("feedback", &edge, crate::feedback::run)?,
        ];
        let reachable = if address.ip().is_unspecified() {
            SocketAddr::from(([127, 0, 0, 1], address.port()))
        } else {
            address
        };
        alpine_files::replace(
            &data.join(format!("address.{instance}")),
            format!("http://{reachable}\n").as_bytes(),
        )?;
        std::fs::rename(data.join(format!("address.{instance}")), data.join("address"))?;
        tracing::info!(
            "serving http://{address}, with the broker {}; the API token is in {}",
            without_user(&url)?,
            data.join("token").display()
        );
        Ok(Self { edge, address, runtime, threads, http: (stop_http, http), _lock: lock })
    }

    /// Whether a thread has died, so that the edge should stop and be restarted.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished) || self.http.1.is_finished()
    }

    /// Stores and confirms what has arrived, answers the requests under way, and stops.
    pub fn stop(self) -> Result<()> {
        self.edge.stop();
        let (stop_http, http) = self.http;
        drop(stop_http);
        let panicked = self.threads.into_iter().filter_map(|thread| thread.join().err()).count();
        self.runtime.block_on(async { drop(tokio::time::timeout(Duration::from_secs(5), http).await) });
        self.runtime.shutdown_timeout(Duration::from_secs(5));
        ensure!(panicked == 0, "a thread of the edge panicked");
        Ok(())
    }
}

/// A flag that SIGINT and SIGTERM raise.
pub fn interrupt_flag() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

fn spawn(name: &str, edge: &Arc<Edge>, job: impl FnOnce(&Edge) + Send + 'static) -> Result<JoinHandle<()>> {
    let edge = edge.clone();
    Ok(thread::Builder::new().name(name.into()).spawn(move || job(&edge))?)
}

fn read_or_make_token(data: &std::path::Path) -> Result<String> {
    let path = data.join("token");
    if !path.exists() {
        alpine_files::create_secret(&path, &format!("{}\n", Digest(rand::random())))?;
    }
    let token = alpine_files::read_text(&path)?.trim().to_owned();
    ensure!(
        token.len() >= 16,
        "the token in {} is shorter than 16 characters; delete the file to get a new one",
        path.display()
    );
    Ok(token)
}

fn without_user(url: &str) -> Result<String> {
    let mut url = url::Url::parse(url)?;
    url.set_username("").ok();
    Ok(url.into())
}
