//! The `alpine-host` program.

use alpine_diagnostics::logging;
use alpine_host::command::Cli;
use clap::Parser;

fn main() -> std::process::ExitCode {
    let cli = Cli::parse();
    logging::init(false);
    alpine_diagnostics::exit(cli.run())
}
