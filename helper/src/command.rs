//! The command line of `alpine-helper`.

use std::{
    io::{self, Write},
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use alpine_dap::messages::TaskId;
use alpine_diagnostics::logging;
use alpine_privacy::unix_time;
use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::{Options, Server, folder::Folder};

/// How many sums are read at once, so that a slow reader of the log holds no lock.
const PAGE: u32 = 1000;

/// The second aggregator of secure sums. Homes rely on its operator not being the edge's.
#[derive(Parser)]
#[command(name = "alpine-helper", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Signs offers, adds up its shares, and releases each sum once, with noise
    Serve {
        /// Log JSON lines
        #[arg(long)]
        log_json: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Prints the public key that owners give to --helper-key
    Key(Data),
    /// Prints a JSON line for every sum that was released
    Log(Data),
    /// Copies the signing key, the token and the log into the `backups` folder; the copy can open no report
    Backup(Data),
    /// Prints a shell's completions
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct Data {
    /// The helper's data folder
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
}

impl Cli {
    pub fn run(self) -> Result<()> {
        logging::init(matches!(self.command, Command::Serve { log_json: true, .. }));
        let out = &mut io::stdout();
        match self.command {
            Command::Serve { options, .. } => Server::start(&options)?.run(),
            Command::Key(Data { data }) => {
                Ok(writeln!(out, "{}", Folder::open_or_make(&data)?.key.public().to_pem().trim())?)
            }
            Command::Log(Data { data }) => write_log(&Folder::open(&data)?, out),
            Command::Backup(Data { data }) => Ok(writeln!(
                out,
                "{}",
                json!({"folder": Folder::open(&data)?.back_up(unix_time())?.to_string_lossy()})
            )?),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "alpine-helper", &mut script);
                Ok(out.write_all(&script)?)
            }
        }
    }
}

fn write_log(folder: &Folder, out: &mut impl Write) -> Result<()> {
    let date = |time: i64| {
        let seconds = time.clamp(0, u32::MAX.into()).unsigned_abs();
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
    };
    let mut after = 0;
    loop {
        let page = folder.store.rows().sums(after, PAGE)?;
        let Some(&(last, ..)) = page.last() else { return Ok(()) };
        after = last;
        for (_, offer, sum) in page {
            let what = &offer.unverified().aggregation;
            let line = json!({
                "released": date(sum.released),
                "offer": TaskId::from(offer.id().0).to_string(),
                "field": what.field,
                "encoding": what.encoding,
                "from": date(sum.start),
                "to": date(sum.end),
                "above": what.above,
            "cohort": sum.cohort,
            "reports": sum.reports,
                "noise": what.noise,
                "epsilon": what.cost().get(),
            });
            writeln!(out, "{line}")?;
        }
    }
}
