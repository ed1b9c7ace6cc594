//! The command line of `alpine-edge`.

mod estimate;
#[cfg(feature = "lab")]
mod lab;
mod plan;
mod remote;
mod train;
mod verify;

use std::{io, io::Write, sync::atomic::Ordering, thread, time::Duration};

use alpine_diagnostics::logging;
use alpine_server::internal::{api, service, service::Server};
use anyhow::{Result, ensure};
use clap::{CommandFactory, Parser, Subcommand};

/// Collects private reports from terminals, measures them, and trains and releases their components.
#[derive(Parser)]
#[command(name = "alpine-edge", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[expect(clippy::large_enum_variant, reason = "there is one, for a moment")]
enum Command {
    /// Runs the edge: the API, the console, and by default a broker
    Serve {
        /// Log JSON lines
        #[arg(long)]
        log_json: bool,
        #[command(flatten)]
        options: service::Options,
    },
    #[command(flatten)]
    Remote(remote::Command),
    /// Trains a policy or a channel detector
    #[command(subcommand)]
    Train(train::Train),
    /// Estimates a field from files of reports
    Estimate(estimate::EstimateFiles),
    /// Says what error a fleet's estimates will have, and how many terminals a wanted error needs
    Plan(plan::Plan),
    /// Measures privacy and utility on reference data: a JSON line without noise, then one for each ε
    Verify(verify::Verify),
    #[cfg(feature = "lab")]
    #[command(flatten)]
    Lab(lab::Command),
    /// Replaces a stopped edge's certificate authority, which has leaked or is lost. Each terminal then needs a new token
    NewAuthority {
        /// The edge's data folder
        #[arg(long, value_name = "DIR")]
        data: std::path::PathBuf,
    },
    /// Prints the API's OpenAPI description
    Openapi,
    /// Prints a shell's completions
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    /// Does what the command line says.
    pub fn run(self) -> Result<()> {
        let out = &mut io::stdout();
        match self.command {
            #[cfg(feature = "lab")]
            Command::Lab(lab::Command::Demo(_)) => {}
            Command::Serve { log_json, .. } => logging::init(log_json),
            _ => logging::init(false),
        }
        match self.command {
            Command::Serve { options, .. } => serve(&options),
            Command::Remote(command) => command.run(out),
            Command::Train(train) => train.run(out),
            Command::Estimate(estimate) => estimate.run(out),
            Command::Plan(plan) => plan.run(out),
            Command::Verify(verify) => verify.run(out),
            #[cfg(feature = "lab")]
            Command::Lab(command) => command.run(out),
            Command::NewAuthority { data } => {
                Ok(writeln!(out, "{}", service::new_authority(&data)?.display())?)
            }
            Command::Openapi => Ok(writeln!(out, "{}", api::openapi().to_pretty_json()?)?),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "alpine-edge", &mut script);
                Ok(out.write_all(&script)?)
            }
        }
    }
}

fn serve(options: &service::Options) -> Result<()> {
    let interrupted = service::interrupt_flag()?;
    let server = Server::start(options)?;
    while !interrupted.load(Ordering::Relaxed) && !server.has_failed() {
        thread::sleep(Duration::from_millis(100));
    }
    server.stop()?;
    ensure!(interrupted.load(Ordering::Relaxed), "the edge stopped unasked");
    tracing::info!("stopped");
    Ok(())
}
