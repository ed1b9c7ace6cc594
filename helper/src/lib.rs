//! The helper of secure sums: the second aggregator, which a party other than the edge's operator runs.
//!
//! Homes rest their privacy on its one promise: **a report goes into at most one sum, and a sum's noise is
//! drawn once.** The `helper` keeps it, each request in one transaction of the `store`. The `api` puts that on
//! a port, and the `folder` holds its files. Only the program is offered, not this library.
#![doc(hidden)]

mod api;
mod command;
mod folder;
mod helper;
mod metrics;
mod server;
mod store;

pub use command::Cli;
pub use server::{Options, Server};
