//! A running terminal: its input, its output, and the threads around its rounds.

use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use alpine_diagnostics::Lock;
use alpine_runtime::{sandbox::Slot, signals::Signals};
use anyhow::{Result, anyhow, ensure};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals as ProcessSignals,
};

use crate::{
    config::Settings,
    input, link,
    probes::{self, Trace},
    round::{EntropySource, Plan},
    sampling::Sampling,
    status::Recorder,
    swap::{SharedTerminal, local},
};

/// How long a stop waits for the report in hand to be written.
const STOP_GRACE: Duration = Duration::from_millis(300);
const OVERVIEW_PERIOD: Duration = Duration::from_secs(10);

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
    probes::start(&mut signals, &settings.channel, &settings.signals, settings.system_root())?;
    let shared = Arc::new(SharedTerminal::open(&settings, signals)?);

    let state = settings.state_dir()?;
    let (ended, end) = mpsc::channel();
    let outbox = match link::Membership::read(&state)? {
        Some(membership) => {
            let has_mechanism =
                shared.loader.locked().local.iter().any(|component| component.slot() == Slot::Mechanism);
            ensure!(
                !has_mechanism,
                "a joined terminal takes its mechanism from the edge, which needs it to debias the reports"
            );
            let (outbox, session) = link::start(shared.clone(), &state, membership, settings.limits)?;
            spawn("fleet", &ended, move || End::Finished(session()))?;
            Some(outbox)
        }
        None => {
            shared.adopt(Plan::everything(&settings.fields, settings.split.clone()));
            None
        }
    };
    if settings.watch {
        local::watch(shared.clone(), settings.clone())?;
    }
    let mut interrupts = ProcessSignals::new([SIGINT, SIGTERM, SIGHUP])?;
    spawn("signals", &ended, move || {
        interrupts.forever().next();
        End::Interrupted
    })?;
    let sampling = Sampling { shared: shared.clone(), settings, trace, outbox: outbox.clone() };
    spawn("rounds", &ended, move || End::Finished(sampling.run(input)))?;

    let mut recorder = Recorder::new(state);
    let outcome = loop {
        recorder.record(&shared, outbox.as_deref());
        match end.recv_timeout(OVERVIEW_PERIOD) {
            Ok(End::Finished(outcome)) => break outcome,
            Ok(End::Interrupted) => {
                shared.stop();
                // Rounds that wait for input have nothing in hand, and never answer.
                let _ = end.recv_timeout(STOP_GRACE);
                break Ok(());
            }
            Err(_) => {}
        }
    };
    shared.stop();
    let settled =
        shared.terminal.locked().ledger.settle().and(outbox.as_ref().map_or(Ok(()), |outbox| outbox.sync()));
    recorder.record(&shared, outbox.as_deref());
    outcome.and(settled)
}

/// Runs `job` on a thread whose end, by a panic too, ends the host.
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
