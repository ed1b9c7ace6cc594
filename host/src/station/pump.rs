//! The loop of rounds: wait until a reading is due, read it, release it.

use std::{
    io::{self, Write},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    Station,
    input::{Choice, Input},
    lines::write_line,
};
use crate::{Lock, fleet::Outbox, logging::Throttle, privacy::Reading, settings::Settings, signals::Trace};

const SENSOR_PERIOD: Duration = Duration::from_secs(2);
const MIN_SENSOR_PERIOD: Duration = Duration::from_millis(1);
const BUFFER_BYTES: usize = 32 << 10;

pub struct Pump {
    pub station: Arc<Station>,
    pub settings: Settings,
    pub trace: Option<Trace>,
    /// Where reports go; standard output if there is none.
    pub outbox: Option<Arc<Outbox>>,
}

impl Pump {
    pub fn run(mut self, choice: Choice) -> Result<()> {
        let mut input = Input::open(choice, &self.settings)?;
        let mut lines = Vec::new();
        let pumped = self.pump(&mut input, &mut lines);
        flush(&mut lines)?;
        pumped?;

        let counters = self.station.terminal.locked().counters();
        let (released, withheld, malformed) = (counters.released, counters.withheld(), input.malformed());
        tracing::info!(
            "{released} reports released, {withheld} withheld, {malformed} malformed rows skipped"
        );
        if let Some(outbox) = &self.outbox {
            outbox.drain(&self.station)?;
        }
        ensure!(
            counters.unchecked == 0 || self.outbox.is_some(),
            "{} reports were withheld for want of a checked table",
            counters.unchecked
        );
        Ok(())
    }

    fn pump(&mut self, input: &mut Input, lines: &mut Vec<u8>) -> Result<()> {
        let (is_stream, is_polled) = (matches!(input, Input::Stream(_)), matches!(input, Input::Sensors(..)));
        let least = match self.settings.period {
            period if is_polled => period.unwrap_or(SENSOR_PERIOD).max(MIN_SENSOR_PERIOD),
            period => period.unwrap_or_default(),
        };
        let (mut row, mut readings, mut last, mut warnings) =
            (Vec::new(), Vec::new(), None::<Instant>, Throttle::new(1.0, 1.0 / 600.0));
        loop {
            // A stream is waited for only until there is a first task. From then on it sets its own pace.
            let is_paced = !is_stream || last.is_none();
            if is_paced && !self.wait_until_due(least, last) {
                return Ok(());
            }
            if let Some(outbox) = &self.outbox
                && !outbox.wait_for_room(&self.station, &mut warnings)
            {
                return Ok(());
            }
            if self.station.is_stopping() || !input.read(&mut row)? {
                return Ok(());
            }

            let mut terminal = self.station.terminal.locked();
            // The task's period has some slack, or a stream of the same period would lose half its rows.
            let gap = least.max(terminal.plan().period().mul_f64(0.9));
            let now = Instant::now();
            if self.station.is_stopping() || (is_stream && last.is_some_and(|last| now - last < gap)) {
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
        let mut terminal = self.station.terminal.locked();
        while !self.station.is_stopping() {
            let period = least.max(terminal.plan().period());
            let wait = match last {
                _ if terminal.plan().is_idle() => Duration::from_secs(3600),
                Some(last) if !period.is_zero() => period.saturating_sub(last.elapsed()),
                _ => Duration::ZERO,
            };
            if wait.is_zero() {
                return true;
            }
            terminal = self.station.changed.wait_timeout(terminal, wait).expect("another thread panicked").0;
        }
        false
    }
}

fn flush(lines: &mut Vec<u8>) -> Result<()> {
    let written = io::stdout().write_all(lines);
    lines.clear();
    written.context("cannot write to standard output")
}
