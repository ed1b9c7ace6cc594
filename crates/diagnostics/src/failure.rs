//! How a failure surfaces: as a message and an exit code, or as a panic that other threads share.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{Mutex, MutexGuard},
};

use crate::text::printable;

/// Prints a failure with its causes. A closed standard output is how `| head` ends, and no failure.
pub fn exit(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error)
            if error.downcast_ref::<io::Error>().is_none_or(|e| e.kind() != io::ErrorKind::BrokenPipe) =>
        {
            let lines: Vec<String> = format!("{error:#}").lines().map(|line| printable(line, 4096)).collect();
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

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
