//! A running terminal: its input, its output, and the threads around its rounds.

mod input;
mod lines;
mod local;
mod overview;
mod pump;

use std::{
    path::PathBuf,
    sync::{
        Arc, Condvar, Mutex,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals as ProcessSignals,
};

pub use lines::write_line;
pub use overview::Overview;

use crate::{
    Lock, fleet,
    privacy::Ledger,
    sandbox::{Sandbox, Slot, Surroundings},
    set::{Loader, Release},
    settings::Settings,
    signals::{self, EntropySource, Signals, Trace},
    terminal::{Plan, Terminal},
};

/// How long a stop waits for the report in hand to be written.
const STOP_GRACE: Duration = Duration::from_millis(300);
const OVERVIEW_PERIOD: Duration = Duration::from_secs(10);

/// A terminal, shared between its rounds and whatever swaps its components.
pub struct Station {
    /// Locked for each round, so nothing changes in the middle of one.
    pub terminal: Mutex<Terminal>,
    /// Locked for each swap, so swaps happen one at a time.
    pub loader: Mutex<Loader>,
    state: PathBuf,
    /// Wakes the rounds when their plan changes or they should stop.
    changed: Condvar,
    stopping: AtomicBool,
}

impl Station {
    /// Opens the ledger and starts the owner's components. `signals` holds all but the entropies.
    pub fn open(settings: &Settings, mut signals: Signals) -> Result<Self> {
        let state = settings.state_dir()?;
        let ledger = Ledger::open(&state, settings.budget()?)?;
        Terminal::register_entropy(&mut signals, &settings.fields, settings.entropy);
        let sandbox = Sandbox::new(settings.sandbox_limits(), Some(state.join("cache")))?;
        let local = local::load(&sandbox, settings)?;
        let surroundings =
            Surroundings { fields: settings.categorised_fields(), signals: signals.names().into() };
        let mut loader = Loader::new(sandbox, surroundings, local, settings.settings.clone());
        let set = loader.assemble(Release::default())?;
        let terminal =
            Mutex::new(Terminal::new(settings.fields.clone(), signals, settings.entropy, set, ledger)?);
        Ok(Self {
            terminal,
            loader: Mutex::new(loader),
            state,
            changed: Condvar::new(),
            stopping: AtomicBool::new(false),
        })
    }

    /// Starts and tests a set while rounds go on, then swaps it in between two of them. Returns how
    /// long rounds were held up.
    pub fn swap(&self, loader: &mut Loader, release: Release) -> Result<Duration> {
        let mut set = loader.assemble(release)?;
        let (signals, cap, domains) = {
            let terminal = self.terminal.locked();
            (
                terminal.signals.snapshot(),
                terminal.ledger.limits().per_report,
                Plan::domains(terminal.offer()),
            )
        };
        set.self_test(&signals, cap, &domains).context("the self-test failed")?;

        let mut terminal = self.terminal.locked();
        let paused = Instant::now();
        let retired = terminal.install(set);
        let pause = paused.elapsed();
        drop(terminal);
        drop(retired);
        Ok(pause)
    }

    /// Reports by `plan` from the next round on.
    pub fn adopt(&self, plan: Plan) {
        self.terminal.locked().adopt(plan);
        self.changed.notify_all();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    fn stop(&self) {
        let _terminal = self.terminal.locked();
        self.stopping.store(true, Ordering::Relaxed);
        self.changed.notify_all();
    }
}

enum End {
    Finished(Result<()>),
    Interrupted,
}

/// Runs a terminal until its input ends or the process is told to stop.
pub fn run(mut settings: Settings) -> Result<()> {
    let input = input::choose(&mut settings)?;
    settings.validate()?;
    if settings.entropy.source == EntropySource::Raw {
        tracing::warn!(
            "entropy is taken over raw readings: ε is published and now depends on them, a leak that no budget covers"
        );
    }
    let mut signals = Signals::default();
    let trace = settings
        .channel
        .trace
        .as_ref()
        .map(|path| Trace::open(path, &settings.channel.features, &mut signals))
        .transpose()?;
    signals::start_probes(&mut signals, &settings.channel, &settings.signals, settings.system_root())?;
    let station = Arc::new(Station::open(&settings, signals)?);

    let (ended, end) = mpsc::channel();
    let outbox = match fleet::Membership::read(&station.state)? {
        Some(membership) => {
            let has_mechanism =
                station.loader.locked().local.iter().any(|component| component.slot() == Slot::Mechanism);
            ensure!(
                !has_mechanism,
                "a joined terminal takes its mechanism from the edge, which needs it to debias the reports"
            );
            let (outbox, session) =
                fleet::start(station.clone(), &station.state, membership, settings.limits)?;
            spawn("fleet", &ended, move || End::Finished(session()))?;
            Some(outbox)
        }
        None => {
            station.adopt(Plan::everything(&settings.fields, settings.split.clone()));
            None
        }
    };
    if settings.watch {
        local::watch(station.clone(), settings.clone())?;
    }
    let mut interrupts = ProcessSignals::new([SIGINT, SIGTERM, SIGHUP])?;
    spawn("signals", &ended, move || {
        interrupts.forever().next();
        End::Interrupted
    })?;
    let pump = pump::Pump { station: station.clone(), settings, trace, outbox: outbox.clone() };
    spawn("rounds", &ended, move || End::Finished(pump.run(input)))?;

    let mut recorder = overview::Recorder::default();
    let outcome = loop {
        recorder.record(&station, outbox.as_deref());
        match end.recv_timeout(OVERVIEW_PERIOD) {
            Ok(End::Finished(outcome)) => break outcome,
            Ok(End::Interrupted) => {
                station.stop();
                // Rounds that wait for input have nothing in hand, and never answer.
                let _ = end.recv_timeout(STOP_GRACE);
                break Ok(());
            }
            Err(_) => {}
        }
    };
    station.stop();
    let settled =
        station.terminal.locked().ledger.settle().and(outbox.as_ref().map_or(Ok(()), |outbox| outbox.sync()));
    recorder.record(&station, outbox.as_deref());
    outcome.and(settled)
}

/// Runs `job` on a thread whose end, by a panic too, ends the station.
fn spawn(
    name: &'static str,
    ended: &mpsc::Sender<End>,
    job: impl FnOnce() -> End + Send + 'static,
) -> Result<()> {
    let ended = ended.clone();
    thread::Builder::new().name(name.into()).spawn(move || {
        let end = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
        let _ = ended.send(end.unwrap_or_else(|_| End::Finished(Err(anyhow!("the {name} thread panicked")))));
    })?;
    Ok(())
}
