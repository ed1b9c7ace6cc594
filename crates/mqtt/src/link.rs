//! A connection that keeps itself up, keeps to the broker's limits, and knows what is wrong with it.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use rand::Rng;
use rumqttc::{
    AsyncClient, ConnAck, ConnectReturnCode, ConnectionError, EventLoop, Incoming, LastWill, MqttOptions,
    PublishOptions, PublishResult, QoS, SubAck, SubscribeFilterInput,
};
use tokio::{
    sync::mpsc,
    task::{AbortHandle, JoinSet},
};

use crate::{
    event::Event,
    older,
    trouble::{NOT_MQTT_5, Trouble},
    version,
};

const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(15));
/// A connection that ends sooner than this has not worked, so the next try waits longer.
const SHORT_LIFE: Duration = Duration::from_secs(2);
/// How long a refused message counts as trouble. Terminals resend more often than this.
const REFUSAL_LASTS: Duration = Duration::from_secs(200);
/// A PUBLISH's bytes besides its topic and its payload, at the most.
const PUBLISH_OVERHEAD: usize = 13;

/// A handle on a connection.
#[derive(Clone)]
pub struct Link {
    client: AsyncClient,
    state: Arc<Mutex<State>>,
}

/// Why a message was not queued.
#[derive(Debug, PartialEq, Eq)]
pub enum Unsent {
    /// The queue has no room now.
    Full,
    /// The broker would hang up on a packet of that size. [`Link::trouble`] says so.
    TooLarge,
}

struct State {
    filters: Vec<String>,
    qos: QoS,
    /// From the last CONNACK. The client itself keeps to its receive maximum and its keep-alive.
    max_packet_bytes: usize,
    max_qos: QoS,
    can_retain: bool,
    /// Whether MQTT 3.1.1 will do, since nothing is published.
    only_listens: bool,
    /// Why it is not up.
    down: Option<Trouble>,
    refused: Option<(Instant, Trouble)>,
    /// How many connections in a row had a short life.
    short_lives: u32,
    warnings: Throttle,
    task: Option<AbortHandle>,
}

/// The task that polls the connection.
struct Keeper {
    link: Link,
    /// When the broker accepted the current connection.
    accepted: Option<Instant>,
    retry: Duration,
    /// Whether the broker speaks only MQTT 3.1.1, if it was asked since the last connection.
    is_too_old: Option<bool>,
    subscribing: JoinSet<()>,
}

/// Like [`Link::open`], for a caller that uses the client directly.
pub fn connect(
    options: MqttOptions,
    filters: Vec<String>,
    qos: QoS,
    queues: (usize, usize),
) -> (AsyncClient, mpsc::Receiver<Event>) {
    let (link, events) = Link::open(options, filters, qos, queues);
    (link.client, events)
}

impl Link {
    /// Connects in a task of its own, which ends when the receiver is dropped. `queues` bounds the
    /// messages that wait to be sent, and to be received.
    pub fn open(
        options: MqttOptions,
        filters: Vec<String>,
        qos: QoS,
        queues: (usize, usize),
    ) -> (Self, mpsc::Receiver<Event>) {
        let (events, received) = mpsc::channel(queues.1);
        (Self::open_into(options, filters, qos, queues.0, events), received)
    }

    /// Only listens, by MQTT 3.1.1 if the broker speaks no other. `queue` bounds the messages that wait.
    #[doc(hidden)]
    pub fn listen(options: MqttOptions, filter: String, queue: usize) -> mpsc::Receiver<Event> {
        Self::open(options, vec![filter], QoS::AtMostOnce, (0, queue)).1
    }

    /// Like [`Self::open`], for a queue of events that the caller has made.
    pub fn open_into(
        options: MqttOptions,
        filters: Vec<String>,
        qos: QoS,
        outgoing: usize,
        events: mpsc::Sender<Event>,
    ) -> Self {
        let (client, connection) = AsyncClient::builder(options).capacity(outgoing.max(1)).build();
        let state = State {
            filters,
            qos,
            max_packet_bytes: usize::MAX,
            max_qos: QoS::AtLeastOnce,
            can_retain: true,
            only_listens: outgoing == 0,
            down: Some(Trouble::outage("the broker has not answered yet")),
            refused: None,
            short_lives: 0,
            warnings: Throttle::new(3.0, 1.0 / 60.0),
            task: None,
        };
        let link = Self { client, state: Arc::new(Mutex::new(state)) };
        let keeper = Keeper {
            link: link.clone(),
            accepted: None,
            retry: Duration::ZERO,
            is_too_old: None,
            subscribing: JoinSet::new(),
        };
        let task = tokio::spawn(keeper.run(connection, events));
        link.state.locked().task = Some(task.abort_handle());
        link
    }

    /// Why the connection is down, or else what the broker has refused lately.
    pub fn trouble(&self) -> Option<Trouble> {
        let state = self.state.locked();
        let refused = state.refused.as_ref().filter(|(at, _)| at.elapsed() < REFUSAL_LASTS);
        state.down.as_ref().or(refused.map(|(_, trouble)| trouble)).cloned()
    }

    /// Whether each connection ends at once, as it does when two clients have one id.
    pub fn is_flapping(&self) -> bool {
        self.state.locked().short_lives >= 2
    }

    /// The largest payload that the broker takes on `topic`.
    pub fn room(&self, topic: &str) -> usize {
        self.state.locked().max_packet_bytes.saturating_sub(PUBLISH_OVERHEAD + topic.len())
    }

    /// Queues a message if there is room now, at `qos` or the highest that the broker takes.
    pub fn try_publish(&self, topic: String, payload: Vec<u8>, qos: QoS) -> Result<(), Unsent> {
        let options = self.fit(&topic, &payload, qos)?;
        self.client.try_publish(topic, payload, options).map_err(|_| Unsent::Full)
    }

    /// Like [`Self::try_publish`], but waits for room.
    pub async fn publish(&self, topic: String, payload: Vec<u8>, qos: QoS) -> Result<(), Unsent> {
        let options = self.fit(&topic, &payload, qos)?;
        self.client.publish(topic, payload, options).await.map_err(|_| Unsent::Full)
    }

    /// Publishes, and waits for the broker's verdict.
    pub async fn deliver(&self, topic: String, payload: Vec<u8>) -> Result<(), Trouble> {
        self.deliver_as(topic, payload, false).await
    }

    /// Like [`Self::deliver`]. A broker that can keeps the message for later subscribers.
    pub async fn retain(&self, topic: String, payload: Vec<u8>) -> Result<(), Trouble> {
        let can_retain = self.state.locked().can_retain;
        self.deliver_as(topic, payload, can_retain).await
    }

    async fn deliver_as(&self, topic: String, payload: Vec<u8>, retain: bool) -> Result<(), Trouble> {
        let lost = || self.trouble().unwrap_or_else(|| Trouble::outage("the connection has ended"));
        let options = self.fit(&topic, &payload, QoS::AtLeastOnce).map_err(|_| lost())?.retain(retain);
        let notice = self.client.publish_tracked(topic, payload, options).await.map_err(|_| lost())?;
        match notice.wait_async().await.map_err(|_| lost())? {
            PublishResult::Qos1(answer) => Trouble::of_publication(answer.reason).map_or(Ok(()), Err),
            _ => Ok(()),
        }
    }

    /// Subscribes to one more filter, now and after each reconnection.
    pub async fn also_subscribe(&self, filter: String) {
        self.state.locked().filters.push(filter);
        self.clone().subscribe().await;
    }

    /// Ends the connection for good, once what is queued has gone.
    pub async fn close(&self) {
        let _ = self.client.disconnect().await;
    }

    /// Ends the connection for good, at once.
    pub fn abandon(&self) {
        self.state.locked().task.iter().for_each(AbortHandle::abort);
    }

    fn fit(&self, topic: &str, payload: &[u8], qos: QoS) -> Result<PublishOptions, Unsent> {
        let room = self.room(topic);
        let mut state = self.state.locked();
        if payload.len() > room {
            state.refuse(Trouble::refusal(format!(
                "a message of {} bytes on {topic} is not sent, because the broker takes at most {room}",
                payload.len()
            )));
            return Err(Unsent::TooLarge);
        }
        Ok(PublishOptions::new(if qos < state.max_qos { qos } else { state.max_qos }))
    }

    async fn subscribe(self) {
        let filters: Vec<_> = {
            let state = self.state.locked();
            state.filters.iter().map(|filter| SubscribeFilterInput::new(filter.clone(), state.qos)).collect()
        };
        let _ = self.client.subscribe_many(filters).await;
    }
}

impl State {
    fn refuse(&mut self, trouble: Trouble) {
        if self.warnings.admit() {
            tracing::error!("{}", trouble.cause);
        }
        self.refused = Some((Instant::now(), trouble));
    }
}

impl Keeper {
    async fn run(mut self, mut connection: EventLoop, events: mpsc::Sender<Event>) {
        loop {
            let (event, pause) = match connection.poll().await {
                Ok(rumqttc::Event::Incoming(packet)) => (self.receive(packet), None),
                Ok(_) => continue,
                Err(ConnectionError::RequestsDone) => return,
                Err(ConnectionError::ConnectionRefused(ConnectReturnCode::RetainNotSupported))
                    if let Some(will) = connection.options.last_will().filter(|will| will.retain) =>
                {
                    connection.options.set_last_will(LastWill { retain: false, ..will });
                    continue;
                }
                Err(error) => {
                    let trouble = self.diagnose(&error, &connection.options, &events).await;
                    (Some(Event::Down), Some(self.fail(trouble)))
                }
            };
            if let Some(event) = event
                && events.send(event).await.is_err()
            {
                return;
            }
            if let Some(pause) = pause {
                tokio::select! {
                    () = tokio::time::sleep(pause) => {}
                    () = events.closed() => return,
                }
            }
        }
    }

    fn receive(&mut self, packet: Incoming) -> Option<Event> {
        match packet {
            Incoming::Publish(message) => return Some(Event::Message(message)),
            Incoming::SubAck(answer) => return Some(self.subscribed(&answer)),
            Incoming::ConnAck(answer) => self.connected(&answer),
            Incoming::PubAck(answer) => {
                if let Some(trouble) = Trouble::of_publication(answer.reason) {
                    self.link.state.locked().refuse(trouble);
                }
            }
            _ => {}
        }
        None
    }

    fn connected(&mut self, answer: &ConnAck) {
        let limits = answer.properties.as_ref();
        let mut state = self.link.state.locked();
        state.max_packet_bytes =
            limits.and_then(|limits| limits.max_packet_size).map_or(usize::MAX, |bytes| bytes as usize);
        let takes_only_qos_0 = limits.is_some_and(|limits| limits.max_qos == Some(0));
        state.max_qos = if takes_only_qos_0 { QoS::AtMostOnce } else { QoS::AtLeastOnce };
        state.can_retain = limits.is_none_or(|limits| limits.retain_available != Some(0));
        state.refused = None;
        drop(state);
        self.accepted = Some(Instant::now());
        self.is_too_old = None;
        self.subscribe_after(Duration::ZERO);
    }

    fn subscribed(&mut self, answer: &SubAck) -> Event {
        let mut state = self.link.state.locked();
        let mut answers = state.filters.iter().zip(&answer.return_codes);
        state.down = answers.find_map(|(filter, &code)| Trouble::of_subscription(filter, code));
        let Some(trouble) = state.down.clone() else { return Event::Up };
        if state.warnings.admit() {
            tracing::error!("{}", trouble.cause);
        }
        drop(state);
        // The ACL may be mended meanwhile.
        self.subscribe_after(RETRY.1);
        Event::Down
    }

    /// In a task of its own: awaiting a full queue here would stop the polling that empties it.
    fn subscribe_after(&mut self, pause: Duration) {
        let link = self.link.clone();
        self.subscribing = JoinSet::new();
        self.subscribing.spawn(async move {
            tokio::time::sleep(pause).await;
            link.subscribe().await;
        });
    }

    /// Finds why a connection ended. If that may be its version, a link that only listens has one by the older first.
    async fn diagnose(
        &mut self,
        error: &ConnectionError,
        options: &MqttOptions,
        events: &mpsc::Sender<Event>,
    ) -> Trouble {
        let hung_up = self.accepted.is_none() && matches!(error, ConnectionError::MqttState(_));
        let is_refused = matches!(
            error,
            ConnectionError::ConnectionRefused(
                ConnectReturnCode::RefusedProtocolVersion | ConnectReturnCode::UnsupportedProtocolVersion
            )
        );
        let filters = Some(self.link.state.locked())
            .filter(|state| state.only_listens)
            .map(|state| state.filters.clone());
        if let Some(filters) = filters.filter(|_| hung_up || is_refused)
            && let Some(trouble) = older::listen(options, &filters, events).await
        {
            return trouble;
        }
        if hung_up && self.is_too_old.is_none() {
            self.is_too_old = Some(version::is_too_old(options).await);
        }
        match error {
            ConnectionError::MqttState(_) if self.is_too_old == Some(true) => Trouble::refusal(NOT_MQTT_5),
            _ => Trouble::of_connection(error, self.accepted.is_some()),
        }
    }

    /// Notes why the connection ended, and returns how long to wait before the next.
    fn fail(&mut self, mut trouble: Trouble) -> Duration {
        let life = self.accepted.take().map(|at| at.elapsed());
        let mut state = self.link.state.locked();
        match life {
            Some(life) if life < SHORT_LIFE => state.short_lives += 1,
            Some(_) => {
                state.short_lives = 0;
                self.retry = Duration::ZERO;
            }
            None => {}
        }
        if life.is_some() && state.short_lives >= 2 && !trouble.is_refusal {
            trouble.cause +=
                "; each connection ends at once, as when another client logs in under the same name";
        }
        let is_news = trouble.is_refusal && state.down.as_ref() != Some(&trouble);
        if state.warnings.admit() || is_news {
            tracing::warn!("no connection to the broker, retrying: {}", trouble.cause);
        }
        state.down = Some(trouble);
        self.subscribing.abort_all();
        self.retry = (self.retry * 2).clamp(RETRY.0, RETRY.1);
        // Jitter keeps a fleet from coming back all at once.
        self.retry.mul_f64(rand::rng().random_range(0.5..1.0))
    }
}
