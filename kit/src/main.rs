//! The `alpine-kit` program.

use alpine_diagnostics::logging;
use clap::Parser;

fn main() -> std::process::ExitCode {
    let cli = alpine_kit::cli::Cli::parse();
    logging::init(false);
    alpine_diagnostics::exit(cli.run(&mut std::io::stdout()))
}
