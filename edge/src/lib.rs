//! The command line of the ALPINE edge. `alpine-server` and `alpine-lab` do the work.

pub mod command;
mod release_0_1;

pub use release_0_1::*;
