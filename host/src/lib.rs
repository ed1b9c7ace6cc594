//! The ALPINE terminal. Data flows one way:
//!
//! `input` and [`probes`] → a [`round`] → `output`, or the [`link`] to the edge.
//!
//! `sampling` makes a round of each reading, or has `slots` make one of many. A [`swap`] changes the
//! components, and the [`service`] runs the threads. No component, edge or network can make a terminal
//! leak more than its owner allowed. The argument is in [`alpine_privacy`].

pub mod command;
pub mod config;
mod init;
mod input;
pub mod link;
#[cfg(test)]
mod non_interference;
mod output;
mod preview;
pub mod probes;
mod release_0_1;
pub mod round;
mod sampling;
pub mod service;
mod slots;
pub mod status;
pub mod swap;

pub use release_0_1::*;
