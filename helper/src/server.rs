//! A running helper.

use std::{
    fs::File,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use alpine_https::{Port, Serving, Tls};
use alpine_privacy::unix_time;
use alpine_protocol::PublicKey;
use anyhow::{Result, ensure};
use tokio::{
    runtime::Runtime,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

use crate::{api, folder::Folder, helper::Helper, metrics::Metrics};

const YEAR: Duration = Duration::from_secs(366 * 86_400);
const MAX_OFFERS: u32 = 1000;
const UPKEEP: Duration = Duration::from_secs(3600);

/// How to run a helper.
#[derive(clap::Args)]
pub struct Options {
    /// Where to serve edges
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8090")]
    pub listen: SocketAddr,
    /// The folder for the database, the key and the token
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// Serve over TLS, to edges that know this machine by this name
    #[arg(long, value_name = "HOST")]
    pub https: Option<String>,
    /// Its certificate, as PEM [default: one from the helper's own authority]
    #[arg(long, value_name = "FILE", requires_all = ["https", "https_key"])]
    pub https_cert: Option<PathBuf>,
    /// That certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "https_cert")]
    pub https_key: Option<PathBuf>,
    /// How long terminals may report under an offer [default: 366d]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub offer_lifetime: Option<Duration>,
    /// The most offers that have a key at once; a task takes one or two for each field
    #[arg(long, value_name = "N", default_value_t = MAX_OFFERS)]
    pub max_offers: u32,
}

pub struct Server {
    /// Where a client on this machine finds it.
    pub url: String,
    pub key: PublicKey,
    pub token: String,
    http: Serving,
    runtime: Runtime,
    _lock: File,
}

impl Options {
    /// A helper on a free loopback port.
    pub fn local(data: PathBuf) -> Self {
        let listen = SocketAddr::from(([127, 0, 0, 1], 0));
        Self {
            listen,
            data,
            https: None,
            https_cert: None,
            https_key: None,
            offer_lifetime: None,
            max_offers: MAX_OFFERS,
        }
    }
}

impl Server {
    pub fn start(options: &Options) -> Result<Self> {
        let Options { listen, data, max_offers, .. } = options;
        let lifetime = options.offer_lifetime.unwrap_or(YEAR).as_secs();
        ensure!(
            (1..=10 * YEAR.as_secs()).contains(&lifetime),
            "--offer-lifetime must be from a second to ten years"
        );
        let folder = Folder::open_or_make(data)?;
        let lock = folder.lock()?;
        let token = alpine_https::read_or_make_token(data)?;
        let files = options.https_cert.clone().zip(options.https_key.clone());
        let port = Port::bind(*listen, options.https.as_ref().map(|host| Tls { host, files, data }))?;
        if options.https.is_none() && !listen.ip().is_loopback() {
            tracing::warn!(
                "without --https or a proxy that speaks TLS, the token crosses the network in the clear"
            );
        }
        let (url, key) = (port.url.clone(), folder.key.public());
        let store = Mutex::new(folder.store);
        let helper = Arc::new(Helper {
            store,
            key: folder.key,
            metrics: Metrics::default(),
            lifetime,
            max_offers: *max_offers,
        });

        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(8).build()?;
        runtime.spawn(destroy_keys_in_time(helper.clone()));
        let http = runtime.block_on(async { port.serve(api::router(helper, token.clone())) })?;
        alpine_files::replace(&data.join("address"), format!("{url}\n").as_bytes())?;
        tracing::info!("serving {url}; the token that admits an edge is in {}", data.join("token").display());
        Ok(Self { url, key, token, http, runtime, _lock: lock })
    }

    /// Serves until SIGINT or SIGTERM.
    pub fn run(self) -> Result<()> {
        let ended = self.runtime.block_on(async {
            let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
            loop {
                tokio::select! {
                    _ = interrupt.recv() => return Ok(()),
                    _ = terminate.recv() => return Ok(()),
                    () = sleep(Duration::from_secs(1)) => ensure!(!self.http.has_failed(), "the helper stopped unasked"),
                }
            }
        });
        self.stop();
        ended
    }

    /// Answers the requests under way, and stops.
    pub fn stop(self) {
        let patience = Duration::from_secs(5);
        let http = self.http.stop();
        self.runtime.block_on(async { drop(timeout(patience, http).await) });
        self.runtime.shutdown_timeout(patience);
    }
}

/// Goes by the earlier of two looks at the clock, an hour apart, so that a clock that leaps destroys nothing.
async fn destroy_keys_in_time(helper: Arc<Helper>) {
    loop {
        let (helper, earlier) = (helper.clone(), unix_time());
        sleep(UPKEEP).await;
        let destroyed =
            tokio::task::spawn_blocking(move || helper.destroy_keys(earlier.min(unix_time()))).await;
        if let Ok(Err(error)) = destroyed {
            tracing::error!("expired keys cannot be destroyed: {error:#}");
        }
    }
}
