//! Tells the owner when a field's readings cannot be right, since noise would hide that for good.
//!
//! All of this depends on readings, so it goes only to the log and the local status. The link gets the
//! [`SensorWatch`] alone.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_privacy::internal::Kind;
use alpine_protocol::{Field, internal::Position};

use super::SensorWatch;
use crate::internal::config::Config;

/// This share of a field's recent values outside its range is nearly all.
const NEARLY_ALL: f64 = 0.9;
/// A verdict waits for this many values, unless the input has ended.
const ENOUGH_VALUES: u32 = 5;
/// The counts are halved here, so that they follow recent values.
const RECENT_VALUES: u32 = 1000;
/// A level that has risen so often and never fallen looks like a register: out of its range, at the input's
/// end, and otherwise.
const RISES: [u32; 3] = [4, 8, 100];
/// A field counts as absent after this many rows or this long without its first value.
const PATIENCE: (u64, Duration) = (100, Duration::from_secs(60));

/// What the readings so far say of each field.
pub(crate) struct Health {
    pub sensors: Arc<SensorWatch>,
    state: Mutex<State>,
}

struct State {
    started: Instant,
    rows: u64,
    fields: Vec<Watched>,
}

struct Watched {
    name: String,
    range: (f64, f64),
    values: u32,
    below: u32,
    above: u32,
    /// Whether its readings, and not only its slots' values, belong in the range.
    is_level: bool,
    climb: Option<Climb>,
    /// The trouble that the owner last heard of.
    voiced: Option<Trouble>,
}

/// How a number has gone, for as long as it has never fallen.
#[derive(Default)]
struct Climb {
    first_and_last: Option<(f64, f64)>,
    rises: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Trouble {
    Absent,
    Outside,
    Register,
}

impl Health {
    pub(crate) fn new(settings: &Config) -> Self {
        let watch = |(field, kind): (&Field, Kind)| Watched {
            name: field.name().into(),
            range: field.grid().map_or(field.range(), |_| Position::RANGE),
            values: 0,
            below: 0,
            above: 0,
            is_level: kind == Kind::Level,
            climb: (!settings.kind.contains_key(field.name()) && !field.domain().categorical)
                .then(Climb::default),
            voiced: None,
        };
        let fields = settings.fields.iter().zip(settings.meaning().kinds).map(watch).collect();
        let state = State { started: Instant::now(), rows: 0, fields };
        Self { sensors: Arc::default(), state: Mutex::new(state) }
    }

    pub(crate) fn note(&self, row: &[Option<f64>]) {
        let mut state = self.state.locked();
        state.rows += 1;
        let is_overdue = state.rows >= PATIENCE.0;
        for (watched, value) in state.fields.iter_mut().zip(row) {
            let is_inside = value.is_some_and(|value| watched.add(value));
            if !is_inside || watched.voiced.is_some() {
                watched.judge(ENOUGH_VALUES, is_overdue);
            }
        }
    }

    /// Judges by what there is, however little.
    pub(crate) fn conclude(&self) {
        let mut state = self.state.locked();
        let has_rows = state.rows > 0;
        state.fields.iter_mut().for_each(|watched| watched.judge(1, has_rows));
    }

    /// What is wrong now. A source that is silent altogether is noticed here, if it `is_wanted`.
    pub(crate) fn warnings(&self, is_wanted: bool) -> Vec<String> {
        let mut state = self.state.locked();
        if !is_wanted {
            state.started = Instant::now();
        }
        let is_overdue = state.started.elapsed() >= PATIENCE.1;
        state.fields.iter_mut().for_each(|watched| watched.judge(ENOUGH_VALUES, is_overdue));
        state.fields.iter().filter_map(|watched| Some(watched.describe(watched.voiced?))).collect()
    }
}

impl Climb {
    fn on_to(self, value: f64) -> Option<Self> {
        let (first, last) = self.first_and_last.unwrap_or((value, value));
        let rises = self.rises.saturating_add((value > last).into());
        (value >= last).then_some(Self { first_and_last: Some((first, value)), rises })
    }

    /// A register stands far above what it has risen by in a few readings, unless it is new.
    fn is_a_registers(&self, rises: u32) -> bool {
        let is_high = self.first_and_last.is_some_and(|(first, last)| last - first < first / 2.0);
        self.rises >= rises && is_high
    }
}

impl Watched {
    /// Returns whether the value is in range.
    fn add(&mut self, value: f64) -> bool {
        let (low, high) = if self.is_level { self.range } else { (f64::NEG_INFINITY, f64::INFINITY) };
        self.climb = self.climb.take().and_then(|climb| climb.on_to(value));
        self.values += 1;
        self.below += u32::from(value < low);
        self.above += u32::from(value > high);
        if self.values == RECENT_VALUES {
            [self.values, self.below, self.above] =
                [self.values, self.below, self.above].map(|count| count / 2);
        }
        (low..=high).contains(&value)
    }

    fn judge(&mut self, enough: u32, is_overdue: bool) {
        let outside = f64::from(self.below + self.above);
        // A trouble lasts until half of the values are inside, so that a borderline field is named once.
        let share = if self.voiced == Some(Trouble::Outside) { 0.5 } else { NEARLY_ALL };
        let is_outside = outside >= share * f64::from(self.values);
        let rises = match (is_outside || self.voiced == Some(Trouble::Register), enough) {
            (true, _) => RISES[0],
            (false, 1) => RISES[1],
            (false, _) => RISES[2],
        };
        let trouble = match self.values {
            _ if self.climb.as_ref().is_some_and(|climb| climb.is_a_registers(rises)) => {
                Some(Trouble::Register)
            }
            0 if is_overdue => Some(Trouble::Absent),
            values if values < enough => {
                self.voiced.filter(|&voiced| values == 0 || voiced == Trouble::Outside)
            }
            _ => is_outside.then_some(Trouble::Outside),
        };
        if let Some(trouble) = trouble.filter(|_| trouble != self.voiced) {
            tracing::warn!("{}", self.describe(trouble));
        }
        self.voiced = trouble;
    }

    fn describe(&self, trouble: Trouble) -> String {
        let name = &self.name;
        let (low, high) = self.range;
        let side = if self.below > self.above { "below" } else { "above" };
        match trouble {
            Trouble::Absent => {
                format!("`{name}` has never had a value; `alpine-host preview` shows what is read")
            }
            Trouble::Register => format!(
                "`{name}` only ever rises, so it looks like a register: a running total. For its use in each slot, give \
                 --kind {name}=register; if it is no such thing, --kind {name}=level"
            ),
            Trouble::Outside => format!(
                "`{name}` is nearly always out of range, {side} {low} to {high}, and is clamped; check its unit with \
                 `alpine-host preview`, then change the range or set --scale {name}=K"
            ),
        }
    }
}
