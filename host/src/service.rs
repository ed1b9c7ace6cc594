//! A running terminal: its input, its output, and the threads around its rounds.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
    time::Duration,
};

use alpine_diagnostics::Lock;
use alpine_runtime::signals::Signals;
use anyhow::{Result, anyhow, ensure};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals as ProcessSignals,
};

use crate::internal::{
    config::Config,
    input,
    input::{Choice, Health},
    link,
    output::Output,
    probes::{self, Trace},
    round::{EntropySource, Plan},
    sampling,
    sampling::Sampling,
    slots::{self, Slots},
    status::Recorder,
    swap::{SharedTerminal, local},
};

/// How long a stop waits for the report in hand to be written.
const STOP_GRACE: Duration = Duration::from_millis(300);
const OVERVIEW_PERIOD: Duration = Duration::from_secs(1);

enum End {
    Finished(Result<()>),
    Interrupted,
}

/// Runs a terminal until its input ends or the process is told to stop.
pub(crate) fn run(mut settings: Config) -> Result<()> {
    let input = input::choose(&mut settings)?;
    input.check_times(&settings)?;
    state_exposure(&settings, &input)?;
    let mut signals = Signals::default();
    let trace = settings
        .channel
        .trace
        .as_ref()
        .map(|path| Trace::open(path, &settings.channel.features, &mut signals))
        .transpose()?;
    trace.iter().try_for_each(|trace| settings.check_trace_features(trace.features()))?;
    probes::start(&mut signals, &settings.channel, &settings.signals, settings.system_root())?;
    tracing::info!("ε is published, and can give away these signals: {}", signals.names().join(", "));
    let (state, terms) = (settings.state_dir()?, settings.terms()?);
    link::join_as_service(&state)?;
    let membership = link::Membership::read(&state)?;
    ensure!(
        membership.is_some() || !settings.secure_only,
        "with --secure-only, a terminal reports only to a fleet; run `alpine-host join` first"
    );
    settings.mechanism.take_if(|_| membership.is_some());
    let shared = Arc::new(SharedTerminal::open(&settings, signals)?);
    let health = Arc::new(Health::new(&settings));
    let (ended, end) = mpsc::channel();
    let outbox = match membership {
        Some(membership) => {
            input.check_apart_from(&membership.token.broker)?;
            ensure!(
                !shared.has_own_mechanism(),
                "a joined terminal takes its mechanism from the edge, which needs it to debias the reports"
            );
            let (outbox, session) =
                link::start(shared.clone(), health.sensors.clone(), membership, &settings)?;
            spawn("fleet", &ended, move || End::Finished(session()))?;
            Some(outbox)
        }
        None => {
            let plan = Plan::everything(&settings.fields, settings.split.clone());
            shared.adopt(plan.paced(terms.pacing(None)));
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

    let slots =
        Arc::new(Mutex::new(Slots::open(&settings, &shared.lock(), trace, input.is_stream(), slots::now())?));
    let mut output = Output::new(outbox.clone());
    // Slots are picked before the first reading, and one that ended while the host was down is reported.
    slots.locked().tick(slots::now(), &mut shared.lock(), &mut output)?;
    output.flush()?;
    let mut recorder = Recorder::new(state, terms, health.clone());
    spawn("clock", &ended, {
        let shared = shared.clone();
        let slots = slots.clone();
        let output = output.clone();
        move || End::Finished(sampling::keep_time(&shared, &slots, output))
    })?;
    let sampling = Sampling { shared: shared.clone(), settings, slots: slots.clone(), output };
    spawn("rounds", &ended, move || End::Finished(sampling.run(input, health)))?;

    let outcome = loop {
        recorder.record(&shared, &slots, outbox.as_deref());
        match end.recv_timeout(OVERVIEW_PERIOD) {
            Ok(End::Finished(outcome)) => break outcome,
            Ok(End::Interrupted) => {
                shared.stop();
                // The clock's thread answers, and so do the rounds, unless they wait for input with nothing in hand.
                let _ = end.recv_timeout(STOP_GRACE).and_then(|_| end.recv_timeout(STOP_GRACE));
                break Ok(());
            }
            Err(_) => {}
        }
    };
    shared.stop();
    let mut terminal = shared.lock();
    let settled =
        slots.locked().save(&mut terminal).and(outbox.as_ref().map_or(Ok(()), |outbox| outbox.sync()));
    drop(terminal);
    recorder.finish(&shared, &slots, outbox.as_deref());
    outcome.and(settled)
}

/// Tells the owner, once, of settings that give much away.
fn state_exposure(settings: &Config, input: &Choice) -> Result<()> {
    if settings.entropy.source == EntropySource::Raw {
        tracing::warn!(
            "entropy is taken over raw readings: ε is published and now depends on them, a leak that no budget covers"
        );
    }
    let limits = settings.epsilon_limits()?;
    if settings.budget.is_some() || limits.window.is_some() || input.is_file() {
        return Ok(());
    }
    let slot = Duration::from_secs(settings.slot.map_or(0, |slot| slot.seconds().into()));
    let period = sampling::least_period(settings, input).max(slot);
    let most = limits.per_report;
    let a_day = |period: Duration| (most.get() * 86_400.0 / period.as_secs_f64()).ceil();
    let spending = match period {
        Duration::ZERO => {
            format!("ε {most} for each row, or {} a day at a row a second", a_day(Duration::from_secs(1)))
        }
        _ => format!("ε {} a day: {most} every {}", a_day(period), humantime::format_duration(period)),
    };
    tracing::info!(
        "with no budget, this terminal spends up to {spending}. Whoever averages so many reports recovers the \
         readings, and with them when people wake, cook and leave. --budget 4/day protects the whole day"
    );
    Ok(())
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
