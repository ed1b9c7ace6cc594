//! The loop of rounds: wait until a reading is due, read it, release it.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_privacy::Reading;
use anyhow::{Result, ensure};

use crate::{
    config::Config,
    input::{Choice, Input, Time},
    output::Output,
    probes::Trace,
    round::Occasion,
    slots::Slots,
    swap::SharedTerminal,
};

const SENSOR_PERIOD: Duration = Duration::from_secs(2);
const MIN_SENSOR_PERIOD: Duration = Duration::from_millis(1);
const TEN_MINUTES: Duration = Duration::from_secs(600);

pub struct Sampling {
    pub shared: Arc<SharedTerminal>,
    pub settings: Config,
    pub trace: Option<Trace>,
    /// Locked after the terminal.
    pub slots: Arc<Mutex<Slots>>,
    pub output: Output,
}

/// The least time between two readings that the owner allows.
pub fn least_period(settings: &Config, choice: &Choice) -> Duration {
    match choice {
        Choice::Sensors(_) => settings.period.unwrap_or(SENSOR_PERIOD).max(MIN_SENSOR_PERIOD),
        Choice::Table(_) => settings.period.unwrap_or_default(),
    }
}

/// Ends slots by the clock while the rounds wait for input, until the host stops.
pub fn keep_time(shared: &SharedTerminal, slots: &Mutex<Slots>, mut output: Output) -> Result<()> {
    let mut terminal = shared.terminal.locked();
    while !shared.is_stopping() {
        let pause = slots.locked().tick(&mut terminal, &mut output)?;
        if output.has_lines() {
            drop(terminal);
            output.flush()?;
            terminal = shared.terminal.locked();
        } else {
            terminal = shared.wait(terminal, pause);
        }
    }
    Ok(())
}

impl Sampling {
    pub fn run(mut self, choice: Choice) -> Result<()> {
        let least = least_period(&self.settings, &choice);
        let mut input = Input::open(choice, &self.settings)?;
        let outcome = self.repeat(&mut input, least);
        self.output.flush()?;
        outcome?;

        let counters = self.shared.terminal.locked().counters();
        let (released, withheld, malformed) = (counters.released, counters.withheld(), input.malformed());
        tracing::info!(
            "{released} reports released, {withheld} withheld, {malformed} malformed rows skipped"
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
        let is_stream = matches!(input, Input::Stream(..));
        let mut row = Vec::new();
        let mut readings = Vec::new();
        let mut last: Option<Instant> = None;
        let mut warnings = Throttle::once_every(TEN_MINUTES);
        loop {
            // A stream is waited for only until there is a first task. From then on it sets its own pace.
            let is_paced = !is_stream || last.is_none();
            if is_paced && !self.wait_until_due(least, last) {
                return Ok(());
            }
            if let Some(outbox) = &self.output.outbox
                && !outbox.wait_for_room(&self.shared, &mut warnings)
            {
                return Ok(());
            }
            if self.shared.is_stopping() {
                return Ok(());
            }
            let time = input.read(&mut row)?;

            let mut terminal = self.shared.terminal.locked();
            let Some(time) = time else { return self.slots.locked().finish(&mut terminal, &mut self.output) };
            // The task's period has some slack, or a stream of the same period would lose half its rows.
            let gap = least.max(terminal.plan().period().mul_f64(0.9));
            let now = Instant::now();
            if self.shared.is_stopping() || (is_stream && last.is_some_and(|last| now - last < gap)) {
                continue;
            }
            last = Some(now);
            if let Some(trace) = &mut self.trace {
                trace.advance()?.for_each(|(signal, value)| terminal.signals.set(signal, value));
            }
            if terminal.plan().pacing().is_some() {
                self.slots.locked().read(time, &row, &mut terminal, &mut self.output)?;
            } else {
                readings.clear();
                readings.extend(
                    row.iter()
                        .zip(&self.settings.fields)
                        .map(|(value, field)| Reading::new((*value)?, field)),
                );
                let occasion =
                    if let Time::Recorded(time) = time { Occasion::Recorded(time) } else { Occasion::Now };
                self.output.put(terminal.release(&readings, occasion)?)?;
            }
            drop(terminal);
            if is_stream || !least.is_zero() || self.output.is_full() {
                self.output.flush()?;
            }
        }
    }

    /// Waits for a plan with something to report, and for its period. `false` means stop.
    fn wait_until_due(&self, least: Duration, last: Option<Instant>) -> bool {
        let mut terminal = self.shared.terminal.locked();
        while !self.shared.is_stopping() {
            let period = least.max(terminal.plan().period());
            let wait = match last {
                _ if terminal.plan().is_idle() => Duration::from_secs(3600),
                Some(last) if !period.is_zero() => period.saturating_sub(last.elapsed()),
                _ => Duration::ZERO,
            };
            if wait.is_zero() {
                return true;
            }
            terminal = self.shared.wait(terminal, wait);
        }
        false
    }
}
