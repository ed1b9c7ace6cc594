//! The network between a terminal and its broker: listened to, cut, and written to.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use alpine_diagnostics::Lock;
use alpine_mqtt::{Credentials, Event};
use rumqttc::{AsyncClient, PublishOptions, QoS};
use tokio::{runtime::Runtime, sync::mpsc};

/// A loopback relay that records every byte.
pub struct Tap {
    /// The URL to give a terminal.
    pub url: String,
    /// What the terminal sent, and what it received.
    bytes: Arc<[Mutex<Vec<u8>>; 2]>,
    down_limit: Arc<AtomicUsize>,
}

impl Tap {
    /// Relays up to 100 connections to the broker on `port`.
    pub fn new(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self {
            url: format!("mqtt://{}", listener.local_addr().unwrap()),
            bytes: Arc::default(),
            down_limit: Arc::new(usize::MAX.into()),
        };
        let bytes = tap.bytes.clone();
        let limit = tap.down_limit.clone();
        thread::spawn(move || {
            for terminal in listener.incoming().flatten().take(100) {
                let Ok(broker) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                for (direction, (from, to)) in
                    [(&terminal, &broker), (&broker, &terminal)].into_iter().enumerate()
                {
                    let mut from = from.try_clone().unwrap();
                    let mut to = to.try_clone().unwrap();
                    let bytes = bytes.clone();
                    let limit = limit.clone();
                    thread::spawn(move || {
                        let mut buffer = [0; 16 << 10];
                        while let Ok(count @ 1..) = from.read(&mut buffer) {
                            let mut recorded = bytes[direction].locked();
                            if direction == 0 || recorded.len() < limit.load(SeqCst) {
                                recorded.extend(&buffer[..count]);
                                drop(recorded);
                                let _ = to.write_all(&buffer[..count]);
                            }
                        }
                        let _ = to.shutdown(Shutdown::Both);
                    });
                }
            }
        });
        tap
    }

    /// Everything that the terminal sent.
    pub fn sent(&self) -> Vec<u8> {
        self.bytes[0].locked().clone()
    }

    /// How many bytes the terminal received.
    pub fn received(&self) -> usize {
        self.bytes[1].locked().len()
    }

    /// Lets nothing through to the terminal once it has received this much.
    pub fn stall_at(&self, bytes: usize) {
        self.down_limit.store(bytes, SeqCst);
    }
}

/// A client of the test's own broker.
pub struct Peer {
    client: AsyncClient,
    events: mpsc::Receiver<Event>,
    runtime: Runtime,
}

impl Peer {
    /// Connects with no name, and subscribes to `filter`.
    pub fn new(port: u16, filter: &str) -> Self {
        Self::login(&format!("mqtt://127.0.0.1:{port}"), &Credentials::default(), filter)
    }

    /// Connects as the user in `url`.
    pub fn login(url: &str, credentials: &Credentials, filter: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let options =
            alpine_mqtt::options(url, &format!("peer-{}", rand::random::<u32>()), "", credentials).unwrap();
        let (client, mut events) = runtime.block_on(async {
            alpine_mqtt::connect(options, vec![filter.into()], QoS::AtMostOnce, (64, 1 << 16))
        });
        crate::until("the peer is connected", || matches!(events.try_recv(), Ok(Event::Up)));
        Self { client, events, runtime }
    }

    /// Publishes, and waits for the broker's answer.
    pub fn publish(&self, topic: &str, payload: Vec<u8>) {
        self.runtime.block_on(async {
            drop(
                self.client
                    .publish_tracked(topic, payload, PublishOptions::at_least_once())
                    .await
                    .unwrap()
                    .wait_async()
                    .await,
            )
        });
    }

    /// Publishes without waiting.
    pub fn spray(&self, topic: &str, payload: Vec<u8>) {
        self.runtime.block_on(self.client.publish(topic, payload, PublishOptions::at_most_once())).unwrap();
    }

    /// The payload of the next message that has arrived, if any.
    pub fn poll(&mut self) -> Option<Vec<u8>> {
        self.poll_with_topic().map(|(_, payload)| payload)
    }

    /// The topic and the payload of the next message that has arrived, if any.
    pub fn poll_with_topic(&mut self) -> Option<(String, Vec<u8>)> {
        std::iter::from_fn(|| self.events.try_recv().ok()).find_map(|event| match event {
            Event::Message(message) => {
                Some((String::from_utf8_lossy(&message.topic).into(), message.payload.into()))
            }
            _ => None,
        })
    }
}
