//! Serves a router, with or without TLS.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    pin::pin,
    time::Duration,
};

use anyhow::{Context, Result};
use axum::{Router, extract::ConnectInfo, serve::Listener};
use hyper::{
    Request,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::watch,
    task::JoinHandle,
    time::timeout,
};
use tower_http::timeout::TimeoutBody;

use crate::{Authority, acceptor::Acceptor};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may be idle, a request's head may take, and its body may stall.
const PATIENCE: Duration = Duration::from_secs(30);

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
    tls: Option<Acceptor>,
}

pub struct Serving {
    /// Dropped to stop.
    stop: watch::Sender<()>,
    task: JoinHandle<io::Result<()>>,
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
        let tls = Some(Acceptor::new([chain, key])?);
        let url = if is_by_loopback { format!("https://{local}") } else { format!("https://{host}:{port}") };
        Ok(Self { address, url, listener, tls })
    }

    /// Serves in a task of the current runtime's.
    pub fn serve(self, router: Router) -> Result<Serving> {
        let (mut listener, mut tls) = (TcpListener::from_std(self.listener)?, self.tls);
        let (stop, mut stopped) = watch::channel(());
        let task = tokio::spawn(async move {
            // Each connection holds a receiver, which tells it to end, and shows that it has not.
            let (open, _) = watch::channel(());
            loop {
                let (stream, peer) = tokio::select! {
                    connection = Listener::accept(&mut listener) => connection,
                    _ = stopped.changed() => break,
                };
                let (router, ending) = (router.clone(), open.subscribe());
                let Some(acceptor) = tls.as_mut().map(Acceptor::current) else {
                    tokio::spawn(converse(stream, peer, router, ending));
                    continue;
                };
                tokio::spawn(async move {
                    if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await {
                        converse(stream, peer, router, ending).await;
                    }
                });
            }
            drop(listener);
            open.send_replace(());
            open.closed().await;
            Ok(())
        });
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

/// Answers one connection's requests, until it is idle for too long or the port is `ending`.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    router: Router,
    mut ending: watch::Receiver<()>,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        router.call(request.map(|body| TimeoutBody::new(PATIENCE, body)))
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        _ = &mut connection => return,
        _ = ending.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
