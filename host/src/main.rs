//! The `alpine-host` program.

use alpine_host::{cli::Cli, logging};
use clap::Parser;

fn main() -> std::process::ExitCode {
    let cli = Cli::parse();
    logging::init(false);
    logging::exit(cli.run())
}
