//! The MQTT 5 connection that terminals and the edge both use. It reconnects and resubscribes by
//! itself; delivery is confirmed end to end, so no session outlives a connection.

mod event;
mod link;
mod login;
mod older;
mod trouble;
mod version;

pub use event::Event;
pub use link::{Link, Unsent, connect};
pub use login::{Credentials, Login, options};
pub use trouble::Trouble;
