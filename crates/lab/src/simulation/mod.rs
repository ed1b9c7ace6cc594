//! Terminals that speak the protocol, but have no sensor and no sandbox, so that one process holds thousands.

mod crowd;
mod terminal;

pub use crowd::Crowd;
pub use terminal::Simulated;
