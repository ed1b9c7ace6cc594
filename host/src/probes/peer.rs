//! Round-trip time and jitter to the one peer that the owner named.
//!
//! It times a TCP handshake, which unlike ICMP needs no privilege. A refusal is a round trip too.

use std::{
    io::ErrorKind,
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    time::{Duration, Instant},
};

/// A probe that gets no answer counts as this long.
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Peer {
    name: String,
    address: Option<SocketAddr>,
    last_ms: Option<f64>,
    jitter_ms: f64,
}

impl Peer {
    pub(super) fn new(name: String) -> Self {
        Self { name, address: None, last_ms: None, jitter_ms: 0.0 }
    }

    /// The round-trip time and its jitter in milliseconds; `None` while the name does not resolve.
    pub(super) fn sample(&mut self) -> Option<(f64, f64)> {
        let address = self.address.or_else(|| self.name.to_socket_addrs().ok()?.next())?;
        let started = Instant::now();
        let answered = TcpStream::connect_timeout(&address, TIMEOUT)
            .err()
            .is_none_or(|e| e.kind() == ErrorKind::ConnectionRefused);
        let ms = if answered { started.elapsed() } else { TIMEOUT }.as_secs_f64() * 1000.0;
        self.address = answered.then_some(address);
        if let Some(last) = self.last_ms.replace(ms) {
            // RFC 3550's estimator.
            self.jitter_ms += ((ms - last).abs() - self.jitter_ms) / 16.0;
        }
        Some((ms, self.jitter_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_and_a_closed_port_both_answer() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut peer = Peer::new(listener.local_addr().unwrap().to_string());
        let (open, _) = peer.sample().unwrap();
        drop(listener);
        let (closed, jitter) = peer.sample().unwrap();
        assert!(peer.address.is_some());
        assert_eq!(jitter, (closed - open).abs() / 16.0);
    }
}
