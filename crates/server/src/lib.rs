//! The edge server.
//!
//! The [`service`] carries messages between terminals and the [`store`]; the [`api`] exposes the
//! operations on a [`fleet`], and [`feedback`] acts on what is measured. They share one [`edge`].
//! Estimates and events reach other systems through [`outlets`].

pub mod api;
pub mod client;
pub mod edge;
pub mod feedback;
pub mod fleet;
mod memo;
pub mod metrics;
pub mod mosquitto;
pub mod outlets;
pub mod refusal;
pub mod service;
pub mod store;
mod tls;
