//! The embedded broker. It has no access control, so it listens on loopback only.

use std::{
    collections::HashMap,
    net::{SocketAddr, TcpListener},
    path::Path,
    thread,
};

use anyhow::{Context, Result, ensure};
use rumqttd::{Broker, Config, ConnectionSettings, RouterConfig, ServerSettings};

/// Starts the broker, which lasts as long as the process. Returns its URL.
pub(super) fn start(asked: Option<SocketAddr>, data: &Path) -> Result<String> {
    // Enrolled terminals have the address in their tokens, so it must not change between starts.
    let record = data.join("broker-address");
    let probe = match asked.or_else(|| alpine_files::read_text(&record).ok()?.trim().parse().ok()) {
        Some(address) => {
            ensure!(
                address.ip().is_loopback(),
                "the embedded broker has no access control, so it stays on loopback; use --broker"
            );
            TcpListener::bind(address).with_context(|| {
                format!("the embedded broker cannot listen on {address}; see --broker-listen")
            })?
        }
        None => TcpListener::bind("127.0.0.1:1883").or_else(|_| TcpListener::bind("127.0.0.1:0"))?,
    };
    let listen = probe.local_addr()?;
    alpine_files::replace(&record, format!("{listen}\n").as_bytes())?;

    let connections = ConnectionSettings {
        connection_timeout_ms: 10_000,
        max_payload_size: 192 << 10,
        max_inflight_count: 1024,
        auth: None,
        external_auth: None,
        dynamic_filters: false,
    };
    let router = RouterConfig {
        max_connections: 20_000,
        max_outgoing_packet_count: 200,
        max_segment_size: 256 << 10,
        max_segment_count: 4,
        ..Default::default()
    };
    let server =
        ServerSettings { name: "broker".into(), listen, tls: None, next_connection_delay_ms: 0, connections };
    let mut broker = Broker::new(Config {
        router,
        v5: Some(HashMap::from([("broker".into(), server)])),
        ..Default::default()
    });
    drop(probe);
    thread::Builder::new().name("broker".into()).spawn(move || {
        if let Err(error) = broker.start() {
            tracing::error!("the embedded broker stopped: {error}");
        }
    })?;
    for _ in 0..200 {
        if std::net::TcpStream::connect(listen).is_ok() {
            return Ok(format!("mqtt://{listen}"));
        }
        thread::sleep(std::time::Duration::from_millis(10));
    }
    anyhow::bail!("the embedded broker did not come up on {listen}")
}
