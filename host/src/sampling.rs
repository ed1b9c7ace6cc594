//! The loop of rounds: wait until a reading is due, read it, release it.

use std::{
    io,
    io::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_privacy::Reading;
use anyhow::{Context, Result, ensure};

use crate::{
    config::Settings,
    input::{Choice, Input},
    link::Outbox,
    output::write_line,
    probes::Trace,
    swap::SharedTerminal,
};

const SENSOR_PERIOD: Duration = Duration::from_secs(2);
const MIN_SENSOR_PERIOD: Duration = Duration::from_millis(1);
const TEN_MINUTES: Duration = Duration::from_secs(600);
const BUFFER_BYTES: usize = 32 << 10;

pub struct Sampling {
    pub shared: Arc<SharedTerminal>,
    pub settings: Settings,
    pub trace: Option<Trace>,
    /// Where reports go; standard output if there is none.
    pub outbox: Option<Arc<Outbox>>,
}

impl Sampling {
    pub fn run(mut self, choice: Choice) -> Result<()> {
        let mut input = Input::open(choice, &self.settings)?;
        let mut lines = Vec::new();
        let outcome = self.repeat(&mut input, &mut lines);
        flush(&mut lines)?;
        outcome?;

        let counters = self.shared.terminal.locked().counters();
        let (released, withheld, malformed) = (counters.released, counters.withheld(), input.malformed());
        tracing::info!(
            "{released} reports released, {withheld} withheld, {malformed} malformed rows skipped"
        );
        if let Some(outbox) = &self.outbox {
            outbox.drain(&self.shared)?;
        }
        ensure!(
            counters.unchecked == 0 || self.outbox.is_some(),
            "{} reports were withheld for want of a checked table",
            counters.unchecked
        );
        Ok(())
    }

    fn repeat(&mut self, input: &mut Input, lines: &mut Vec<u8>) -> Result<()> {
        let is_stream = matches!(input, Input::Stream(_));
        let is_polled = matches!(input, Input::Sensors(..));
        let least = match self.settings.period {
            period if is_polled => period.unwrap_or(SENSOR_PERIOD).max(MIN_SENSOR_PERIOD),
            period => period.unwrap_or_default(),
        };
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
            if let Some(outbox) = &self.outbox
                && !outbox.wait_for_room(&self.shared, &mut warnings)
            {
                return Ok(());
            }
            if self.shared.is_stopping() || !input.read(&mut row)? {
                return Ok(());
            }

            let mut terminal = self.shared.terminal.locked();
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
            readings.clear();
            readings.extend(
                row.iter().zip(&self.settings.fields).map(|(value, field)| Reading::new((*value)?, field)),
            );
            match (terminal.round(&readings)?, &self.outbox) {
                (released, Some(outbox)) => outbox.push(released.map(|released| released.report))?,
                (Some(released), None) => write_line(&released, lines)?,
                (None, None) => {}
            }
            drop(terminal);
            if is_stream || !least.is_zero() || lines.len() >= BUFFER_BYTES {
                flush(lines)?;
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

fn flush(lines: &mut Vec<u8>) -> Result<()> {
    let written = io::stdout().write_all(lines);
    lines.clear();
    written.context("cannot write to standard output")
}
