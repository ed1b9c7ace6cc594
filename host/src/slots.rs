//! Reports in slots: tells the pacer the time, and releases what it gives.
//!
//! Times go back, repeat and leap. A reading whose slot is over is skipped. A leap ends the slot in
//! progress, so it is believed only once it is borne out: a recorded one by the next row, and the
//! clock's, backward, by lasting.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_privacy::{Pacer, Reading, Timeline, unix_time};
use alpine_protocol::{Epsilon, Pacing, Span};
use anyhow::Result;

use crate::internal::{
    config::Config,
    input::Time,
    output::Output,
    round::{Occasion, Terminal},
};

/// How often the slot in progress and the running clock are saved.
const CHECKPOINT: Duration = Duration::from_secs(300);
/// How long the clock must stay in an earlier window. A machine with no battery starts in the past.
const SET_BACK: Duration = Duration::from_secs(600);
/// The time between rehearsals while new components are on probation, and between ticks otherwise.
const REHEARSAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_secs(10);

pub(crate) struct Slots {
    pacer: Pacer,
    timeline: Timeline,
    state: PathBuf,
    /// A recorded row that leaps, until the next shows whether it is a stray.
    held: Option<(i64, Vec<Option<Reading>>)>,
    /// Since when the clock has been before the window in progress.
    set_back: Option<Instant>,
    /// When the last checkpoint was written. `None` makes the next one due.
    saved: Option<Instant>,
    late: u64,
    strays: u64,
    warnings: Throttle,
}

impl Slots {
    /// Takes up the slot that the last run left.
    pub(crate) fn open(settings: &Config, terminal: &Terminal) -> Result<Self> {
        let timeline = if settings.time_column.is_some() { Timeline::Recorded } else { Timeline::Live };
        let state = settings.state_dir()?;
        let mut pacer = Pacer::new(settings.fields.clone(), timeline)?;
        if let Err(error) = pacer.resume(&state, &terminal.ledger) {
            tracing::warn!("the slot that was in progress is dropped: {error:#}");
        }
        Ok(Self {
            pacer,
            timeline,
            state,
            held: None,
            set_back: None,
            saved: Some(Instant::now()),
            late: 0,
            strays: 0,
            warnings: Throttle::once_every(SET_BACK),
        })
    }

    /// Takes in a row, and reports the slot that it ends.
    pub(crate) fn read(
        &mut self,
        time: Time,
        row: &[Option<Reading>],
        terminal: &mut Terminal,
        output: &mut Output,
    ) -> Result<()> {
        let Some(pacing) = terminal.plan().pacing() else { return Ok(()) };
        let Time::Recorded(time) = time else { return self.follow_clock(row, pacing, terminal, output) };

        if let Some((leap, leaping)) = self.held.take() {
            if self.pacer.slot().is_none_or(|slot| time.abs_diff(leap) <= time.abs_diff(slot.start)) {
                self.advance(leap, &leaping, pacing, terminal, output)?;
            } else {
                self.strays += 1;
            }
        }
        let is_near =
            |slot: Span| slot.contains(time) || slot.contains(time - i64::from(pacing.slot.seconds()));
        if self.pacer.is_past(time, pacing, &terminal.ledger) {
            self.late += 1;
        } else if self.pacer.slot().is_none_or(is_near) {
            self.advance(time, row, pacing, terminal, output)?;
        } else {
            self.held = Some((time, row.into()));
        }
        Ok(())
    }

    /// Does what needs no reading: ends a slot by the clock, rehearses, and saves. Returns how long
    /// until that is due again.
    pub(crate) fn tick(&mut self, terminal: &mut Terminal, output: &mut Output) -> Result<Duration> {
        let plan = terminal.plan();
        let Some(pacing) = plan.pacing().filter(|_| !plan.is_idle()) else { return Ok(TICK) };
        match self.timeline {
            Timeline::Live => self.follow_clock(&[], pacing, terminal, output)?,
            Timeline::Recorded => drop(terminal.rehearse()),
        }
        output.put(None)?;
        if self.saved.is_none_or(|saved| saved.elapsed() >= CHECKPOINT) {
            self.save(terminal)?;
        }
        let pause = if terminal.chooser.sets.is_proven() { TICK } else { REHEARSAL };
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let slot_end = Duration::from_secs(pacing.slot.around(now.as_secs() as i64).end as u64);
        Ok(if self.timeline == Timeline::Live { pause.min(slot_end - now) } else { pause })
    }

    /// At the end of the input: reports the last slot if it is over, and says what was left out.
    pub(crate) fn finish(&mut self, terminal: &mut Terminal, output: &mut Output) -> Result<()> {
        let Some(pacing) = terminal.plan().pacing() else { return Ok(()) };
        let now = unix_time() as i64;
        match self.held.take() {
            Some((leap, row)) if leap <= now => self.advance(leap, &row, pacing, terminal, output)?,
            stray => self.strays += u64::from(stray.is_some()),
        }
        if let Some(slot) = self.pacer.slot().filter(|slot| slot.end <= now) {
            self.report_before(slot.end, terminal, output)?;
        }

        if self.late > 0 {
            tracing::warn!(
                "{} rows are skipped because their slots are over: they were read before, or their times go back",
                self.late
            );
        }
        if self.strays > 0 {
            tracing::warn!(
                "{} rows are skipped because their times are far from their neighbours'",
                self.strays
            );
        }
        if let Some(slot) = self.pacer.slot().filter(|_| self.pacer.holds_readings()) {
            let hint = if self.timeline == Timeline::Live {
                "; if the rows have times of their own, give --time-column"
            } else {
                ""
            };
            tracing::info!(
                "the slot until {} is not over, so its summary is kept for the next run{hint}",
                date(slot.end)
            );
        }
        Ok(())
    }

    /// Saves the ledger, and then the slot in progress, if the terminal has had one.
    pub(crate) fn save(&mut self, terminal: &mut Terminal) -> Result<()> {
        self.saved = Some(Instant::now());
        terminal.ledger.settle()?;
        if self.pacer.window().is_some() { self.pacer.save(&self.state) } else { Ok(()) }
    }

    pub(crate) fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    pub(crate) fn timeline(&self) -> Timeline {
        self.timeline
    }

    fn follow_clock(
        &mut self,
        row: &[Option<Reading>],
        pacing: Pacing,
        terminal: &mut Terminal,
        output: &mut Output,
    ) -> Result<()> {
        let now = unix_time() as i64;
        let is_back = self.pacer.window().is_some_and(|window| now < window.start);
        self.set_back = is_back.then(|| self.set_back.unwrap_or_else(Instant::now));
        let is_doubted = self.set_back.is_some_and(|since| since.elapsed() < SET_BACK);
        if !is_doubted && !self.pacer.is_past(now, pacing, &terminal.ledger) {
            return self.advance(now, row, pacing, terminal, output);
        }
        terminal.rehearse();
        if self.pacer.slot().is_some_and(|slot| now < slot.start) && self.warnings.admit() {
            tracing::warn!("the clock has gone back to {}; readings are skipped meanwhile", date(now));
        }
        Ok(())
    }

    fn advance(
        &mut self,
        time: i64,
        row: &[Option<Reading>],
        pacing: Pacing,
        terminal: &mut Terminal,
        output: &mut Output,
    ) -> Result<()> {
        self.report_before(time, terminal, output)?;
        // A fault's smallest ε would scatter the budget over every slot.
        let proposed = terminal.rehearse().unwrap_or(Epsilon::MAX);
        self.pacer.enter(time, pacing, proposed, &mut terminal.ledger);
        if !row.is_empty() {
            self.pacer.take_in(time, row);
        }
        Ok(())
    }

    /// Reports the slot in progress if it was picked, and `time` is outside it.
    fn report_before(&mut self, time: i64, terminal: &mut Terminal, output: &mut Output) -> Result<()> {
        let Some(due) = self.pacer.leave_for(time) else { return Ok(()) };
        // The last checkpoint holds this slot's readings, which are no longer needed.
        self.saved = None;
        let occasion = Occasion::Slot { slot: due.slot, timeline: self.timeline, share: due.share };
        output.put(terminal.release(&due.readings, occasion)?)
    }
}

/// Seconds since 1970 as an RFC 3339 time.
pub(super) fn date(time: i64) -> impl std::fmt::Display {
    let seconds = time.clamp(0, u32::MAX.into()).unsigned_abs();
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + Duration::from_secs(seconds))
}
