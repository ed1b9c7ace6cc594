//! The `alpine-edge` program.

use std::{env, process::ExitCode, thread};

use clap::Parser;

fn main() -> ExitCode {
    state_thread_counts();
    alpine_diagnostics::exit(alpine_edge::command::Cli::parse().run())
}

/// Without `RAYON_NUM_THREADS`, candle reads `/proc/cpuinfo` for every matrix product. Without
/// `CANDLE_NUM_THREADS=1`, its threads spin while they wait for one another, which on a busy machine
/// takes most of the time.
#[expect(unsafe_code, reason = "candle has no other way to be told")]
fn state_thread_counts() {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    for (variable, threads) in [("RAYON_NUM_THREADS", cores), ("CANDLE_NUM_THREADS", 1)] {
        if env::var_os(variable).is_none() {
            // SAFETY: no other thread exists yet.
            unsafe { env::set_var(variable, threads.to_string()) };
        }
    }
}
