//! The command line of `alpine-host`.

mod flags;
mod resident;

use std::io::{self, Read, Write};

use alpine_protocol::internal::JoinToken;
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

pub use self::flags::pair;
use self::flags::{Place, Run};
use crate::internal::{
    init::Init,
    link::{self, Joining},
    preview, service,
    status::Overview,
};

/// Privatises sensor readings, with a privacy budget that follows the current risk.
///
/// Prints a JSON line per report; after `join`, sends the reports to the edge instead.
#[derive(Parser)]
#[command(name = "alpine-host", version, args_conflicts_with_subcommands = true)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: Run,
}

#[derive(Subcommand)]
enum Command {
    /// Lists this machine's sensors, and writes a settings file with a daily budget
    Init(Init),
    /// Shows what is understood of the input, with its raw values; spends and sends nothing
    Preview {
        /// Stop after this many rows [default: 5 from sensors, otherwise all]
        #[arg(long, value_name = "N")]
        rows: Option<u64>,
        /// Show the value of each slot, as it would be drawn from, instead of the rows
        #[arg(long)]
        slots: bool,
        #[command(flatten)]
        run: Box<Run>,
    },
    /// Joins a fleet and pins its root key, after trying the broker and the edge
    Join {
        /// The token that `alpine-edge enrol` printed, or - to read it from standard input
        token: String,
        /// Reach the broker at this URL instead of the token's
        #[arg(long, value_name = "URL")]
        broker: Option<String>,
        #[command(flatten)]
        how: Joining,
        #[command(flatten)]
        place: Place,
    },
    /// Shows what runs, what was spent and what was sent
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        place: Place,
    },
    #[command(flatten)]
    Resident(resident::Command),
    /// Prints a shell's completions
    Completions { shell: Shell },
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            None => service::run(self.run.settings()?),
            Some(Command::Init(init)) => init.run(),
            Some(Command::Preview { rows, slots: false, run }) => preview::rows(run.settings()?, rows),
            Some(Command::Preview { rows, slots: true, run }) => preview::slots(run.settings()?, rows),
            Some(Command::Join { token, broker, how, place }) => {
                let mut token = read_token(token)?;
                token.broker = broker.unwrap_or(token.broker);
                link::join(&place.settings()?.state_dir()?, token, how)
            }
            Some(Command::Status { json, place }) => {
                let overview = Overview::read(&place.settings()?.state_dir()?)?;
                let text = if json { serde_json::to_string(&overview)? } else { overview.to_string() };
                Ok(writeln!(io::stdout(), "{text}")?)
            }
            Some(Command::Resident(command)) => command.run(),
            Some(Command::Completions { shell }) => print_completions(shell, Self::command()),
        }
    }
}

pub fn print_completions(shell: Shell, mut command: clap::Command) -> Result<()> {
    let name = command.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn read_token(argument: String) -> Result<JoinToken> {
    const MAX_TOKEN_BYTES: usize = 16 << 10;
    if argument != "-" {
        return Ok(argument.parse()?);
    }
    let mut bytes = Vec::new();
    io::stdin().take(MAX_TOKEN_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(alpine_files::decode_text(bytes, MAX_TOKEN_BYTES)?.parse()?)
}
