//! The ALPINE terminal. Data flows one way:
//!
//! `input` and `probes` → a `round` → `output`, or the `link` to the edge.
//!
//! `sampling` makes a round of each reading, or has `slots` make one of many. A `swap` changes the
//! components, and the `service` runs the threads. The resident sees what was `sent`, and states their `wishes`, by
//! commands or on the `page`. No component, edge or network can make a terminal
//! leak more than its owner allowed. The argument is in [`alpine_privacy`].

mod compat;

pub use compat::paths::*;

/// The terminal as ALPINE's own crates use it. It changes with each release, and is not offered.
///
/// Its modules are the files beside this one. Their names at the crate's root belong to `compat`.
#[doc(hidden)]
#[path = ""]
pub mod internal {
    pub mod command;
    pub mod config;
    mod init;
    mod input;
    pub mod link;
    #[cfg(test)]
    mod non_interference;
    pub(crate) mod output;
    mod page;
    mod preview;
    pub mod probes;
    pub mod round;
    mod sampling;
    mod sent;
    pub(crate) mod service;
    mod slots;
    pub mod status;
    pub mod swap;
    mod wishes;
}
