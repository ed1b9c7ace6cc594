//! The `alpine-kit` program.

use alpine_host::logging;
use clap::Parser;

fn main() -> std::process::ExitCode {
    let cli = alpine_kit::cli::Cli::parse();
    logging::init(false);
    logging::exit(cli.run(&mut std::io::stdout()))
}
