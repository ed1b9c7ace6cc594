//! The ALPINE edge.
//!
//! A [`server`] carries messages between terminals and the [`store`]; the [`api`] exposes the
//! operations on a [`fleet`]. From the reports come [`estimate`]s. [`verification`] measures privacy
//! and utility, and [`feedback`] acts on them, retraining a [`policy`] when it must. [`channel`]
//! trains anomaly detectors.

pub mod api;
pub mod channel;
pub mod cli;
pub mod client;
pub mod demo;
pub mod estimate;
pub mod feedback;
pub mod fleet;
pub mod learn;
pub mod load;
pub mod policy;
pub mod refusal;
pub mod reproduce;
pub mod runtime;
pub mod server;
pub mod statistics;
pub mod store;
pub mod verification;
