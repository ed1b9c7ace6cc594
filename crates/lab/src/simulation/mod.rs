//! Terminals that speak the protocol, but have no sensor and no sandbox, so that one process holds thousands.

mod crowd;
mod terminal;

pub(crate) use crowd::Crowd;
pub(crate) use terminal::Simulated;
