//! The command line of `alpine-kit`.

use std::{io::Write, path::PathBuf};

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::{build, examine, keys, pack, publish, root, run, scaffold, subject::Subject};

/// Scaffolds, builds, checks, signs and publishes ALPINE components.
#[derive(Parser)]
#[command(name = "alpine-kit", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Starts a project
    New(scaffold::New),
    /// Builds a project, and packs the files in its `assets` folder
    Build {
        dir: PathBuf,
        /// Where to write the component
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Makes a component of an ONNX model, with no compiler
    #[command(subcommand)]
    Pack(pack::Pack),
    /// Calls a component, in a terminal's sandbox
    Run(run::Run),
    /// Tests that a component conforms, under a terminal's limits
    Check {
        #[command(flatten)]
        subject: Subject,
        /// Also try your own cases, from a TOML file
        #[arg(long, value_name = "FILE")]
        cases: Option<PathBuf>,
    },
    /// Times a component
    Bench(Subject),
    /// Shows a component's role, version, imports, models and signer
    Inspect {
        component: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    #[command(flatten)]
    Keys(keys::Command),
    #[command(flatten)]
    Publish(publish::Command),
    #[command(flatten)]
    Root(root::Command),
    /// Prints a shell's completions
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    /// Does what the command line says, writing its result to `out`.
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        match self.command {
            Command::New(new) => new.run(out),
            Command::Build { dir, out: file } => build::run(&dir, &file, out),
            Command::Pack(pack) => pack.run(out),
            Command::Run(run) => run.run(out),
            Command::Check { subject, cases } => examine::check(&subject, cases.as_deref(), out),
            Command::Bench(subject) => examine::bench(&subject, out),
            Command::Inspect { component, json } => examine::inspect(&component, json, out),
            Command::Keys(command) => command.run(out),
            Command::Publish(command) => command.run(out),
            Command::Root(command) => command.run(out),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "alpine-kit", &mut script);
                Ok(out.write_all(&script)?)
            }
        }
    }
}
