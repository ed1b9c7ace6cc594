//! A link on loopback that can be slow, be cut, or swallow everything.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;

const MAX_CONNECTIONS: usize = 5000;

/// How a link carries bytes, in each direction.
#[derive(Clone, Copy)]
pub struct Line {
    /// Its rate.
    pub bits_per_second: f64,
    /// How long a byte is under way.
    pub delay: Duration,
}

/// A relay to a server's port.
pub struct Relay {
    /// The port to connect to instead.
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_cut: AtomicBool,
    swallows: AtomicBool,
    from_the_server: AtomicUsize,
    accepted: AtomicUsize,
    streams: Mutex<Vec<TcpStream>>,
}

impl Line {
    /// As fast as loopback.
    pub const FAST: Self = Self { bits_per_second: f64::INFINITY, delay: Duration::ZERO };
}

impl Relay {
    /// Relays to `port`.
    pub fn new(port: u16, line: Line) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take(MAX_CONNECTIONS) {
                let mut streams = state.streams.locked();
                let server =
                    TcpStream::connect(("127.0.0.1", port)).ok().filter(|_| !state.is_cut.load(SeqCst));
                let Some(server) = server else { continue };
                state.accepted.fetch_add(1, SeqCst);
                carry(&client, &server, line, state.clone(), false);
                carry(&server, &client, line, state.clone(), true);
                streams.retain(|stream| stream.peer_addr().is_ok());
                streams.extend([client, server]);
            }
        });
        relay
    }

    /// Ends every connection and refuses new ones, or takes them again.
    pub fn set_cut(&self, is_cut: bool) {
        self.state.is_cut.store(is_cut, SeqCst);
        if is_cut {
            self.state.streams.locked().drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
        }
    }

    /// Passes nothing on, not even the end of a connection, as a frozen machine or a lost route does.
    pub fn set_swallowing(&self, swallows: bool) {
        self.state.swallows.store(swallows, SeqCst);
    }

    /// How many bytes the server has sent.
    pub fn sent_by_the_server(&self) -> usize {
        self.state.from_the_server.load(SeqCst)
    }

    /// How many connections were made.
    pub fn connections(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }
}

fn carry(from: &TcpStream, to: &TcpStream, line: Line, state: Arc<State>, is_from_the_server: bool) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    to.set_nodelay(true).unwrap();
    let (queue, queued) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = [0; 1400];
        let mut busy_until = Instant::now();
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            state.from_the_server.fetch_add(if is_from_the_server { count } else { 0 }, SeqCst);
            busy_until = busy_until.max(Instant::now())
                + Duration::from_secs_f64(8.0 * count as f64 / line.bits_per_second);
            if !state.swallows.load(SeqCst) {
                let _ = queue.send((busy_until + line.delay, buffer[..count].into()));
            }
            if count == 0 {
                return;
            }
        }
    });
    thread::spawn(move || {
        for (due, bytes) in queued {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if bytes.is_empty() || to.write_all(&bytes).is_err() {
                let _ = to.shutdown(Shutdown::Both);
            }
        }
    });
}
