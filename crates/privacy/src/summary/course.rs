//! One field's course: its last row, and what it has put into the slots that are still open.

use std::{collections::BTreeMap, ops::Range};

use alpine_protocol::{Field, Pacing, Span, Summary};
use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{Kind, Meaning, Stamps, Summaries, Tally, register};

/// Readings are held within ± this, so that no sum of them is infinite or NaN.
const LARGEST: f64 = 1e200;
/// A register that rises by this many times its field's range in one slot has jumped.
const JUMP: f64 = 10.0;
/// The share of a slot that a rise must be known for, not to be remarked on.
const NEARLY_WHOLE: f64 = 0.98;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Course {
    last: Option<Row>,
    /// By the first second of their slots.
    slots: BTreeMap<i64, Tally>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Row {
    time: i64,
    value: Option<f64>,
    /// When it is held no longer.
    expiry: i64,
    /// How long after the row before it it came.
    gap: Option<i64>,
    /// That row's value, if it was higher.
    fell_from: Option<f64>,
}

/// All that a course is cut into slots by.
pub(super) struct Frame<'a> {
    field: &'a Field,
    kind: Kind,
    meaning: &'a Meaning,
    pacing: Pacing,
    /// The slot in progress.
    slot: Span,
}

impl Course {
    /// Takes in a row. Returns `false`, and leaves it out, if it is earlier than the last.
    pub(super) fn add(
        &mut self,
        time: i64,
        value: Option<f64>,
        frame: &Frame<'_>,
        rng: &mut impl Rng,
    ) -> bool {
        let value = value.map(|value| value.clamp(-LARGEST, LARGEST));
        let is_in_order = self.last.is_none_or(|last| last.time <= time);
        match (frame.kind, frame.meaning.stamps) {
            (Kind::Amount, _) => {
                let moment = frame.meaning.described(time);
                self.be_quiet_until(moment, frame);
                value.inspect(|&amount| self.spread(amount, moment..moment + 1, frame));
            }
            _ if !is_in_order => return false,
            (Kind::Level, Stamps::Start) => self.hold_last_until(time, frame, rng),
            (Kind::Level, Stamps::End) => self.describe_the_past(time, value, frame, rng),
            (Kind::Register, _) => self.rise_to(time, value, frame),
        }
        // A register goes on counting while it cannot be read.
        if is_in_order && (value.is_some() || frame.kind != Kind::Register) {
            let gap = self.last.and_then(|last| Some(time - last.time).filter(|&gap| gap > 0).or(last.gap));
            let fell_from = self.last.filter(|last| frame.is_one_window(last.time, time + 1));
            let fell_from = fell_from.and_then(|last| last.value).filter(|&before| Some(before) > value);
            self.last = Some(Row { time, value, expiry: time + frame.hold(), gap, fell_from });
        }
        true
    }

    /// Whether a level has run out before a row at `time`.
    pub(super) fn lapses_before(&self, time: i64, frame: &Frame<'_>) -> bool {
        frame.kind == Kind::Level
            && self.last.is_some_and(|last| last.value.is_some() && time - last.time > frame.hold())
    }

    /// Whether a register's rows leave much of the slot in progress open, so that its rise is too small or none.
    pub(super) fn is_partial(&self, frame: &Frame<'_>) -> bool {
        let known = self.slots.get(&frame.slot.start).map_or(0, |tally| tally.time());
        let has_a_row = self.last.is_some_and(|last| last.time >= frame.slot.start * 1000);
        frame.kind == Kind::Register
            && has_a_row
            && (known as f64) < NEARLY_WHOLE * frame.slot_length() as f64
    }

    /// Every summary of the slot in progress, which is then forgotten.
    pub(super) fn close(
        &mut self,
        frame: &Frame<'_>,
        has_ended: bool,
        rng: &mut impl Rng,
    ) -> Option<[f64; 4]> {
        let until = self.last.map_or(0, |last| last.end(has_ended, frame)).min(frame.slot.end * 1000);
        if frame.kind != Kind::Level {
            self.be_quiet_until(until, frame);
            return self.slots.remove(&frame.slot.start).map(|tally| [tally.total(); 4]);
        }
        if let (Some(Row { time, value: Some(value), .. }), Stamps::Start) = (self.last, frame.meaning.stamps)
        {
            self.hold(value, time..until, frame, rng);
        }
        let tally = self.slots.remove(&frame.slot.start)?;
        Some(Summary::ALL.map(|summary| tally.level(summary, frame.field.domain().categorical)))
    }

    /// Dates the last row no later than `time`, so that a clock that was set back loses no row.
    pub(super) fn follow_the_clock_back(&mut self, time: i64) {
        if let Some(last) = self.last.as_mut().filter(|last| last.time > time) {
            last.expiry -= last.time - time;
            last.time = time;
        }
    }

    pub(super) fn expire_by(&mut self, time: i64) {
        self.last.iter_mut().for_each(|last| last.expiry = last.expiry.min(time));
    }

    pub(super) fn forget_slots(&mut self) {
        self.slots.clear();
    }

    pub(super) fn forget_before(&mut self, slot: Span) {
        self.slots = self.slots.split_off(&slot.start);
    }

    /// Whether a row has told of `slot` or a later one.
    pub(super) fn reaches(&self, slot: Span) -> bool {
        !self.slots.is_empty()
            || self.last.is_some_and(|last| last.value.is_some() && last.time >= slot.start * 1000)
    }

    /// Takes a tally of rows for the level of `slot` up to `time`.
    pub(super) fn adopt(&mut self, tally: Tally, slot: Span, time: i64, hold: i64) {
        if let Some((tally, value)) = tally.stretched((time - slot.start * 1000).max(1).unsigned_abs()) {
            self.slots.insert(slot.start, tally);
            self.last =
                Some(Row { time, value: Some(value), expiry: time + hold, gap: None, fell_from: None });
        }
    }

    /// A row that is replaced at once still counts for an instant, so that it can be a minimum or a maximum.
    fn hold_last_until(&mut self, time: i64, frame: &Frame<'_>, rng: &mut impl Rng) {
        if let Some(Row { time: since, value: Some(value), expiry, .. }) = self.last {
            self.hold(value, since..time.max(since + 1).min(expiry), frame, rng);
        }
    }

    /// Counts silence after the last row as no use, within that row's window, if the owner has said how long the
    /// sensor may be silent.
    fn be_quiet_until(&mut self, until: i64, frame: &Frame<'_>) {
        if let (Some(Row { time, value: Some(_), expiry, .. }), Some(_)) = (self.last, frame.meaning.hold) {
            let since = if frame.kind == Kind::Amount { frame.meaning.described(time) } else { time };
            self.spread(0.0, since..until.min(expiry).min(frame.window_at(since).end), frame);
        }
    }

    /// The first row of all reaches back as far as the second does, within its slot.
    fn describe_the_past(&mut self, time: i64, value: Option<f64>, frame: &Frame<'_>, rng: &mut impl Rng) {
        if let Some(Row { time: first, value: Some(value), gap: None, .. }) = self.last {
            let since = (first - (time - first).min(frame.hold())).max(frame.slot_at(first - 1).start);
            self.hold(value, since..first - 1, frame, rng);
        }
        let since = self.last.map_or(time, |last| last.time).min(time - 1).max(time - frame.hold());
        value
            .inspect(|&value| self.hold(value, since.max(frame.window_at(time - 1).start)..time, frame, rng));
    }

    fn rise_to(&mut self, time: i64, value: Option<f64>, frame: &Frame<'_>) {
        let Some((last, (before, now))) = self.last.and_then(|last| Some((last, last.value.zip(value)?)))
        else {
            return;
        };
        let since = last.time.min(time - 1);
        if !frame.is_one_window(since, time) {
            return self.be_quiet_until(time, frame);
        }
        if frame.meaning.hold.is_some() && time > last.expiry {
            return;
        }
        let (low, high) = frame.field.range();
        let slots = ((time - since) as f64 / frame.slot_length() as f64).max(1.0);
        let Some(rise) =
            register::rise(last.fell_from, before, now, JUMP * high.abs().max(low.abs()) * slots)
        else {
            return;
        };
        // A live slot may have been drawn before this row came. What it then lacked is added to the next.
        let open = frame.slot.start * 1000;
        let drawn_until = match frame.meaning.hold {
            Some(_) => open,
            None => frame.slot_at(since - 1).end.min(open),
        };
        let lacked = drawn_until - since;
        if lacked > 0 && time > open {
            let share = lacked as f64 / (time - since) as f64;
            self.slots.entry(frame.slot.start).or_default().add(rise * share, lacked.unsigned_abs());
        }
        self.spread(rise, since..time, frame);
    }

    fn hold(&mut self, value: f64, time: Range<i64>, frame: &Frame<'_>, rng: &mut impl Rng) {
        let is_category = frame.field.domain().categorical;
        for (slot, length) in frame.cut(time) {
            self.slots.entry(slot).or_default().hold(value, length, is_category, rng);
        }
    }

    /// Divides an amount evenly over its time.
    fn spread(&mut self, amount: f64, time: Range<i64>, frame: &Frame<'_>) {
        let whole = (time.end - time.start) as f64;
        for (slot, length) in frame.cut(time) {
            self.slots.entry(slot).or_default().add(amount * (length as f64 / whole), length);
        }
    }
}

impl Row {
    fn end(&self, is_the_last: bool, frame: &Frame<'_>) -> i64 {
        if !is_the_last {
            return self.expiry;
        }
        let like_the_one_before = self.gap.map_or(i64::MAX, |gap| self.time + gap);
        self.expiry.min(like_the_one_before).min(frame.slot_at(self.time).end)
    }
}

impl<'a> Frame<'a> {
    pub(super) fn new(
        field: &'a Field,
        kind: Kind,
        meaning: &'a Meaning,
        pacing: Pacing,
        slot: Span,
    ) -> Self {
        Self { field, kind, meaning, pacing, slot }
    }

    /// Each open slot that `time` reaches into, and how far.
    fn cut(&self, time: Range<i64>) -> impl Iterator<Item = (i64, u64)> + use<> {
        let length = self.slot_length();
        let open = self.slot.start * 1000;
        let (from, to) = (time.start.max(open), time.end.min(open + Summaries::MAX_OPEN * length));
        let starts = (self.slot_at(from).start..to).step_by(length as usize).filter(move |_| from < to);
        starts.map(move |start| (start / 1000, (to.min(start + length) - from.max(start)).unsigned_abs()))
    }

    /// Whether no window of the budget's begins between two times. One may begin at either.
    fn is_one_window(&self, from: i64, to: i64) -> bool {
        self.window_at(to - 1).start <= from
    }

    /// With no budget, all time is one window.
    fn window_at(&self, time: i64) -> Range<i64> {
        let window = self.pacing.budget.map(|budget| budget.window_at(time.div_euclid(1000)));
        window.map_or(i64::MIN..i64::MAX, milliseconds)
    }

    fn slot_at(&self, time: i64) -> Range<i64> {
        milliseconds(self.pacing.slot_at(time.div_euclid(1000)))
    }

    fn slot_length(&self) -> i64 {
        i64::from(self.pacing.slot.seconds()) * 1000
    }

    fn hold(&self) -> i64 {
        self.meaning.hold_under(self.pacing.budget).as_millis() as i64
    }
}

fn milliseconds(span: Span) -> Range<i64> {
    span.start * 1000..span.end * 1000
}
