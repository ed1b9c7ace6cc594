//! Debian's Mosquitto, on loopback.

use std::net::TcpStream;

use crate::{
    free_port,
    process::{Process, Scratch},
    tool, until,
};

/// A running Mosquitto.
pub struct Mosquitto {
    /// The port of its first listener.
    pub port: u16,
    /// Its process.
    pub process: Process,
}

impl Mosquitto {
    /// One that lets anyone do anything, with the shipped limits.
    pub fn open(scratch: &Scratch) -> Option<Self> {
        let port = free_port();
        let shipped = std::fs::read_to_string(crate::repo("deploy/mosquitto.conf")).unwrap();
        let limits = shipped.lines().filter(|line| {
            line.starts_with("max_") || line.starts_with("set_tcp_nodelay") || line.starts_with("log_type")
        });
        Self::with(
            scratch,
            port,
            &format!(
                "listener {port} 127.0.0.1\nallow_anonymous true\n{}\n",
                limits.collect::<Vec<_>>().join("\n")
            ),
        )
    }

    /// One with this configuration, which listens on `port`.
    pub fn with(scratch: &Scratch, port: u16, configuration: &str) -> Option<Self> {
        tool("mosquitto")?;
        // As root it would become the user `mosquitto`, who cannot read the scratch folder.
        scratch.write("mosquitto.conf", format!("user root\n{configuration}"));
        Some(Self { port, process: launch(scratch, port) })
    }

    /// Starts it again, with nothing in its memory.
    pub fn restart(&mut self, scratch: &Scratch) {
        self.process.kill();
        self.process = launch(scratch, self.port);
    }
}

fn launch(scratch: &Scratch, port: u16) -> Process {
    let process = scratch.start(&format!(
        "prlimit --nofile=$(ulimit -Hn) {} -c mosquitto.conf",
        tool("mosquitto").unwrap().display()
    ));
    until("Mosquitto listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    process
}
