//! `alpine-edge demo`: a whole fleet on one machine, with nothing to set up and nothing left behind.
//!
//! Simulated `homes` give the console weeks of results, some by secure `sums`. A few real hosts act out the `story` of the loop.

mod homes;
mod story;
mod sums;
mod terminal;
mod world;

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use alpine_server::internal::{
    edge::Edge,
    service::{self, Server},
};
use anyhow::{Result, anyhow};
use clap::Parser;

use self::{
    homes::{Homes, HourlyErrors},
    story::Story,
};

/// How long to wait for terminals to start, or for a rollout to end.
const PATIENCE: Duration = Duration::from_secs(60);

/// How to run the demo.
#[derive(clap::Args)]
pub struct Options {
    /// How many real hosts to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=64))]
    terminals: u8,
    /// How long the story runs; the feedback loop needs about 25 seconds to close [default: 30]
    #[arg(long, value_name = "S", value_parser = clap::value_parser!(u16).range(1..=3600))]
    seconds: Option<u16>,
    /// Go on until Ctrl-C once the story is over. It does so anyway at a prompt, without --seconds or --json
    #[arg(long)]
    stay: bool,
    /// Tell the story on standard error, and end with a line of JSON
    #[arg(long)]
    json: bool,
    /// The console's port, on loopback [default: any that is free]
    #[arg(long)]
    port: Option<u16>,
    /// Leave its files in this new folder, which `serve --data` can then open [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

/// Runs `alpine-host` with these arguments, so that the demo needs only one program.
pub fn run_host(arguments: Vec<OsString>) -> Result<()> {
    alpine_host::command::Cli::parse_from(["alpine-host".into()].into_iter().chain(arguments)).run()
}

/// Runs the demo.
pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let interrupted = service::interrupt_flag()?;
    let folder = tempfile::Builder::new().prefix("alpine-demo-").tempdir()?;
    let data = options.data.clone().unwrap_or_else(|| folder.path().join("edge"));
    anyhow::ensure!(
        !data.read_dir().is_ok_and(|mut files| files.next().is_some()),
        "{} is not empty, and the demo's made-up reports must not mix with others",
        data.display()
    );
    let mut serving = service::Options::local(data);
    serving.listen.set_port(options.port.unwrap_or(0));
    let server = Server::start(&serving)?;
    let mut stderr = io::stderr();
    let text: &mut dyn Write = if options.json { &mut stderr } else { out };
    let played = play(options, &server, folder.path(), &interrupted, text);
    server.stop()?;
    let (summary, homes) = played?;
    homes.join().map_err(|_| anyhow!("the homes' thread panicked"))??;
    Ok(if options.json { writeln!(out, "{summary}") } else { Ok(()) }?)
}

fn play(
    options: &Options,
    server: &Server,
    folder: &Path,
    interrupted: &AtomicBool,
    text: &mut dyn Write,
) -> Result<(serde_json::Value, JoinHandle<Result<()>>)> {
    let story = Story::cast(&server.edge.fleet, options.terminals, options.seconds.unwrap_or(30), folder)?;
    let (homes, errors) = settle_homes(server.edge.clone(), folder.into())?;
    writeln!(
        text,
        "Console: http://{}/#{}\nEverything is generated. The console opens on {} weeks of {} simulated homes with a budget \
         of ε {}.\nTheir hourly curve is off by {:.0} W with local noise. For {} days before, the same budget went on secure sums: \
         {:.0} W.\nThe helper of those sums ran inside this demo, and so protects nobody.\nBelow, real hosts with ε {} go through the loop, at {} hours a second.\n",
        server.address,
        server.edge.token,
        homes::WEEKS,
        homes::COUNT,
        homes::BUDGET,
        errors.local,
        homes::SECURE_DAYS,
        errors.secure,
        world::BUDGET,
        story::READINGS_PER_SECOND
    )?;
    let is_at_a_prompt = options.seconds.is_none() && !options.json && io::stdout().is_terminal();
    let mut summary = story.play(text, interrupted, options.stay || is_at_a_prompt)?;
    summary["hourly_error"] = serde_json::to_value(errors)?;
    Ok((summary, homes))
}

/// Returns once the homes' history is stored. They go on in their thread until the edge stops.
fn settle_homes(edge: Arc<Edge>, folder: PathBuf) -> Result<(JoinHandle<Result<()>>, HourlyErrors)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (settled, has_settled) = mpsc::channel();
    let thread = thread::spawn(move || match Homes::settle(&edge, &runtime, &folder) {
        Ok((homes, errors)) => {
            settled.send(Ok(errors))?;
            runtime.block_on(homes.live(&edge))
        }
        Err(error) => Ok(settled.send(Err(error))?),
    });
    has_settled.recv()?.map(|errors| (thread, errors))
}
