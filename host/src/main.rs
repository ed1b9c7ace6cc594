//! The `alpine-host` program.

use alpine_diagnostics::logging;
use alpine_host::command::Cli;
use clap::Parser;

fn main() -> std::process::ExitCode {
    share_arenas();
    let cli = Cli::parse();
    logging::init(false);
    alpine_diagnostics::exit(cli.run())
}

/// glibc would reserve 64 MB of address space for each thread, which a limit on that does not allow.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "it is a C function")]
fn share_arenas() {
    // SAFETY: it takes two numbers, and no other thread runs yet.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 4) };
}

#[cfg(not(target_env = "gnu"))]
fn share_arenas() {}
