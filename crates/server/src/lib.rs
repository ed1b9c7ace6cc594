//! The edge server. What is offered of it is the [`client`] of its API.
//!
//! The `service` carries messages between terminals and the `fleet`, whose parts decide on `records` and
//! keep them in the `store`. The `api` exposes those parts, `feedback` acts on what is measured, and
//! `outlets` send estimates and events to other systems. Secure sums need a `helper`. Their threads share one `edge`.

mod compat;

pub use compat::paths::*;

/// The server as ALPINE's own crates use it. It changes with each release, and is not offered.
///
/// Its modules are the files beside this one. Their names at the crate's root belong to `compat`.
#[doc(hidden)]
#[path = ""]
pub mod internal {
    pub mod api;
    mod calls;
    pub mod client;
    pub(crate) mod clock;
    pub mod edge;
    pub(crate) mod feedback;
    pub mod fleet;
    mod helper;
    pub mod lineage;
    mod memo;
    pub(crate) mod metrics;
    pub(crate) mod mosquitto;
    pub(crate) mod outlets;
    pub mod records;
    pub(crate) mod refusal;
    pub mod service;
    pub mod store;
}
