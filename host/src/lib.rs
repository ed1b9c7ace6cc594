//! The ALPINE terminal. Data flows one way:
//!
//! [`source`] → [`signals`] and a [`set`] of [`sandbox`]ed components → [`privacy`] → standard
//! output, or the [`fleet`]. A [`terminal`] makes one round of that; a [`station`] repeats it.
//!
//! No component, edge or network can make a terminal leak more than its owner allowed. The argument
//! is in [`privacy`].

pub mod cli;
pub mod files;
pub mod fleet;
pub mod inference;
pub mod logging;
pub mod mqtt;
pub mod privacy;
pub mod sandbox;
pub mod set;
pub mod settings;
pub mod signals;
pub mod source;
pub mod spelling;
pub mod station;
pub mod terminal;

use std::{
    sync::{Mutex, MutexGuard},
    time::{SystemTime, UNIX_EPOCH},
};

/// Locking that passes a panic on, instead of running with half-updated state.
pub trait Lock<T> {
    /// Locks the mutex.
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Lock<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().expect("another thread panicked")
    }
}

/// Seconds since 1970 by the calendar clock, which may be wrong. No budget depends on it.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}
