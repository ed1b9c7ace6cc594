//! A meter's bytes, from a serial port or from a bridge on the network. The input outlasts both.

use std::{
    fmt,
    io::{self, ErrorKind, Read},
    net::{TcpStream, ToSocketAddrs},
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_readings::Lines;
use anyhow::{Context, Result};

use super::serial::Serial;
use crate::internal::config::Framing;

const RETRY: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A bridge that restarts does not say so. After this long a silence it is called again.
const SILENCE: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(crate) enum Port {
    Serial(PathBuf, Option<Framing>),
    /// `HOST:PORT`.
    Bridge(String),
}

/// Opens its port again whenever it is lost.
struct Listener {
    port: Port,
    open: Option<Box<dyn Read + Send>>,
    warnings: Throttle,
}

/// Ends at a given time.
struct Glimpse(Box<dyn Read + Send>, Instant);

impl Port {
    /// Its lines, without end. A serial port must be there at first; a bridge is waited for.
    pub(super) fn listen(self) -> Result<Lines> {
        let open = matches!(self, Self::Serial(..)).then(|| self.open(SILENCE)).transpose()?;
        let warnings = Throttle::new(5.0, 1.0 / 600.0);
        Ok(Lines::of_port(Box::new(Listener { port: self, open, warnings })))
    }

    /// The lines that come within `time`.
    pub(crate) fn glimpse(&self, time: Duration) -> Result<Lines> {
        Ok(Lines::of_port(Box::new(Glimpse(self.open(time)?, Instant::now() + time))))
    }

    fn open(&self, patience: Duration) -> Result<Box<dyn Read + Send>> {
        let opened: io::Result<Box<dyn Read + Send>> = match self {
            Self::Serial(path, framing) => {
                Serial::open(path, *framing, patience).map(|port| Box::new(port) as _)
            }
            Self::Bridge(address) => connect(address, patience).map(|stream| Box::new(stream) as _),
        };
        let is_forbidden = opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
        let hint = if is_forbidden { ", for which a user must be in the group `dialout`" } else { "" };
        opened.with_context(|| format!("cannot open {self}{hint}"))
    }
}

fn connect(address: &str, patience: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(ErrorKind::NotFound.into());
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_: io::Error| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    let stream = outcome?;
    stream.set_read_timeout(Some(patience))?;
    Ok(stream)
}

impl Listener {
    fn reopen(&mut self) -> Box<dyn Read + Send> {
        let mut is_said = false;
        loop {
            match self.port.open(SILENCE) {
                Ok(open) => return open,
                Err(error) if !std::mem::replace(&mut is_said, true) && self.warnings.admit() => {
                    tracing::warn!("{error:#}; it is tried again until it is back");
                }
                Err(_) => {}
            }
            thread::sleep(RETRY);
        }
    }
}

impl Read for Listener {
    /// Fails with [`ErrorKind::ConnectionReset`] once for each loss, so that no frame is joined across it.
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let mut open = self.open.take().unwrap_or_else(|| self.reopen());
        let is_serial = matches!(self.port, Port::Serial(..));
        let cause = loop {
            match open.read(bytes) {
                Ok(0) => break "it has hung up".into(),
                Ok(count) => {
                    self.open = Some(open);
                    return Ok(count);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::TimedOut && is_serial => {}
                Err(error) => break error.to_string(),
            }
        };
        // The kernel gives an adapter its old name only if that is no longer open.
        drop(open);
        if self.warnings.admit() {
            tracing::warn!("{} is lost ({cause}), and is opened again", self.port);
        }
        thread::sleep(RETRY);
        Err(ErrorKind::ConnectionReset.into())
    }
}

impl Read for Glimpse {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        Ok(if Instant::now() < self.1 { self.0.read(bytes).unwrap_or(0) } else { 0 })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path, _) => path.display().fmt(f),
            Self::Bridge(address) => write!(f, "tcp://{address}"),
        }
    }
}
