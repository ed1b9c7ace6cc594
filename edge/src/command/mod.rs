//! The command line of `alpine-edge`.

mod estimate;
mod plan;
mod remote;
mod train;
mod verify;

use std::{ffi::OsString, io, io::Write, path::PathBuf, sync::atomic::Ordering, thread, time::Duration};

use alpine_lab::{demo, detectors, load, reproduce};
use alpine_server::{api, outlets::Outlets, service, service::Server};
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
    /// Runs a broker, an edge and terminals on generated readings, and shows the whole loop
    Demo(demo::Options),
    /// Runs the edge: the API, the console, and by default a broker
    Serve {
        #[command(flatten)]
        options: service::Options,
        /// Log JSON lines
        #[arg(long)]
        log_json: bool,
        #[command(flatten)]
        security: service::Security,
        #[command(flatten)]
        outlets: Outlets,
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
    /// Repeats the paper's experiments, as one HTML report
    Reproduce(reproduce::Options),
    /// Measures LightAE beside other detectors and the paper's figures
    CompareDetectors {
        /// The folder that holds wifi_channel and kdd99_http
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
        seeds: u64,
        /// A Python with scikit-learn
        #[arg(long, default_value = "python3")]
        python: PathBuf,
    },
    /// Loads an edge with simulated terminals
    Load(load::Options),
    /// Prints the API's OpenAPI description
    Openapi,
    /// Prints a shell's completions
    Completions { shell: clap_complete::Shell },
    /// `alpine-host`, so that the demo needs only this program
    #[command(hide = true)]
    Host {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

impl Cli {
    /// Does what the command line says.
    pub fn run(self) -> Result<()> {
        if !matches!(self.command, Command::Demo(_)) {
            alpine_diagnostics::logging::init(matches!(self.command, Command::Serve { log_json: true, .. }));
        }
        let out = &mut io::stdout();
        match self.command {
            Command::Demo(options) => demo::run(&options, out),
            Command::Serve { options, security, outlets, .. } => serve(&options, &security, &outlets),
            Command::Remote(command) => command.run(out),
            Command::Train(train) => train.run(out),
            Command::Estimate(estimate) => estimate.run(out),
            Command::Plan(plan) => plan.run(out),
            Command::Verify(verify) => verify.run(out),
            Command::Reproduce(options) => reproduce::run(&options, out),
            Command::CompareDetectors { data, seeds, python } => detectors::print(&data, seeds, &python, out),
            Command::Load(options) => load::run(&options, out),
            Command::Openapi => Ok(writeln!(out, "{}", api::openapi().to_pretty_json()?)?),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "alpine-edge", &mut script);
                Ok(out.write_all(&script)?)
            }
            Command::Host { arguments } => demo::run_host(arguments),
        }
    }
}

fn serve(options: &service::Options, security: &service::Security, outlets: &Outlets) -> Result<()> {
    let interrupted = service::interrupt_flag()?;
    let server = Server::start_with(options, security, outlets)?;
    while !interrupted.load(Ordering::Relaxed) && !server.has_failed() {
        thread::sleep(Duration::from_millis(100));
    }
    server.stop()?;
    ensure!(interrupted.load(Ordering::Relaxed), "the edge stopped unasked");
    tracing::info!("stopped");
    Ok(())
}
