//! The steps from slot to slot, whatever tells the time. Times are milliseconds since 1970, except in a `Span`.

use std::time::{Duration, UNIX_EPOCH};

use alpine_privacy::{Reading, internal::Summaries};
use alpine_protocol::{Pacing, Span};
use anyhow::Result;

/// Whoever follows the slots: a terminal, or a preview.
pub(crate) trait Audience {
    fn begin(&mut self, slot: Span, pacing: Pacing) -> Result<()>;
    fn end(&mut self, slot: Span, readings: &[Option<Reading>]) -> Result<()>;
    /// Whether nothing more may be told of a window.
    fn is_closed(&self, window: Span) -> bool;
}

/// The open slots, and who follows them, for the length of one step.
pub(super) struct Clock<'a> {
    pub summaries: &'a mut Summaries,
    pub pacing: Pacing,
    pub audience: &'a mut dyn Audience,
    /// The last slot that the audience was told of.
    pub begun: &'a mut Option<Span>,
}

impl Clock<'_> {
    /// Ends every slot that is over by `time`, and begins the one that is under way then.
    pub(super) fn advance(&mut self, time: i64) -> Result<()> {
        while let Some(slot) = self.summaries.slot().filter(|slot| slot.start * 1000 < time) {
            self.begin()?;
            if slot.end * 1000 > time {
                break;
            }
            self.audience.end(slot, &self.summaries.close())?;
        }
        Ok(())
    }

    /// Tells the audience of the slot in progress, once.
    pub(super) fn begin(&mut self) -> Result<()> {
        match self.summaries.slot() {
            Some(slot) if self.begun.replace(slot) != Some(slot) => self.audience.begin(slot, self.pacing),
            _ => Ok(()),
        }
    }

    /// The window of the slot in progress.
    pub(super) fn window(&self) -> Option<Span> {
        self.summaries.slot().map(|slot| self.pacing.window().around(slot.start))
    }

    pub(super) fn window_at(&self, time: i64) -> Span {
        self.pacing.window().around(seconds(time))
    }

    pub(super) fn slot_length(&self) -> i64 {
        i64::from(self.pacing.slot.seconds()) * 1000
    }
}

pub(super) fn seconds(time: i64) -> i64 {
    time.div_euclid(1000)
}

/// Milliseconds since 1970, by the calendar.
pub(crate) fn now() -> i64 {
    UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64)
}

/// Seconds since 1970 as an RFC 3339 time.
pub(crate) fn date(time: i64) -> impl std::fmt::Display {
    let seconds = time.clamp(0, u32::MAX.into()).unsigned_abs();
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds))
}
