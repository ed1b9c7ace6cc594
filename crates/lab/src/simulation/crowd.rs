//! Simulated terminals on one connection to the broker.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use alpine_mqtt::{Event, Link, Unsent};
use alpine_protocol::{Name, topic::Topic};
use rumqttc::{MqttOptions, QoS};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{Simulated, terminal::Message};

/// As a host's.
const HEARTBEAT: Duration = Duration::from_secs(300);
/// How long to wait for room in the connection's queue.
const BUSY: Duration = Duration::from_millis(5);

pub(crate) struct Crowd {
    pub terminals: Vec<Simulated>,
    places: HashMap<Name, usize>,
    link: Link,
    events: mpsc::Receiver<Event>,
    waiting: VecDeque<(usize, Message)>,
    /// Whose heartbeat is next, and when. They are spread evenly, as those of a real fleet are.
    heartbeat: (usize, Instant),
}

impl Crowd {
    /// Connects, in the current runtime. There must be a terminal.
    pub(crate) fn connect(options: MqttOptions, terminals: Vec<Simulated>) -> Self {
        let filters =
            terminals.iter().flat_map(|terminal| Topic::DOWN.map(|topic| topic.of(terminal.name())));
        let queue = (8 * terminals.len()).min(256);
        let (link, events) = Link::open(options, filters.collect(), QoS::AtMostOnce, (queue, queue));
        Self {
            places: terminals
                .iter()
                .enumerate()
                .map(|(place, terminal)| (terminal.name().clone(), place))
                .collect(),
            heartbeat: (
                0,
                Instant::now() + (HEARTBEAT / terminals.len() as u32).mul_f64(1.0 + rand::random::<f64>()),
            ),
            terminals,
            link,
            events,
            waiting: VecDeque::new(),
        }
    }

    /// Queues a message from the terminal at `place`.
    pub(crate) fn send(&mut self, place: usize, message: Message) {
        self.waiting.push_back((place, message));
    }

    /// Sends what is queued, answers the edge, and keeps up the heartbeats.
    pub(crate) async fn serve_until(&mut self, end: Instant) {
        loop {
            self.flush();
            let now = Instant::now();
            if now >= end {
                return;
            }
            let pause = if self.waiting.is_empty() { HEARTBEAT } else { BUSY };
            tokio::select! {
                Some(event) = self.events.recv() => self.receive(event),
                () = sleep_until(self.heartbeat.1) => {
                    let (place, due) = self.heartbeat;
                    self.announce(place);
                    let count = self.terminals.len();
                    self.heartbeat = ((place + 1) % count, due + HEARTBEAT / count as u32);
                }
                () = sleep_until(end.min(now + pause)) => {}
            }
        }
    }

    /// Queues the status of the terminal at `place`.
    pub(crate) fn announce(&mut self, place: usize) {
        let status = self.terminals[place].announce();
        self.send(place, status);
    }

    fn receive(&mut self, event: Event) {
        match event {
            Event::Up => (0..self.terminals.len()).for_each(|place| self.announce(place)),
            Event::Down => {}
            Event::Message(message) => {
                let Some((name, topic)) = Topic::parse(&message.topic) else { return };
                let Some(&place) = self.places.get(&name) else { return };
                let answers = self.terminals[place].receive(topic, &message.payload);
                self.waiting.extend(answers.into_iter().map(|answer| (place, answer)));
            }
        }
    }

    fn flush(&mut self) {
        while let Some((place, (topic, payload))) = self.waiting.front() {
            let topic = topic.of(self.terminals[*place].name());
            if self.link.try_publish(topic, payload.clone(), QoS::AtLeastOnce) == Err(Unsent::Full) {
                return;
            }
            self.waiting.pop_front();
        }
    }
}
