//! The loop of rounds: wait until a reading is due, read it, release it.

mod turns;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_privacy::Reading;
use anyhow::{Result, ensure};

use self::turns::Turns;
use crate::internal::{
    config::Config,
    input::{Choice, Health, Input, Time},
    link::Outbox,
    output::Output,
    probes::Trace,
    round::{Occasion, Terminal},
    slots::Slots,
    swap::SharedTerminal,
};

const SENSOR_PERIOD: Duration = Duration::from_secs(2);
const MIN_SENSOR_PERIOD: Duration = Duration::from_millis(1);
const TEN_MINUTES: Duration = Duration::from_secs(600);

pub(super) struct Sampling {
    pub shared: Arc<SharedTerminal>,
    pub settings: Config,
    pub trace: Option<Trace>,
    /// Locked after the terminal.
    pub slots: Arc<Mutex<Slots>>,
    pub output: Output,
}

/// The least time between two readings that the owner allows.
pub(super) fn least_period(settings: &Config, choice: &Choice) -> Duration {
    match choice {
        Choice::Sensors(_) => settings.period.unwrap_or(SENSOR_PERIOD).max(MIN_SENSOR_PERIOD),
        Choice::Table(_) | Choice::Broker(_) => settings.period.unwrap_or_default(),
    }
}

/// Ends slots by the clock while the rounds wait for input, until the host stops.
pub(super) fn keep_time(shared: &SharedTerminal, slots: &Mutex<Slots>, mut output: Output) -> Result<()> {
    let mut terminal = shared.lock();
    while !shared.is_stopping() {
        let pause = slots.locked().tick(&mut terminal, &mut output)?;
        if output.has_lines() {
            drop(terminal);
            output.flush()?;
            terminal = shared.lock();
        } else {
            terminal = shared.wait(terminal, pause);
        }
    }
    Ok(())
}

impl Sampling {
    pub(super) fn run(mut self, choice: Choice, health: Arc<Health>) -> Result<()> {
        let least = least_period(&self.settings, &choice);
        let mut input = Input::open(choice, &self.settings, health)?;
        let outcome = self.repeat(&mut input, least);
        self.output.flush()?;
        outcome?;

        let counters = self.shared.lock().counters();

        tracing::info!(
            "{} reports released, {} withheld, {} malformed rows skipped",
            counters.released,
            counters.withheld(),
            input.counts().malformed
        );
        if let Some(outbox) = &self.output.outbox {
            outbox.drain(&self.shared)?;
        }
        ensure!(
            counters.unchecked == 0 || self.output.outbox.is_some(),
            "{} reports were withheld for want of a checked table",
            counters.unchecked
        );
        Ok(())
    }

    fn repeat(&mut self, input: &mut Input, least: Duration) -> Result<()> {
        let is_stream = input.is_stream();
        let shared = self.shared.clone();
        let mut turns = Turns::new(self.settings.fields.len());
        let first_due = self.first_due(least);
        let mut row = Vec::new();
        let mut last: Option<Instant> = None;
        let mut warnings = Throttle::once_every(TEN_MINUTES);
        loop {
            // A stream is waited for only until there is a first task. From then on it sets its own pace.
            let may_read = match last {
                Some(_) if is_stream => true,
                Some(last) => self.wait_until_due(|asked| {
                    Some(least.max(asked)).filter(|period| !period.is_zero()).map(|period| last + period)
                }),
                None => self.wait_until_due(|_| (!is_stream).then_some(first_due)),
            };
            let has_room = |outbox: &Arc<Outbox>| outbox.wait_for_room(&self.shared, &mut warnings);
            if !may_read || !self.output.outbox.as_ref().is_none_or(has_room) || self.shared.is_stopping() {
                return Ok(());
            }
            let time = input.read(&mut row)?;

            let mut terminal = shared.lock();
            let Some(time) = time else { return self.slots.locked().finish(&mut terminal, &mut self.output) };
            // The task's period has some slack, or a stream of the same period would lose half its rows.
            let period = least.max(terminal.plan().period() / 10 * 9);
            let now = Instant::now();
            let is_taken = match terminal.plan().pacing() {
                _ if !is_stream => true,
                Some(_) => turns.thin(&mut row, now, period),
                None => turns.gather(&mut row, now >= last.map_or(first_due, |last| last + period)),
            };
            if shared.is_stopping() || !is_taken {
                continue;
            }
            last = Some(now);
            self.take(time, &row, &mut terminal)?;
            drop(terminal);
            if is_stream || !least.is_zero() || self.output.is_full() {
                self.output.flush()?;
            }
        }
    }

    /// Makes a round of a row, or adds it to its slot.
    pub(super) fn take(
        &mut self,
        time: Time,
        row: &[Option<Reading>],
        terminal: &mut Terminal,
    ) -> Result<()> {
        if let Some(trace) = &mut self.trace {
            trace.advance()?.for_each(|(signal, value)| terminal.chooser.signals.set(signal, value));
        }
        if terminal.plan().pacing().is_some() {
            return self.slots.locked().read(time, row, terminal, &mut self.output);
        }
        let occasion = if let Time::Recorded(time) = time { Occasion::Recorded(time) } else { Occasion::Now };
        self.output.put(terminal.release(row, occasion)?)
    }

    /// The owner's period also runs from the last report before a restart. In slots, a reading is no report.
    fn first_due(&self, least: Duration) -> Instant {
        let terminal = self.shared.lock();
        let since = terminal.ledger.since_last_charge().filter(|_| terminal.plan().pacing().is_none());
        let wait = since.map_or(Duration::ZERO, |since| least.saturating_sub(since));
        if wait > SENSOR_PERIOD {
            tracing::info!(
                "the period since the last report has {} s to run; no reading is taken until then",
                wait.as_secs()
            );
        }
        Instant::now() + wait
    }

    /// Waits for a plan with something to report, and until the time that is `due` under its period, if any.
    /// `false` means stop.
    fn wait_until_due(&self, due: impl Fn(Duration) -> Option<Instant>) -> bool {
        let mut terminal = self.shared.lock();
        while !self.shared.is_stopping() {
            let plan = terminal.plan();
            let wait = if plan.is_idle() {
                TEN_MINUTES
            } else {
                due(plan.period()).map_or(Duration::ZERO, |due| due.saturating_duration_since(Instant::now()))
            };
            if wait.is_zero() {
                return true;
            }
            terminal = self.shared.wait(terminal, wait);
        }
        false
    }
}
