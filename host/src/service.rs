//! A running terminal: its input, its output, and the threads around its rounds.

use std::{
    path::Path,
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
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
    link::{self, leaving},
    output::Output,
    page,
    probes::{self, Trace},
    round::{EntropySource, Plan, Terms},
    sampling,
    sampling::Sampling,
    sent::Record,
    slots::{self, Slots},
    status::Recorder,
    swap::{SharedTerminal, local},
    wishes::{Leaving, Wishes},
};

/// How long a stop waits for the report in hand to be written.
const STOP_GRACE: Duration = Duration::from_millis(300);
const OVERVIEW_PERIOD: Duration = Duration::from_millis(500);
/// How long a terminal that is leaving waits before it asks the edge again.
const LEAVE_AGAIN: Duration = Duration::from_secs(30);

enum End {
    Finished(Result<()>),
    Interrupted,
}

/// Runs a terminal until its input ends or the process is told to stop.
pub(crate) fn run(mut settings: Config) -> Result<()> {
    let (state, own_budget) = (settings.state_dir()?, settings.budget);
    let mut wishes = Wishes::read(&state)?;
    settings.budget = wishes.budget_under(own_budget);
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
    let terms = settings.terms()?;
    link::join_as_service(&state)?;
    let membership = link::Membership::read(&state)?;
    ensure!(
        membership.is_some() || !settings.secure_only,
        "with --secure-only, a terminal reports only to a fleet; run `alpine-host join` first"
    );
    settings.mechanism.take_if(|_| membership.is_some());
    let shared = Arc::new(SharedTerminal::open(&settings, signals)?);
    shared.heed(wishes.clone(), settings.budget);
    wishes
        .paused_until()
        .inspect(|&until| tracing::info!("this terminal is paused until {}", slots::date(until)));
    let health = Arc::new(Health::new(&settings));
    let (ended, end) = mpsc::channel();
    let own_plan = Plan::everything(&settings.fields, settings.split.clone());
    let report_alone =
        |budget| shared.adopt(own_plan.clone().paced(Terms { budget, ..terms.clone() }.pacing(None)));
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
            report_alone(settings.budget);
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
    let mut output = Output::new(outbox.clone(), Record::open(&state)?, settings.keep_true_values);
    // Slots are picked before the first reading, and one that ended while the host was down is reported.
    slots.locked().tick(slots::now(), &mut shared.lock(), &mut output)?;
    output.flush()?;
    let page = settings.page.map(|address| page::serve(address, &state)).transpose()?;
    let has_page = page.is_some();
    let mut recorder = Recorder::new(&settings, page, health.clone())?;
    spawn("clock", &ended, {
        let shared = shared.clone();
        let slots = slots.clone();
        let output = output.clone();
        move || End::Finished(sampling::keep_time(&shared, &slots, output))
    })?;
    let sampling = Sampling { shared: shared.clone(), settings, slots: slots.clone(), output };
    spawn("rounds", &ended, move || End::Finished(sampling.run(input, health)))?;

    let outcome = loop {
        match Wishes::read(&state) {
            Ok(news) if news == wishes => {}
            Ok(news) => {
                let is_rebudgeted = std::mem::replace(&mut wishes, news).budget != wishes.budget;
                let budget = wishes.budget_under(own_budget);
                shared.heed(wishes.clone(), budget);
                match &outbox {
                    Some(outbox) => outbox.stir(),
                    None if is_rebudgeted => report_alone(budget),
                    None => {}
                }
            }
            Err(error) => break Err(error),
        }
        if wishes.leaving.is_some() {
            break Ok(());
        }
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
    outcome.and(settled)?;
    wishes.leaving.map_or(Ok(()), |leaving| leave(&state, leaving, has_page, &end))
}

/// Asks the edge until it has answered, or the host is told to stop. A page is served on, to show the answer.
fn leave(state: &Path, mut how: Leaving, has_page: bool, end: &mpsc::Receiver<End>) -> Result<()> {
    let is_interrupted_within = |time: Duration| {
        let until = Instant::now() + time;
        std::iter::from_fn(|| end.recv_timeout(until.saturating_duration_since(Instant::now())).ok())
            .any(|end| matches!(end, End::Interrupted))
    };
    // The session's connection has the same name at the broker, and ends first.
    let mut pause = STOP_GRACE;
    while !is_interrupted_within(pause) {
        match leaving::leave(state, how) {
            Ok(parting) => {
                tracing::info!("{parting}");
                let _ = has_page && end.iter().any(|end| matches!(end, End::Interrupted));
                break;
            }
            Err(error) => tracing::warn!("this terminal is leaving, and asks again soon: {error:#}"),
        }
        (how, pause) = (Wishes::read(state)?.leaving.unwrap_or(how), LEAVE_AGAIN);
    }
    Ok(())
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
