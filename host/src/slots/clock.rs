//! The steps from slot to slot, whatever tells the time. Times are milliseconds since 1970, except in a `Span`.

use std::time::{Duration, UNIX_EPOCH};

use alpine_privacy::internal::{Ended, Summaries};
use alpine_protocol::{Pacing, Span};
use anyhow::Result;

/// Whoever follows the slots: a terminal, or a preview.
pub(crate) trait Audience {
    fn begin(&mut self, slot: Span) -> Result<()>;
    fn end(&mut self, ended: &Ended) -> Result<()>;
    /// Whether nothing more may be told of a window.
    fn is_closed(&self, window: Span) -> bool;
}

/// The open slots, and who follows them, for the length of one step.
pub(super) struct Clock<'a> {
    pub summaries: &'a mut Summaries,
    /// One for each length of slot. There is one at least, and all have the same windows.
    pub pacings: &'a [Pacing],
    pub audience: &'a mut dyn Audience,
    /// The slots in progress that the audience was told of.
    pub begun: &'a mut Vec<Span>,
}

impl Clock<'_> {
    /// Ends every slot that is over by `time`, in the order of their ends, and begins those that are under way then.
    /// So no slot of a window begins before all of the window before it have ended.
    pub(super) fn advance(&mut self, time: i64) -> Result<()> {
        while let Some(slot) = self.summaries.slot() {
            self.begin_before(time)?;
            if slot.end * 1000 > time {
                break;
            }
            self.end()?;
        }
        Ok(())
    }

    /// Ends the slot that ends first.
    pub(super) fn end(&mut self) -> Result<()> {
        self.summaries.close().map_or(Ok(()), |ended| self.audience.end(&ended))
    }

    /// Tells the audience, once, of each slot in progress that begins before `time` and before any of them ends.
    pub(super) fn begin_before(&mut self, time: i64) -> Result<()> {
        let limit = self.summaries.slot().map_or(time, |first| time.min(first.end * 1000));
        for slot in self.summaries.slots().filter(|slot| slot.start * 1000 < limit) {
            if !self.begun.contains(&slot) {
                self.begun.retain(|other| other.length() != slot.length());
                self.begun.push(slot);
                self.audience.begin(slot)?;
            }
        }
        Ok(())
    }

    /// The window of the slot in progress.
    pub(super) fn window(&self) -> Option<Span> {
        self.summaries.slot().map(|slot| self.pacings[0].window_at(slot.start))
    }

    pub(super) fn window_at(&self, time: i64) -> Span {
        self.pacings[0].window_at(seconds(time))
    }

    /// That of the shortest slots.
    pub(super) fn slot_length(&self) -> i64 {
        self.pacings.iter().map(|pacing| i64::from(pacing.slot.seconds()) * 1000).min().unwrap_or(0)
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
