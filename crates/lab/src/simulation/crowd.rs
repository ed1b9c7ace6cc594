//! Simulated terminals on one connection to the broker.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    time::Duration,
};

use alpine_mqtt::{Event, Link, Unsent};
use alpine_protocol::{
    Name,
    internal::{Heartbeat, Report},
    topic::Topic,
};
use rumqttc::{MqttOptions, QoS};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{Simulated, terminal::Message};

/// How often the reports that are kept are looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// How long to wait for room in the connection's queue.
const BUSY: Duration = Duration::from_millis(5);

pub(crate) struct Crowd {
    pub terminals: Vec<Simulated>,
    pub is_connected: bool,
    /// How many reports it has sent, copies included.
    pub reports_sent: u64,
    places: HashMap<Name, usize>,
    link: Link,
    events: mpsc::Receiver<Event>,
    waiting: VecDeque<(usize, Message)>,
    /// Whose heartbeat is next, and when. They are spread evenly, as those of a real fleet are.
    heartbeat: (usize, Instant),
    /// The terminals that keep reports, and when to look at them next.
    keeping: BTreeSet<usize>,
    review: Instant,
}

impl Crowd {
    /// Connects, in the current runtime. There must be a terminal.
    pub(crate) fn connect(options: MqttOptions, terminals: Vec<Simulated>) -> Self {
        let filters =
            terminals.iter().flat_map(|terminal| Topic::DOWN.map(|topic| topic.of(terminal.name())));
        let queue = (8 * terminals.len()).min(256);
        let (link, events) = Link::open(options, filters.collect(), QoS::AtMostOnce, (queue, queue));
        let gap = Heartbeat::default().period() / terminals.len() as u32;
        Self {
            is_connected: false,
            reports_sent: 0,
            places: terminals
                .iter()
                .enumerate()
                .map(|(place, terminal)| (terminal.name().clone(), place))
                .collect(),
            heartbeat: (0, Instant::now() + gap.mul_f64(1.0 + rand::random::<f64>())),
            keeping: BTreeSet::new(),
            review: Instant::now(),
            terminals,
            link,
            events,
            waiting: VecDeque::new(),
        }
    }

    /// Queues a message from the terminal at `place`.
    pub(crate) fn send(&mut self, place: usize, message: Message) {
        self.reports_sent += u64::from(message.0 == Topic::Report);
        self.waiting.push_back((place, message));
    }

    /// Has the terminal at `place` keep a report, and send it until it is confirmed.
    pub(crate) fn keep(&mut self, place: usize, report: &Report) {
        self.terminals[place].keep(report, Instant::now().into());
        self.keeping.insert(place);
        self.review = Instant::now();
    }

    /// Sends what is queued, answers the edge, and keeps up the heartbeats.
    pub(crate) async fn serve_until(&mut self, end: Instant) {
        loop {
            self.flush();
            let now = Instant::now();
            if now >= end {
                return;
            }
            let wake = if self.waiting.is_empty() { end } else { end.min(now + BUSY) };
            tokio::select! {
                Some(event) = self.events.recv() => self.receive(event),
                () = sleep_until(self.heartbeat.1) => {
                    let (place, due) = self.heartbeat;
                    self.announce(place);
                    let count = self.terminals.len();
                    let period = self.terminals[place].status.heartbeat.unwrap_or_default().period();
                    self.heartbeat = ((place + 1) % count, due + period / count as u32);
                }
                () = sleep_until(self.review), if self.is_connected && !self.keeping.is_empty() => self.send_what_is_due(),
                () = sleep_until(wake) => {}
            }
        }
    }

    /// Queues the status of the terminal at `place`.
    pub(crate) fn announce(&mut self, place: usize) {
        let status = self.terminals[place].announce();
        self.send(place, status);
    }

    fn send_what_is_due(&mut self) {
        let now = Instant::now();
        for place in std::mem::take(&mut self.keeping) {
            let Some(messages) = self.terminals[place].due(now.into()) else { continue };
            messages.into_iter().for_each(|message| self.send(place, message));
            self.keeping.insert(place);
        }
        self.review = now + REVIEW;
    }

    fn receive(&mut self, event: Event) {
        match event {
            Event::Up => {
                self.is_connected = true;
                self.waiting.extend(self.terminals.iter_mut().map(Simulated::greet).enumerate());
            }
            Event::Down => self.is_connected = false,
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
