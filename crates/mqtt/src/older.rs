//! Listens to a broker that speaks only MQTT 3.1.1, as many in homes do.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use rumqttc::{ConnectAuth, MqttOptions, Publish, QoS, Transport};
use rumqttc_v4 as v4;
use tokio::sync::mpsc;

use crate::{Event, Trouble, login::MAX_PACKET_BYTES};

/// A broker has sent its retained messages this long after a subscription.
const BACKLOG: Duration = Duration::from_secs(5);
const MAX_TOPICS: usize = 10_000;

/// Tells old messages from live ones. ioBroker marks both as retained, against section 3.3.1.3 of the standard.
struct Backlog {
    since: Instant,
    /// The topics that had their one retained message.
    topics: HashSet<Vec<u8>>,
}

impl Backlog {
    fn holds(&mut self, message: &v4::Publish) -> bool {
        message.retain
            && self.since.elapsed() < BACKLOG
            && (self.topics.len() >= MAX_TOPICS || self.topics.insert(message.topic.to_vec()))
    }
}

/// Passes on the messages of one connection. Says what ended it, if the broker spoke this version.
pub(crate) async fn listen(
    options: &MqttOptions,
    filters: &[String],
    events: &mpsc::Sender<Event>,
) -> Option<Trouble> {
    let (client, mut connection) =
        v4::AsyncClient::builder(same_options(options)?).capacity(filters.len()).build();
    let mut backlog: Option<Backlog> = None;
    loop {
        let packet = match connection.poll().await {
            Ok(v4::Event::Incoming(packet)) => packet,
            Ok(_) => continue,
            Err(v4::ConnectionError::ConnectionRefused(
                code @ (v4::ConnectReturnCode::BadUserNamePassword | v4::ConnectReturnCode::NotAuthorized),
            )) => {
                return Some(Trouble::of_login(code));
            }
            Err(error) => return backlog.map(|_| Trouble::outage(error.to_string())),
        };
        let event = match (packet, &mut backlog) {
            (v4::Incoming::ConnAck(_), _) => {
                backlog = Some(Backlog { since: Instant::now(), topics: HashSet::new() });
                filters
                    .iter()
                    .try_for_each(|filter| client.try_subscribe(filter.clone(), v4::QoS::AtMostOnce).ok())?;
                continue;
            }
            (v4::Incoming::SubAck(answer), _)
                if answer.return_codes.contains(&v4::SubscribeReasonCode::Failure) =>
            {
                return Some(Trouble::refusal("the broker refuses the subscription; check its ACL"));
            }
            (v4::Incoming::SubAck(_), _) => Event::Up,
            (v4::Incoming::Publish(message), Some(backlog)) => {
                let retain = backlog.holds(&message);
                let topic = String::from_utf8_lossy(&message.topic);
                Event::Message(Publish {
                    retain,
                    ..Publish::new(topic, QoS::AtMostOnce, message.payload, None)
                })
            }
            _ => continue,
        };
        events.send(event).await.ok()?;
    }
}

fn same_options(options: &MqttOptions) -> Option<v4::MqttOptions> {
    let mut same = v4::MqttOptions::new(options.client_id(), options.broker().tcp_address()?);
    if let Transport::Tls(tls) = options.transport() {
        same.set_transport(v4::Transport::Tls(tls));
    }
    if let ConnectAuth::UsernamePassword { username, password } = options.auth() {
        same.set_credentials(username, password.clone());
    }
    same.set_keep_alive(60).set_max_packet_size(MAX_PACKET_BYTES as usize, MAX_PACKET_BYTES as usize);
    Some(same)
}
