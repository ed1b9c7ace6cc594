//! The loop of rounds: wait until a reading is due, read it, release it.

mod turns;

use std::{
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_privacy::{Reading, Timeline, internal::Entry};
use anyhow::{Result, ensure};

use self::turns::Turns;
use crate::internal::{
    config::Config,
    input::{Choice, Health, Input, Time},
    link::Outbox,
    output::Output,
    round::{Occasion, Terminal},
    slots::{self, Slots},
    swap::SharedTerminal,
};

const SENSOR_PERIOD: Duration = Duration::from_secs(2);
const MIN_SENSOR_PERIOD: Duration = Duration::from_millis(1);
const TEN_MINUTES: Duration = Duration::from_secs(600);
const PAUSED: &str =
    "this terminal is paused, so the file is read no further; run it again after `alpine-host resume`";

pub(super) struct Sampling {
    pub shared: Arc<SharedTerminal>,
    pub settings: Config,
    /// Locked after the terminal.
    pub slots: Arc<Mutex<Slots>>,
    pub output: Output,
}

/// The least time between two readings that the owner allows.
pub(super) fn least_period(settings: &Config, choice: &Choice) -> Duration {
    if choice.is_polled() {
        settings.period.unwrap_or(SENSOR_PERIOD).max(MIN_SENSOR_PERIOD)
    } else {
        settings.period.unwrap_or_default()
    }
}

/// Ends slots by the clock while the rounds wait for input, until the host stops.
pub(super) fn keep_time(shared: &SharedTerminal, slots: &Mutex<Slots>, mut output: Output) -> Result<()> {
    let mut terminal = shared.lock();
    while !shared.is_stopping() {
        let pause = slots.locked().tick(slots::now(), &mut terminal, &mut output)?;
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
        let is_replay = choice.is_file() || self.settings.timeline() == Timeline::Recorded;
        let is_hurried = choice.is_file() && least.is_zero();
        if choice.is_file() && self.shared.wishes().is_silent() {
            tracing::warn!("{PAUSED}");
            return Ok(());
        }
        let mut input = Input::open(choice, &self.settings, health)?;
        if let Some(outbox) =
            self.output.outbox.as_ref().filter(|_| is_replay && self.wait_until_due(|_| None))
        {
            outbox.wait_for_instructions(&self.shared);
            if self.shared.lock().plan().is_idle() {
                tracing::info!(
                    "the edge now asks for none of these fields; the replay waits for a task that does"
                );
            }
        }
        let outcome = if is_hurried { self.hurry(&mut input) } else { self.repeat(&mut input, least) };
        self.output.flush()?;
        outcome?;

        let counters = self.shared.lock().counters();

        tracing::info!(
            "{} reports released, {} withheld, {} malformed rows skipped",
            counters.released,
            counters.withheld(),
            input.counts().malformed
        );
        if let Some(outbox) = self.output.outbox.as_ref().filter(|_| !self.shared.wishes().is_silent()) {
            outbox.drain(&self.shared)?;
        }
        ensure!(
            counters.unchecked == 0 || self.output.outbox.is_some(),
            "{} reports were withheld for want of a checked table",
            counters.unchecked
        );
        Ok(())
    }

    /// Reads a file at full speed. How long each part of it takes follows its rows, so under slots the reports
    /// leave together, after a round number of seconds.
    fn hurry(&mut self, input: &mut Input) -> Result<()> {
        let has_slots = self.shared.lock().plan().pacing().is_some();
        let outbox = self.output.outbox.clone().filter(|_| has_slots);
        let began = Instant::now();
        self.slots.locked().is_replaying = has_slots;
        outbox.iter().for_each(|outbox| outbox.hold_back(true));
        let outcome = self.repeat(input, Duration::ZERO);
        if let Some(outbox) = outbox {
            let taken = began.elapsed();
            thread::sleep(Duration::from_secs((taken.as_secs() + 1).next_power_of_two()) - taken);
            outbox.hold_back(false);
        }
        self.slots.locked().is_replaying = false;
        outcome
    }

    fn repeat(&mut self, input: &mut Input, least: Duration) -> Result<()> {
        let is_stream = input.is_stream();
        let shared = self.shared.clone();
        let mut turns = Turns::new(self.settings.fields.len());
        let first_due = self.first_due(least);
        let (mut entries, mut row) = (Vec::new(), Vec::new());
        let mut is_by_the_clock = false;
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
            let has_room =
                |outbox: &Arc<Outbox>| is_by_the_clock || outbox.wait_for_room(&self.shared, &mut warnings);
            if !may_read || !self.output.outbox.as_ref().is_none_or(has_room) || self.shared.is_stopping() {
                return Ok(());
            }
            let time = input.read(&mut entries)?;

            let mut terminal = shared.lock();
            let Some(time) = time else {
                return self.slots.locked().finish(slots::now(), &mut terminal, &mut self.output);
            };
            if shared.is_stopping() {
                continue;
            }
            if terminal.reporter.wishes.is_silent() {
                if !is_stream && self.settings.timeline() == Timeline::Recorded {
                    tracing::warn!("{PAUSED}");
                    return Ok(());
                }
                entries.fill(Entry::Unknown);
            }
            let now = Instant::now();
            let has_slots = terminal.plan().pacing().is_some();
            is_by_the_clock = has_slots && matches!(time, Time::Now);
            if has_slots {
                // No row is left out for the period's sake, since it may be the one that ends a level.
                self.slots.locked().read(time, &entries, slots::now(), &mut terminal, &mut self.output)?;
            } else {
                // The task's period has some slack, or a stream of the same period would lose half its rows.
                let period = least.max(terminal.plan().period() / 10 * 9);
                row.clear();
                row.extend(entries.iter().map(|entry| entry.reading()));
                if is_stream && !turns.gather(&mut row, now >= last.map_or(first_due, |last| last + period)) {
                    continue;
                }
                self.report(time, &row, &mut terminal)?;
            }
            last = Some(now);
            drop(terminal);
            if is_stream || !least.is_zero() || self.output.is_full() {
                self.output.flush()?;
            }
        }
    }

    /// Makes a round of a row.
    pub(super) fn report(
        &mut self,
        time: Time,
        row: &[Option<Reading>],
        terminal: &mut Terminal,
    ) -> Result<()> {
        self.slots.locked().advance_trace(terminal)?;
        let occasion = if let Time::Recorded(time) = time { Occasion::Recorded(time) } else { Occasion::Now };
        self.output.put(terminal.release(row, occasion)?, row)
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
