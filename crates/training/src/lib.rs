//! Trains the models that components carry: a [`policy`]'s actor, and a [`channel`]'s detector. Both
//! are built from the networks in [`learn`], and an [`engine`] runs what they export.

pub mod channel;
pub mod engine;
pub mod learn;
pub mod policy;
