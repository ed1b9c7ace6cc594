//! Runs components with no ambient access, a memory cap and a deadline.

mod bindings;
mod cache;
mod component;
mod deadline;
mod direct;
mod direct_inference;
mod engine;
mod error;
mod guest;
mod instance;
pub(crate) mod planner;
mod role;
mod running;
mod wasi;

pub use component::Component;
pub use engine::{Limits, Sandbox};
pub use instance::{About, Fault};
pub use role::Role;
#[doc(hidden)]
pub use role::Role as Slot;
pub use running::{Assessment, Fusion, Mechanism, Policy, Scorer, Surroundings};
