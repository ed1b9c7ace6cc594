//! `alpine-edge serve`: the threads between the broker, the store and the API.
//!
//! - `ingest` stores reports.
//! - `downlink` answers terminals: instructions, chunks and receipts.
//! - `election` bids for leadership.
//! - `upkeep` follows other replicas' changes, and on the leader moves rollouts on.
//! - `sums`, on the leader, adds up the shares of secure tasks with their helpers.
//! - `feedback`, on the leader, measures each group and refines its policies.
//! - Each of the `outlets`, on the leader, sends estimates or events to another system.

mod allowances;
mod broker;
mod downlink;
mod election;
mod ingest;
mod options;
mod receipts;
mod sums;
mod upkeep;

use std::{
    fs::File,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
    thread,
    thread::JoinHandle,
    time::Duration,
};

use alpine_https::{Authority, Port, Serving, read_or_make_token};
use alpine_mqtt::{Link, Login};
use alpine_protocol::{Digest, topic::Topic};
use anyhow::{Context, Result, anyhow, ensure};
pub use options::Options;
use rumqttc::QoS;
use tokio::{runtime::Runtime, sync::mpsc};

use self::downlink::Links;
use crate::internal::{
    edge::Edge,
    fleet::{Fleet, Setup},
    mosquitto::{EDGE_USER, Mosquitto},
    records::Act,
    store::{Location, Store},
};

/// How the edge subscribes. Terminals send again whatever goes unanswered, so acknowledging the broker
/// would add nothing. It would also jam: Mosquitto reads one packet from each connection in turn, so a
/// busy fleet's reports outrun the one connection that acknowledges them.
pub const DELIVERY: QoS = QoS::AtMostOnce;
/// The most reports that wait in the edge for the store. The rest wait in the broker.
pub const REPORT_QUEUE: usize = 16_384;
/// Room for two messages from every terminal of a large fleet at once. While this queue is full,
/// nothing can be sent either.
const CONTROL_QUEUE: usize = 65_536;

pub struct Server {
    pub edge: Arc<Edge>,
    pub address: SocketAddr,
    runtime: Runtime,
    threads: Vec<JoinHandle<()>>,
    http: Serving,
    _lock: File,
}

struct Broker {
    /// Its URL for the edge, and for terminals.
    url: String,
    advertised: String,
    login: Login,
    /// Its process and its authority's certificate, if the edge runs it.
    own: Option<(Mosquitto, String)>,
}

impl Server {
    /// Opens the store, connects, and starts serving.
    pub fn start(options: &Options) -> Result<Self> {
        let data = &options.data;
        let of_the_service = alpine_files::service_credential("database");
        let of_the_service = of_the_service.as_deref().map(alpine_files::read_text).transpose()?;
        let database = options.database.clone().or(of_the_service.map(|url| url.trim().into()));
        let lock = lock(data, database.is_some())?;
        ensure!(
            options.retention.is_none_or(|retention| !retention.is_zero()),
            "--retention must be more than nothing"
        );
        let port = Port::bind(options.listen, options.tls())?;
        // Each terminal takes a file descriptor of the broker's, which may be embedded or a child.
        let _ = rlimit::increase_nofile_limit(1 << 20);

        let location =
            database.map_or_else(|| Location::Sqlite(data.join("edge.sqlite")), Location::Postgres);
        let store = Arc::new(Store::open(location)?);
        let share = if store.is_shared() && options.broker.is_some() { "$share/alpine/" } else { "" };
        let Broker { url, advertised, login, own } = Broker::prepare(options)?;
        let instance = Digest(rand::random()).short();
        let connection =
            |role| login.clone().options(&url, &format!("{EDGE_USER}.{instance}.{role}"), EDGE_USER);
        let for_reports = connection("reports")?;
        let for_control = connection("control")?;

        let root = options.root_key.as_deref().map(alpine_files::read_root_id).transpose()?;
        let (mosquitto, broker_authority) = own.unzip();
        let requires_keys = options.require_keys || mosquitto.is_some();
        let setup =
            Setup { data: data.clone(), broker: advertised.clone(), broker_authority, requires_keys, root };
        let fleet = Arc::new(Fleet::open(store, setup, &Act::now())?);
        mosquitto.iter().try_for_each(|mosquitto| mosquitto.keep_running(&fleet))?;
        let token = fleet.replica.exclusively(|| read_or_make_token(data))?;
        let edge = Arc::new(Edge::new(fleet, token, mosquitto));

        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(16).build()?;
        let senders = options.outlets.open(&edge.fleet, runtime.handle())?;
        let entered = runtime.enter();
        let filter = |topic: Topic| format!("{share}{}", topic.filter());
        let (to_ingest, reports) = mpsc::channel(REPORT_QUEUE);
        let report_filter = filter(Topic::Report);
        let report_link =
            Link::open_into(for_reports, vec![report_filter.clone()], DELIVERY, 1, to_ingest.clone());
        let control_filters = [Topic::Status, Topic::Request].map(filter).into();
        let (control, messages) = Link::open(for_control, control_filters, DELIVERY, (128, CONTROL_QUEUE));
        let links = Links { control, reports: Some(report_link), report_filter, to_ingest };
        let address = port.address;
        let own_url = port.url.clone();
        let http = port.serve(crate::internal::api::router(edge.clone()))?;
        drop(entered);

        let (stored, to_confirm) = mpsc::channel(64);
        let handle = runtime.handle().clone();
        let other_handle = runtime.handle().clone();
        let retention = options.retention;
        let mut threads = vec![
            spawn("ingest", &edge, move |edge| ingest::run(edge, &handle, reports, stored))?,
            spawn("downlink", &edge, move |edge| {
                downlink::run(edge, &other_handle, links, messages, to_confirm)
            })?,
            spawn("election", &edge, |edge| election::run(edge))?,
            spawn("upkeep", &edge, move |edge| upkeep::run(edge, retention))?,
            spawn("sums", &edge, |edge| sums::run(edge))?,
            spawn("feedback", &edge, |edge| crate::internal::feedback::run(edge))?,
        ];
        if edge.mosquitto.is_some() {
            threads.push(spawn("broker", &edge, |edge| upkeep::keep_the_broker(edge))?);
        }
        for sender in senders {
            threads.push(spawn(&sender.name.clone(), &edge, |edge| sender.run(edge))?);
        }

        // Replicas may share the folder, so each writes under a name of its own first.
        let own_file = data.join(format!("address.{instance}"));
        alpine_files::replace(&own_file, format!("{own_url}\n").as_bytes())?;
        std::fs::rename(own_file, data.join("address"))?;
        let scheme = if options.https.is_some() { "https" } else { "http" };
        tracing::info!(
            "serving {scheme}://{address}, with the broker {}; the API token is in {}",
            if edge.mosquitto.is_some() { advertised } else { without_user(&url)? },
            data.join("token").display()
        );
        Ok(Self { edge, address, runtime, threads, http, _lock: lock })
    }

    /// Whether a thread has died, so that the edge should stop and be restarted.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished) || self.http.has_failed()
    }

    /// Stores and confirms what has arrived, answers the requests under way, and stops.
    pub fn stop(self) -> Result<()> {
        self.edge.stop();
        let http = self.http.stop();
        let panicked = self.threads.into_iter().filter_map(|thread| thread.join().err()).count();
        self.runtime.block_on(async { drop(tokio::time::timeout(Duration::from_secs(5), http).await) });
        self.runtime.shutdown_timeout(Duration::from_secs(5));
        self.edge.mosquitto.iter().for_each(Mosquitto::stop);
        ensure!(panicked == 0, "a thread of the edge panicked");
        Ok(())
    }
}

impl Broker {
    fn prepare(options: &Options) -> Result<Self> {
        if let Some(address) = &options.mosquitto {
            let authority = Authority::open(&options.data)?;
            let mosquitto = Mosquitto::set_up(&options.data, address, &authority)?;
            return Ok(Self {
                url: format!("mqtt://{}", mosquitto.local),
                advertised: address.url(),
                login: Login { password: Some(mosquitto.password.clone()), ..Login::default() },
                own: Some((mosquitto, authority.certificate)),
            });
        }
        let url =
            options.broker.clone().map_or_else(|| broker::start(options.broker_listen, &options.data), Ok)?;
        let advertised = options.advertise.clone().map_or_else(|| without_user(&url), Ok)?;
        let login = options.credentials.clone().or_of_the_service("broker").read()?;
        Ok(Self { url, advertised, login, own: None })
    }
}

/// Replaces the certificate authority of an edge that does not run. Returns the new certificate's file.
pub fn new_authority(data: &Path) -> Result<PathBuf> {
    ensure!(data.join("token").exists(), "{} is not an edge's data folder", data.display());
    let _lock = lock(data, false).context("stop the edge first")?;
    Authority::replace(data)
}

/// A flag that SIGINT and SIGTERM raise.
pub fn interrupt_flag() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// Takes the data folder's lock, which replicas share.
fn lock(data: &Path, is_replica: bool) -> Result<File> {
    alpine_files::create_private_dir(data)?;
    let lock =
        File::create(data.join("lock")).with_context(|| format!("cannot write in {}", data.display()))?;
    let locked = if is_replica { lock.try_lock_shared() } else { lock.try_lock() };
    locked.map_err(|_| {
        anyhow!("another edge is using {}; replicas need --database and --broker", data.display())
    })?;
    Ok(lock)
}

fn spawn(
    name: &str,
    edge: &Arc<Edge>,
    job: impl FnOnce(&Arc<Edge>) + Send + 'static,
) -> Result<JoinHandle<()>> {
    let edge = edge.clone();
    Ok(thread::Builder::new().name(name.into()).spawn(move || job(&edge))?)
}

fn without_user(url: &str) -> Result<String> {
    let mut url =
        url::Url::parse(url).context("the broker must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")?;
    url.set_username("").ok();
    Ok(url.into())
}
