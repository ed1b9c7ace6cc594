//! The `alpine-helper` program.

use alpine_helper::Cli;
use clap::Parser;

fn main() -> std::process::ExitCode {
    let cli = Cli::parse();
    alpine_diagnostics::exit(cli.run())
}
