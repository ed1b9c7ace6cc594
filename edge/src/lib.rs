//! The command line of the ALPINE edge. `alpine-server` and `alpine-lab` do the work.

pub mod command;
mod compat;

#[doc(hidden)]
pub use compat::*;
