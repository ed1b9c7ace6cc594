//! Turns rows into the course of each quantity over time, and that into one value for each slot.
//!
//! Rows come here and go nowhere else. Nothing here reads a clock, and nothing here has a `Debug`.
//! Times are milliseconds since 1970, except in a [`Span`].

mod course;
mod meaning;
mod register;
mod tally;
#[cfg(test)]
mod tests;

use alpine_protocol::{Field, Length, Pacing, Span, Summary};
use anyhow::{Context, Result};
use rand::{SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use self::course::{Course, Frame};
pub use self::meaning::{Kind, Meaning, Stamps};
pub(crate) use self::tally::Tally;
use crate::{Reading, Timeline};

/// What a row says of one field.
#[derive(Clone, Copy)]
pub enum Entry {
    /// Nothing, as when the row is another device's.
    Silent,
    /// That it has no value.
    Unknown,
    /// Its value.
    Value(Reading),
}

/// The slots that are not over yet, for each offered field.
pub struct Summaries {
    pub(crate) offer: Vec<Field>,
    pub(crate) meaning: Meaning,
    pub(crate) timeline: Timeline,
    /// One for each length of slot that is asked for. All have one budget, and so the same windows.
    pub(crate) open: Vec<Open>,
    /// The latest recorded time that an earlier run took in.
    pub(crate) replayed_until: Option<i64>,
    /// Whether the rows have ended. A later run may go on with them, so it is not saved.
    has_ended: bool,
    flaws: Vec<Flaws>,
    rng: StdRng,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Open {
    pub pacing: Pacing,
    /// The slot in progress. All before it is closed.
    pub slot: Span,
    pub courses: Vec<Course>,
    /// The latest time that a row or the live clock has told.
    pub latest: Option<i64>,
}

/// A slot that is over.
pub struct Ended {
    /// Its time.
    pub slot: Span,
    /// For each offered field, every summary that it has.
    readings: Vec<[Option<Reading>; 4]>,
}

/// How often a field's slots had a value that is not the whole truth.
#[derive(Clone, Copy, Default)]
pub struct Flaws {
    /// Those that were outside its range.
    pub clamped: u64,
    /// Those in which a register's rise is known for only part of the time.
    pub partial: u64,
    /// How often a level ran out before its next row.
    pub lapses: u64,
}

impl Entry {
    /// Its value, if it has one.
    pub fn reading(self) -> Option<Reading> {
        if let Self::Value(reading) = self { Some(reading) } else { None }
    }
}

impl Ended {
    /// Each offered field's value, under the summary that is asked of the field with that index.
    pub fn readings(&self, summary_of: impl Fn(usize) -> Summary) -> Vec<Option<Reading>> {
        self.readings.iter().enumerate().map(|(index, all)| all[summary_of(index) as usize]).collect()
    }
}

impl Summaries {
    /// The most slots that are open at once. A row's time lies within them, or it tells of no slot.
    pub const MAX_OPEN: i64 = 1500;

    /// Summaries with no slot yet.
    pub fn new(offer: Vec<Field>, meaning: Meaning, timeline: Timeline) -> Result<Self> {
        let rng = StdRng::try_from_os_rng().context("the operating system gives no randomness")?;
        let flaws = vec![Flaws::default(); offer.len()];
        Ok(Self {
            offer,
            meaning,
            timeline,
            open: Vec::new(),
            replayed_until: None,
            has_ended: false,
            flaws,
            rng,
        })
    }

    /// The slots in progress, one of each length.
    pub fn slots(&self) -> impl Iterator<Item = Span> + Clone {
        self.open.iter().map(|open| open.slot)
    }

    /// The one of them that ends first.
    pub fn slot(&self) -> Option<Span> {
        self.slots().min_by_key(|slot| slot.end)
    }

    /// The latest time that it has been told, in this run or an earlier one.
    pub fn latest(&self) -> Option<i64> {
        self.open.first()?.latest
    }

    /// What the owner says that rows mean.
    pub fn meaning(&self) -> &Meaning {
        &self.meaning
    }

    /// Where the rows' times come from.
    pub fn timeline(&self) -> Timeline {
        self.timeline
    }

    /// Forgets every row, and begins with the slots that hold `second`. Each pacing has another length of slot.
    pub fn begin(&mut self, pacings: &[Pacing], second: i64) {
        let courses = vec![Course::default(); self.offer.len()];
        let open = |&pacing: &Pacing| Open {
            pacing,
            slot: pacing.slot_at(second),
            courses: courses.clone(),
            latest: None,
        };
        self.open = pacings.iter().map(open).collect();
        self.replayed_until = None;
        self.has_ended = false;
    }

    /// Follows other tasks. Slots of a new length begin empty at `second`, but for the levels that are held.
    pub fn repace(&mut self, pacings: &[Pacing], second: i64) {
        let is_news = |_: &_| !self.open.iter().map(|open| &open.pacing).eq(pacings);
        let Some(latest) = self.open.iter().max_by_key(|open| open.slot.start).filter(is_news) else {
            return;
        };
        let follow = |&pacing: &Pacing| {
            let same = self
                .open
                .iter()
                .find(|open| (open.pacing.budget, open.pacing.slot) == (pacing.budget, pacing.slot));
            let mut open = Open { pacing, ..same.unwrap_or(latest).clone() };
            if same.is_none() {
                open.slot = pacing.slot_at(second.max(open.slot.start));
                open.courses.iter_mut().for_each(Course::forget_slots);
            }
            open
        };
        self.open = pacings.iter().map(follow).collect();
    }

    /// Takes in a row. Returns whether all of it came in time: in order, and before its slot was closed.
    pub fn add(&mut self, time: i64, row: &[Entry]) -> bool {
        if self.open.is_empty() || Some(time) <= self.replayed_until {
            return false;
        }
        let mut is_in_time = true;
        for (place, open) in self.open.iter_mut().enumerate() {
            open.latest = open.latest.max(Some(time));
            is_in_time &= self.meaning.described(time) >= open.slot.start * 1000;
            for (index, (course, &entry)) in open.courses.iter_mut().zip(row).enumerate() {
                let frame = Frame::new(
                    &self.offer[index],
                    self.meaning.kinds[index],
                    &self.meaning,
                    open.pacing,
                    open.slot,
                );
                if self.timeline == Timeline::Live {
                    course.follow_the_clock_back(time);
                }
                self.flaws[index].lapses +=
                    u64::from(place == 0 && entry.reading().is_some() && course.lapses_before(time, &frame));
                is_in_time &= match entry {
                    Entry::Silent => true,
                    Entry::Unknown => course.add(time, None, &frame, &mut self.rng),
                    Entry::Value(reading) => course.add(time, Some(reading.unclamped), &frame, &mut self.rng),
                };
            }
        }
        is_in_time
    }

    /// Notes that the live clock has reached `time`.
    pub fn witness(&mut self, time: i64) {
        self.open.iter_mut().for_each(|open| open.latest = Some(time));
    }

    /// Holds no level past `time`, since nobody listened from then on.
    pub fn interrupt(&mut self, time: i64) {
        self.open.iter_mut().flat_map(|open| &mut open.courses).for_each(|course| course.expire_by(time));
    }

    /// Notes that no more recorded rows come. The last then lasts as long as the one before it, within its slot.
    pub fn end_rows(&mut self) {
        self.has_ended = true;
    }

    /// Closes the [slot](Self::slot) that ends first. The next of its length is then in progress.
    pub fn close(&mut self) -> Option<Ended> {
        let open = self.open.iter_mut().min_by_key(|open| open.slot.end)?;
        let mut ended = Ended { slot: open.slot, readings: Vec::with_capacity(self.offer.len()) };
        for (index, course) in open.courses.iter_mut().enumerate() {
            let field = &self.offer[index];
            let frame = Frame::new(field, self.meaning.kinds[index], &self.meaning, open.pacing, open.slot);
            self.flaws[index].partial += u64::from(course.is_partial(&frame));
            let values = course.close(&frame, self.has_ended, &mut self.rng);
            let readings = values.map_or([None; 4], |values| values.map(|value| Reading::new(value, field)));
            let is_clamped = |reading: Reading| reading.clamped() != reading.unclamped;
            self.flaws[index].clamped +=
                u64::from(readings[open.pacing.summary as usize].is_some_and(is_clamped));
            ended.readings.push(readings);
        }
        open.slot = open.pacing.slot_at(open.slot.end);
        Some(ended)
    }

    /// Closes every slot of this length before the one that holds `second`, and gives nothing of them.
    pub fn skip_to(&mut self, length: Length, second: i64) {
        for open in self.open.iter_mut().filter(|open| open.pacing.slot == length && open.slot.end <= second)
        {
            open.slot = open.pacing.slot_at(second);
            open.courses.iter_mut().for_each(|course| course.forget_before(open.slot));
        }
    }

    /// What was wrong with each field's slots. It is for the owner's eyes alone.
    pub fn flaws(&self) -> impl Iterator<Item = (&Field, Flaws)> {
        self.offer.iter().zip(self.flaws.iter().copied())
    }

    /// Whether it holds readings of slots that are not over. It is for the owner's eyes alone.
    pub fn holds_readings(&self) -> bool {
        self.open.iter().any(|open| open.courses.iter().any(|course| course.reaches(open.slot)))
    }

    /// Takes up a slot that release 0.2 had summarised up to `latest`, by the count of its rows.
    pub(crate) fn adopt_tallies(&mut self, tallies: Vec<Tally>, latest: i64) {
        let Some(open) = self.open.first_mut() else { return };
        open.latest = Some(latest);
        for ((course, tally), field) in open.courses.iter_mut().zip(tallies).zip(&self.offer) {
            let hold = self.meaning.hold_under(open.pacing.budget).as_millis() as i64;
            course.adopt(tally, open.slot, latest, if field.domain().categorical { 0 } else { hold });
        }
    }
}
