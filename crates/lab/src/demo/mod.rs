//! `alpine-edge demo`: the whole loop on one machine, with nothing to set up and nothing left behind.

mod terminal;
mod world;

use std::{
    ffi::OsString,
    fs, io,
    io::Write,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use alpine_analysis::estimate::{Answer, Weigh};
use alpine_protocol::{Field, Name};
use alpine_readings::statistics::mean;
use alpine_runtime::builtin;
use alpine_server::{
    feedback::{NewWatch, Thresholds},
    fleet::{Fleet, NewRelease, NewTask, NewTerminals, Window},
    service,
    service::Server,
    store,
};
use anyhow::{Result, ensure};
use clap::Parser;
use serde_json::json;

use self::terminal::Terminal;

const READINGS_PER_SECOND: usize = 20;
const READING: Duration = Duration::from_millis(1000 / READINGS_PER_SECOND as u64);
/// How long to wait for terminals to start, or for a rollout to end.
const PATIENCE: Duration = Duration::from_secs(60);
const UTILITY_THRESHOLD: f64 = 0.765;

/// How to run the demo.
#[derive(clap::Args)]
pub struct Options {
    /// How many terminals to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=64))]
    terminals: u8,
    /// How long to run; the feedback loop needs about 25 seconds to close
    #[arg(long, value_name = "S", default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..=3600))]
    seconds: u16,
    /// Tell the story on standard error, and end with a line of JSON
    #[arg(long)]
    json: bool,
}

/// Runs `alpine-host` with these arguments, so that the demo needs only one program.
pub fn run_host(arguments: Vec<OsString>) -> Result<()> {
    alpine_host::command::Cli::parse_from(["alpine-host".into()].into_iter().chain(arguments)).run()
}

/// Runs the demo.
pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let interrupted = service::interrupt_flag()?;
    let folder = tempfile::Builder::new().prefix("alpine-demo-").tempdir()?;
    let server = Server::start(&service::Options::local(folder.path().join("edge")))?;
    let mut stderr = io::stderr();
    let fleet = &server.edge.fleet;
    let story: &mut dyn Write = if options.json { &mut stderr } else { out };
    writeln!(
        story,
        "The readings, their times and the channel are generated. Each terminal has a budget of ε {}, and \
         {READINGS_PER_SECOND} hours pass in a second.\nDashboard: http://{}/#{}\n",
        world::BUDGET,
        server.address,
        server.edge.token
    )?;
    let summary = Demo { fleet, story, interrupted: &interrupted, told: 0 }.play(options, folder.path());
    server.stop()?;
    let summary = summary?;
    Ok(if options.json { writeln!(out, "{summary}") } else { Ok(()) }?)
}

struct Demo<'a> {
    fleet: &'a Fleet,
    story: &'a mut dyn Write,
    interrupted: &'a AtomicBool,
    /// The last event that was told.
    told: i64,
}

impl Demo<'_> {
    fn play(&mut self, options: &Options, folder: &std::path::Path) -> Result<serde_json::Value> {
        let fleet = self.fleet;
        let field = world::FIELD.parse::<Field>()?;
        let rounds = usize::from(options.seconds) * READINGS_PER_SECOND;
        let act = (rounds / 8).min(3 * READINGS_PER_SECOND);
        let hostile = act..2 * act - act / 3;
        let push = 3 * act - act / 3;
        let trace = folder.join("channel.csv");
        fs::write(
            &trace,
            world::channel(rounds + PATIENCE.as_secs() as usize * READINGS_PER_SECOND, hostile.clone()),
        )?;

        let names = (1..=options.terminals)
            .map(|number| format!("room-{number}").parse())
            .collect::<Result<_, _>>()?;
        let invitations = fleet.enrol(&NewTerminals {
            names,
            group: Name::default_group(),
            label: "generated readings".into(),
        })?;
        let task =
            fleet.launch(NewTask { name: "room temperatures".into(), ..NewTask::of(vec![field.clone()]) })?;
        let mut terminals: Vec<_> = invitations
            .iter()
            .map(|invitation| Terminal::start(folder, invitation, &trace))
            .collect::<Result<_>>()?;
        let started = Instant::now();
        while self.terminals()?.iter().any(|terminal| terminal.status.task != task.id)
            && !self.is_interrupted()
        {
            ensure!(started.elapsed() < PATIENCE, "the terminals did not connect");
            thread::sleep(READING);
        }

        // Even the last hour must lie in the past, or its slot would not be over.
        let longest = rounds + PATIENCE.as_secs() as usize * READINGS_PER_SECOND;
        let first_hour = alpine_privacy::unix_time() / world::WINDOW_SECONDS - longest as u64;
        let started = Instant::now();
        let mut truths = Vec::new();
        let mut watching = false;
        for round in 0.. {
            let settled = self.swapped()? == terminals.len();
            if self.is_interrupted() || (round >= rounds && (settled || round >= longest)) {
                break;
            } else if round == hostile.start {
                writeln!(self.story, "-- the channel turns hostile")?;
            } else if round == hostile.end {
                writeln!(self.story, "-- the channel is calm again")?;
            } else if round == push {
                writeln!(self.story, "-- the operator pushes two signed, privacy-heavy policies")?;
                self.push()?;
            } else if settled && round < rounds && !std::mem::replace(&mut watching, true) {
                writeln!(
                    self.story,
                    "-- all terminals have swapped; the edge now keeps utility at {UTILITY_THRESHOLD}"
                )?;
                let reference = world::reference(field.clone());
                let thresholds = Thresholds { utility: UTILITY_THRESHOLD, ..Thresholds::default() };
                fleet.watch_timed(
                    &task.group,
                    NewWatch {
                        reference,
                        model: None,
                        thresholds,
                        interval: Duration::from_millis(600),
                        rollout: Default::default(),
                    },
                    Some(Duration::from_secs(world::WINDOW_SECONDS)),
                )?;
            }
            for terminal in &mut terminals {
                truths.push(world::room(&mut rand::rng()).1);
                terminal
                    .feed((first_hour + round as u64) * world::WINDOW_SECONDS, truths[truths.len() - 1])?;
            }
            self.tell(
                (round % READINGS_PER_SECOND == READINGS_PER_SECOND - 1)
                    .then_some(round / READINGS_PER_SECOND + 1),
            )?;
            thread::sleep((READING * (round as u32 + 1)).saturating_sub(started.elapsed()));
        }

        let swapped = self.swapped()?;
        terminals.iter_mut().for_each(Terminal::end_input);
        let sent: u64 = terminals.into_iter().map(Terminal::finish).sum::<Result<_>>()?;
        let stored: u64 = self.terminals()?.iter().map(|terminal| terminal.reports).sum();
        writeln!(
            self.story,
            "\n{sent} reports sent, {stored} stored; {swapped} of {} terminals run the new release",
            options.terminals
        )?;
        for Answer { estimate, noise_interval: [low, high], .. } in fleet.answers(
            task.id,
            &Window { quantiles: Some(String::new()), ..Window::default() },
            Weigh::Terminal,
        )? {
            let truth = mean(truths.iter().copied());
            writeln!(
                self.story,
                "from the noise, the edge puts the mean at {:.1} °C ({low:.1} to {high:.1}); it was {truth:.1}",
                estimate.mean
            )?;
        }
        Ok(json!({"terminals": options.terminals, "sent": sent, "stored": stored, "swapped": swapped}))
    }

    fn push(&self) -> Result<()> {
        let sign =
            |name: &str| Ok(self.fleet.add_component(&builtin::read(name.as_ref())?, true)?.artifact.digest);
        let components = ["builtin:a40-b5", "builtin:a20-b5"].into_iter().map(sign).collect::<Result<_>>()?;
        // Here the edge trains on the terminals' own processors, which they would take for an attack.
        let settings = serde_json::from_value(json!({"fusion": {"weights": {"resource": 0}}}))?;
        self.fleet
            .release(NewRelease {
                components,
                settings,
                note: "privacy-heavy policies".into(),
                ..NewRelease::default()
            })
            .map(drop)
    }

    /// Tells the new events, and at each full second how things stand.
    fn tell(&mut self, second: Option<usize>) -> Result<()> {
        let events = self.fleet.store.view(|session| session.events(i64::MAX, 20))?;
        let told = self.told;
        for event in events.iter().rev().filter(|event| event.id > told) {
            writeln!(self.story, "   {}: {}", event.kind, event.message)?;
            self.told = event.id;
        }
        let Some(second) = second else { return Ok(()) };
        let terminals = self.terminals()?;
        let epsilon = mean(terminals.iter().filter_map(|terminal| terminal.epsilon)).max(0.0);
        let release = terminals.iter().map(|terminal| terminal.status.release).min().unwrap_or(0);
        Ok(writeln!(
            self.story,
            "{second:4} s  release {release}  ε {epsilon:.2} {}",
            "█".repeat((epsilon * 8.0).round() as usize)
        )?)
    }

    /// How many terminals run the newest release.
    fn swapped(&self) -> Result<usize> {
        let newest = self
            .fleet
            .view()
            .groups
            .values()
            .map(|wanted| wanted.group.live.max(wanted.group.trial))
            .max()
            .filter(|&id| id > 0);
        Ok(self.terminals()?.iter().filter(|terminal| Some(terminal.status.release) == newest).count())
    }

    fn terminals(&self) -> Result<Vec<store::Terminal>> {
        self.fleet.store.view(|session| session.all_terminals(None))
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}
