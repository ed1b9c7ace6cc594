//! Reports in slots. Rows go to the summaries; the `timekeeper` says when a slot begins and ends, and only
//! then, or on a tick of the clock, do components run.

mod clock;
mod live;
mod recorded;
mod timekeeper;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use alpine_privacy::{
    Timeline,
    internal::{self as privacy, Ended, Entry, Floor, Pacer, Portion, Sharder},
};
use alpine_protocol::{Epsilon, Pacing, Span};
use anyhow::Result;

pub(crate) use self::{
    clock::{Audience, date, now},
    timekeeper::Timekeeper,
};
use crate::internal::{
    config::Config,
    input::Time,
    output::Output,
    probes::Trace,
    round::{Occasion, Plan, Terminal},
};

/// How often the open slots and the running clock are saved.
const CHECKPOINT: Duration = Duration::from_secs(300);
/// The time between rehearsals while new components are on probation, and between ticks otherwise.
const REHEARSAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_secs(10);

pub(crate) struct Slots {
    keeper: Timekeeper,
    /// Those of the plan that the keeper follows.
    schedules: Vec<(Pacing, Portion)>,
    rounds: Rounds,
    state: PathBuf,
    /// Whether a file is being read at full speed. A tick would then tell components how far it has come.
    pub is_replaying: bool,
}

/// What follows the slots.
struct Rounds {
    pacer: Pacer,
    sharder: Sharder,
    floor: Floor,
    timeline: Timeline,
    trace: Option<Trace>,
    /// When the last checkpoint was written. `None` makes the next one due.
    saved: Option<Instant>,
}

/// The terminal, for as long as the timekeeper needs it.
struct Reporting<'a> {
    rounds: &'a mut Rounds,
    terminal: &'a mut Terminal,
    output: &'a mut Output,
}

impl Slots {
    /// Takes up the slots that the last run left open. Times are milliseconds since 1970.
    pub(crate) fn open(
        settings: &Config,
        terminal: &Terminal,
        trace: Option<Trace>,
        is_stream: bool,
        now: i64,
    ) -> Result<Self> {
        let state = settings.state_dir()?;
        let mut keeper = Timekeeper::new(settings, is_stream, now)?;
        let (mut pacer, mut sharder) = (Pacer::new()?, Sharder::new()?);
        if let Err(error) =
            privacy::resume(&state, &mut pacer, &mut keeper.summaries, &mut sharder, &terminal.ledger)
        {
            tracing::warn!("the slot that was in progress is dropped: {error:#}");
        }
        let rounds = Rounds {
            pacer,
            sharder,
            floor: settings.floor,
            timeline: settings.timeline(),
            trace,
            saved: Some(Instant::now()),
        };
        Ok(Self { keeper, schedules: Vec::new(), rounds, state, is_replaying: false })
    }

    /// Has the keeper follow the terminal's plan. Returns whether that has slots.
    fn follow(&mut self, terminal: &Terminal) -> bool {
        if !terminal.plan().schedules().eq(self.schedules.iter().copied()) {
            self.schedules = terminal.plan().schedules().collect();
            self.keeper.follow(self.schedules.iter().map(|&(pacing, _)| pacing));
        }
        !self.schedules.is_empty()
    }

    /// Takes in a row. A recorded one may move the recorded clock on.
    pub(crate) fn read(
        &mut self,
        time: Time,
        row: &[Entry],
        now: i64,
        terminal: &mut Terminal,
        output: &mut Output,
    ) -> Result<()> {
        if !self.follow(terminal) {
            return Ok(());
        }
        let audience = &mut Reporting { rounds: &mut self.rounds, terminal, output };
        self.keeper.read(time, row, now, audience)
    }

    /// Does what the clock calls for: rehearses, ends slots, and saves. Returns how long until that is due again.
    pub(crate) fn tick(
        &mut self,
        now: i64,
        terminal: &mut Terminal,
        output: &mut Output,
    ) -> Result<Duration> {
        if terminal.plan().is_idle() || !self.follow(terminal) {
            return Ok(TICK);
        }
        if !self.is_replaying {
            if self.rounds.timeline == Timeline::Live {
                self.advance_trace(terminal)?;
            }
            terminal.rehearse();
            self.keeper.tick(now, &mut Reporting { rounds: &mut self.rounds, terminal, output })?;
            output.put(None, &[])?;
        }
        if self.rounds.saved.is_none_or(|saved| saved.elapsed() >= CHECKPOINT) {
            self.save(terminal)?;
        }
        let pause = if terminal.chooser.sets.is_proven() { TICK } else { REHEARSAL };
        Ok(pause.min(self.keeper.until_next_draw(now)))
    }

    /// At the end of the input: reports the slots that are over, and says what was left out.
    pub(crate) fn finish(&mut self, now: i64, terminal: &mut Terminal, output: &mut Output) -> Result<()> {
        if !self.follow(terminal) {
            return Ok(());
        }
        self.keeper.finish(now, &mut Reporting { rounds: &mut self.rounds, terminal, output })?;
        if let Some(slot) = self.keeper.unfinished(now) {
            let hint = match self.rounds.timeline {
                Timeline::Live => "; if the rows have times of their own, give --time-column",
                Timeline::Recorded => "",
            };
            let end = date(slot.end);
            tracing::info!("the slot until {end} is not over, so its summary is kept for the next run{hint}");
        }
        Ok(())
    }

    /// Saves the ledger, and then the open slots, if the terminal has had any.
    pub(crate) fn save(&mut self, terminal: &mut Terminal) -> Result<()> {
        self.rounds.saved = Some(Instant::now());
        terminal.ledger.settle()?;
        let summaries = &self.keeper.summaries;
        summaries.slot().map_or(Ok(()), |_| {
            privacy::save(&self.state, &self.rounds.pacer, summaries, &self.rounds.sharder)
        })
    }

    /// Gives the scorers the next row of the channel's trace, if there is one.
    pub(crate) fn advance_trace(&mut self, terminal: &mut Terminal) -> Result<()> {
        self.rounds.advance_trace(terminal)
    }

    pub(crate) fn pacer(&self) -> &Pacer {
        &self.rounds.pacer
    }

    pub(crate) fn keeper(&self) -> &Timekeeper {
        &self.keeper
    }
}

impl Rounds {
    fn advance_trace(&mut self, terminal: &mut Terminal) -> Result<()> {
        let Some(trace) = &mut self.trace else { return Ok(()) };
        trace.advance()?.for_each(|(signal, value)| terminal.chooser.signals.set(signal, value));
        Ok(())
    }
}

impl Audience for Reporting<'_> {
    fn begin(&mut self, slot: Span) -> Result<()> {
        if self.rounds.timeline == Timeline::Recorded {
            self.rounds.advance_trace(self.terminal)?;
        }
        // A fault's smallest ε would scatter the budget over every slot.
        let proposed = self.terminal.rehearse().unwrap_or(Epsilon::MAX);
        let Terminal { reporter, ledger, chooser, .. } = self.terminal;
        let all = reporter.shared_plan();
        let schedules = all.schedules();
        for schedule in schedules.clone().filter(|(pacing, _)| Some(pacing.slot) == slot.length()) {
            self.rounds.pacer.begin(slot, schedule, proposed, ledger);
        }
        let (cap, has_the_slot) = (ledger.limits().per_report, |plan: &&Plan| {
            plan.pacing().map(|pacing| pacing.slot) == slot.length()
        });
        for plan in all.working().filter(has_the_slot).filter(|plan| plan.can_be_planned()) {
            self.rounds.pacer.consult(slot, plan.portion(), (self.rounds.floor, proposed), |prospect| {
                chooser.plan(prospect, cap)
            });
        }
        reporter.is_planned = self.rounds.pacer.is_planned();
        self.rounds.pacer.keep_only(|task| schedules.clone().any(|(_, portion)| portion.task == task));
        Ok(())
    }

    fn end(&mut self, ended: &Ended) -> Result<()> {
        let all = self.terminal.reporter.shared_plan();
        let mut due =
            all.working().filter(|plan| plan.pacing().map(|pacing| pacing.slot) == ended.slot.length());
        due.try_for_each(|plan| self.report(plan, ended))
    }

    fn is_closed(&self, window: Span) -> bool {
        self.terminal.ledger.is_closed(window)
    }
}

impl Reporting<'_> {
    /// Makes one task's reports of a slot, if it has any.
    fn report(&mut self, plan: &Plan, ended: &Ended) -> Result<()> {
        let Rounds { pacer, timeline, .. } = &*self.rounds;
        let (slot, timeline, portion) = (ended.slot, *timeline, plan.portion());
        let (share, chance) = (pacer.share_of(portion, slot), pacer.chance_of(portion));
        // A secure task has every slot reported.
        let is_reported = if plan.is_secure() { !pacer.rests() } else { share.is_some() };
        if !is_reported || self.terminal.reporter.wishes.forbids(Some(slot)) {
            return Ok(());
        }
        // A replay waits for room. The clock cannot, and spends nothing on a report that cannot be kept.
        if timeline == Timeline::Live && self.output.outbox.as_ref().is_some_and(|outbox| outbox.is_full()) {
            tracing::warn!("the spool is full, so the slot until {} is not reported", date(slot.end));
            return Ok(());
        }
        // The last checkpoint holds this slot's readings, which are no longer needed.
        self.rounds.saved = None;
        let readings = &ended.readings(|offered| plan.summary_of(offered));
        if let Some(share) = share.filter(|_| !plan.is_secure()) {
            return self.output.put(
                self.terminal.release(readings, Occasion::Slot { slot, timeline, portion, share, chance })?,
                readings,
            );
        }
        let Terminal { reporter, ledger, .. } = self.terminal;
        let reports =
            reporter.shard(&mut self.rounds.sharder, ledger, readings, (slot, timeline, portion))?;
        self.output.put_shares(plan, slot, readings, &reports)
    }
}
