//! The `alpine-edge` program.

use std::{env, process::ExitCode, thread};

use clap::Parser;

fn main() -> ExitCode {
    state_thread_count();
    alpine_host::logging::exit(alpine_edge::cli::Cli::parse().run())
}

/// Without this variable, candle reads `/proc/cpuinfo` for every matrix product, which makes
/// training several times slower.
#[expect(unsafe_code, reason = "candle has no other way to be told")]
fn state_thread_count() {
    if env::var_os("RAYON_NUM_THREADS").is_none() {
        let threads = thread::available_parallelism().map_or(1, usize::from);
        // SAFETY: no other thread exists yet.
        unsafe { env::set_var("RAYON_NUM_THREADS", threads.to_string()) };
    }
}
