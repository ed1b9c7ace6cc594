//! What a connection tells its owner.

use rumqttc::Publish;

/// What happens on a connection.
#[expect(clippy::large_enum_variant, reason = "nearly every event is a message")]
pub enum Event {
    /// Connected and subscribed.
    Up,
    /// The connection is lost or refused; it will be retried.
    Down,
    /// A message arrived.
    Message(Publish),
}
