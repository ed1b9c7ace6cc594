//! Gives rows to the summaries, and ends slots by whichever clock the owner has chosen.

use std::time::Duration;

use alpine_privacy::{
    Timeline,
    internal::{Entry, Flaws, Summaries},
};
use alpine_protocol::{Field, Pacing, Span};
use anyhow::Result;

use super::{
    clock::{Audience, Clock, seconds},
    live::Live,
    recorded::Recorded,
};
use crate::internal::{config::Config, input::Time};

/// The default grace is this share of a slot, up to this long.
const GRACE: (u32, Duration) = (20, Duration::from_secs(60));

/// Times are milliseconds since 1970.
pub(crate) struct Timekeeper {
    pub summaries: Summaries,
    grace: Option<Duration>,
    /// One for each length of slot. There must be one before it is told of a time.
    pacings: Vec<Pacing>,
    begun: Vec<Span>,
    live: Live,
    recorded: Recorded,
}

impl Timekeeper {
    pub(crate) fn new(settings: &Config, is_stream: bool, now: i64) -> Result<Self> {
        Ok(Self {
            summaries: Summaries::new(settings.fields.clone(), settings.meaning(), settings.timeline())?,
            grace: settings.grace,
            pacings: Vec::new(),
            begun: Vec::new(),
            live: Live::new(),
            recorded: Recorded::new(is_stream.then_some(now)),
        })
    }

    /// Keeps the slots of other tasks from now on. The audience hears again of those that are in progress.
    pub(crate) fn follow(&mut self, pacings: impl IntoIterator<Item = Pacing>) {
        self.pacings = pacings.into_iter().collect();
        self.pacings.sort_by_key(|pacing| pacing.slot);
        self.pacings.dedup_by_key(|pacing| pacing.slot);
        self.begun.clear();
    }

    /// Takes in a row. The audience hears nothing of a live one.
    pub(crate) fn read(
        &mut self,
        time: Time,
        row: &[Entry],
        now: i64,
        audience: &mut dyn Audience,
    ) -> Result<()> {
        let (mut clock, _, recorded) = self.parts(now, audience);
        if let Time::Recorded(second) = time {
            return recorded.read(&mut clock, second.clamp(0, u32::MAX.into()) * 1000, row, now);
        }
        if clock.summaries.slot().is_none() {
            clock.summaries.begin(clock.pacings, seconds(now));
        }
        clock.summaries.add(now, row);
        Ok(())
    }

    /// Ends the slots that the calendar has passed.
    pub(crate) fn tick(&mut self, now: i64, audience: &mut dyn Audience) -> Result<()> {
        let grace = self.grace().as_millis() as i64;
        let (mut clock, live, recorded) = self.parts(now, audience);
        match clock.summaries.timeline() {
            Timeline::Live => live.tick(&mut clock, now, grace),
            Timeline::Recorded => recorded.tick(&mut clock, now, grace),
        }
    }

    /// At the end of the input: ends the slots that are over, and tells the owner what was left out.
    pub(crate) fn finish(&mut self, now: i64, audience: &mut dyn Audience) -> Result<()> {
        let (mut clock, live, recorded) = self.parts(now, audience);
        match clock.summaries.timeline() {
            Timeline::Live => live.tick(&mut clock, now, 0)?,
            Timeline::Recorded => recorded.finish(&mut clock, now)?,
        }
        self.warnings().for_each(|warning| tracing::warn!("{warning}"));
        Ok(())
    }

    /// How long after its end a live slot is drawn. It goes by the shortest, whose next must still be open then.
    fn grace(&self) -> Duration {
        let slot = Duration::from_secs(self.pacings.first().map_or(0, |pacing| pacing.slot.seconds().into()));
        self.grace.unwrap_or((slot / GRACE.0).min(GRACE.1)).min(slot * (Summaries::MAX_OPEN as u32 - 2))
    }

    pub(crate) fn until_next_draw(&self, now: i64) -> Duration {
        let closed = now - self.grace().as_millis() as i64;
        let ends = self.pacings.iter().map(|pacing| pacing.slot_at(seconds(closed)).end * 1000);
        ends.min().map_or(Duration::MAX, |end| Duration::from_millis(end.abs_diff(closed)))
    }

    /// The slot in progress, if it has readings and is not over.
    pub(crate) fn unfinished(&self, now: i64) -> Option<Span> {
        self.summaries.slot().filter(|slot| seconds(now) < slot.end && self.summaries.holds_readings())
    }

    /// What was left out or cut off so far. It depends on the readings, so it is for the owner alone.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let of_field = |(field, Flaws { clamped, partial, lapses }): (&Field, _)| {
            let name = field.name();
            let clamped = (clamped > 0)
                .then(|| format!("the value of {clamped} slots is outside {field}, and is clamped"));
            let partial = (partial > 0).then(|| {
                format!(
                    "in {partial} slots the rise of `{name}` is known for only part of the time, or for none; a register \
                     needs rows near each window's start and end"
                )
            });
            let lapses = (lapses > 0).then(|| {
                format!(
                    "`{name}` was silent for longer than its hold {lapses} times, and had no value meanwhile; if it speaks \
                     only on change, give a longer --hold"
                )
            });
            clamped.into_iter().chain(partial).chain(lapses)
        };
        self.recorded.skipped.warnings().chain(self.summaries.flaws().flat_map(of_field))
    }

    fn parts<'a>(
        &'a mut self,
        now: i64,
        audience: &'a mut dyn Audience,
    ) -> (Clock<'a>, &'a mut Live, &'a mut Recorded) {
        let Self { summaries, pacings, begun, live, recorded, .. } = self;
        summaries
            .repace(pacings, if summaries.timeline() == Timeline::Live { seconds(now) } else { i64::MIN });
        (Clock { summaries, pacings, audience, begun }, live, recorded)
    }
}
