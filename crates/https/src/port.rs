//! Serves a router, with or without TLS.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use alpine_diagnostics::certificates;
use anyhow::{Context, Result};
use axum::{
    Router,
    serve::{Listener, ListenerExt},
};
use rustls::ServerConfig;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::{JoinHandle, JoinSet},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::{Authority, provider, read_identity};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 1024;

/// How a port speaks TLS.
pub struct Tls<'a> {
    /// The name that clients know this machine by.
    pub host: &'a str,
    /// A certificate and its key. Without them or the service's, the authority in `data` issues one.
    pub files: Option<(PathBuf, PathBuf)>,
    pub data: &'a Path,
}

/// A port that is bound, and not yet served.
pub struct Port {
    pub address: SocketAddr,
    /// Where a client on this machine finds it.
    pub url: String,
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
}

pub struct Serving {
    /// Dropped to stop.
    stop: watch::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

/// Shakes hands with several clients at once, so that a slow one holds up no other.
struct TlsListener {
    listener: TcpListener,
    acceptor: TlsAcceptor,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Port {
    pub fn bind(listen: SocketAddr, tls: Option<Tls<'_>>) -> Result<Self> {
        let listener =
            std::net::TcpListener::bind(listen).with_context(|| format!("cannot listen on {listen}"))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let port = address.port();
        let local =
            if address.ip().is_unspecified() { SocketAddr::from(([127, 0, 0, 1], port)) } else { address };
        let Some(Tls { host, files, data }) = tls else {
            return Ok(Self { address, url: format!("http://{local}"), listener, tls: None });
        };
        let of_the_service = || {
            alpine_files::service_credential("https-cert").zip(alpine_files::service_credential("https-key"))
        };
        let given = files.or_else(of_the_service);
        // Only the server's own certificate is known to be good for loopback.
        let is_by_loopback = given.is_none() && local.ip().is_loopback();
        let [chain, key] = match given {
            Some(files) => files.into(),
            None => Authority::open(data)?.issue("api", host)?,
        };
        let (chain, key) = read_identity(&chain, &key)?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .map_err(|error| certificates::explained(error.into()))
            .context("the certificate for --https cannot be used")?;
        let url = if is_by_loopback { format!("https://{local}") } else { format!("https://{host}:{port}") };
        Ok(Self { address, url, listener, tls: Some(Arc::new(config).into()) })
    }

    /// Serves in a task of the current runtime's.
    pub fn serve(self, router: Router) -> Result<Serving> {
        let listener = TcpListener::from_std(self.listener)?;
        let service = router.into_make_service_with_connect_info::<SocketAddr>();
        let (stop, mut stopped) = watch::channel(());
        let shutdown = async move { drop(stopped.changed().await) };
        let task = match self.tls {
            None => {
                tokio::spawn(axum::serve(listener, service).with_graceful_shutdown(shutdown).into_future())
            }
            Some(acceptor) => {
                // axum gives the peer's address only for its own listeners, such as this wrapper.
                let listener = TlsListener { listener, acceptor, handshakes: JoinSet::new() }.tap_io(|_| {});
                tokio::spawn(axum::serve(listener, service).with_graceful_shutdown(shutdown).into_future())
            }
        };
        Ok(Serving { stop, task })
    }
}

impl Serving {
    pub fn has_failed(&self) -> bool {
        self.task.is_finished()
    }

    /// Takes no more requests. The task ends once those under way are answered.
    pub fn stop(self) -> JoinHandle<io::Result<()>> {
        drop(self.stop);
        self.task
    }
}

impl Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        loop {
            tokio::select! {
                (stream, peer) = Listener::accept(&mut self.listener), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let handshake = timeout(HANDSHAKE_TIMEOUT, self.acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = ended {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<Self::Addr> {
        self.listener.local_addr()
    }
}
