//! The edge's time, which believes no one clock.
//!
//! Three things tell it: the system's clock, the time that has passed since that was last believed, and the terminals.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    sync::{LazyLock, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_privacy::unix_time;
use rustix::time::{ClockId, clock_gettime};

/// How far apart two clocks may be, in seconds, before one is overruled.
pub(crate) const TOLERANCE: u64 = 3600;
/// And before someone should hear of it.
pub(crate) const NOTICEABLE: u64 = 600;
/// A larger step of the system's clock is followed once it has lasted so long, if no terminals speak for or against it.
const PROBATION: i64 = 600;
/// The fewest terminals whose word counts, the most that are remembered, and for how long.
const QUORUM: usize = 3;
const WITNESSES: u32 = 4096;
const MEMORY: i64 = 86_400;

static CLOCK: LazyLock<Mutex<Clock>> = LazyLock::new(|| Clock::new(Reading::now()).into());

/// Each clock is known by its origin: the time at which, by it, this machine started.
struct Clock {
    origin: i64,
    /// The uptime since which the system's clock has been elsewhere.
    stepped: Option<i64>,
    witnesses: BTreeMap<u32, Witness>,
    /// The origin that most of them agree on.
    fleet: Option<i64>,
}

#[derive(Clone, Copy)]
struct Witness {
    origin: i64,
    /// The uptimes at which it first said so, and last.
    first: i64,
    last: i64,
}

#[derive(Clone, Copy)]
struct Reading {
    system: i64,
    uptime: i64,
}

/// What the clocks come to.
#[derive(Debug, PartialEq)]
pub(crate) struct Verdict {
    /// Whether the system's clock and the terminals agree.
    pub is_confirmed: bool,
    /// What is amiss, if anything.
    pub doubt: Option<String>,
    /// The times that the edge has told while it was behind, and the seconds that they lack.
    pub correction: Option<(RangeInclusive<u64>, u64)>,
}

/// Seconds since 1970.
pub(crate) fn now() -> u64 {
    CLOCK.locked().read(Reading::now())
}

/// Notes what time a terminal says it is.
pub(crate) fn witness(terminal: u32, time: u64) {
    CLOCK.locked().witness(terminal, time, Reading::now());
}

/// Takes the terminals' vote.
pub(crate) fn review() -> Verdict {
    CLOCK.locked().review(Reading::now())
}

impl Reading {
    fn now() -> Self {
        Self { system: unix_time() as i64, uptime: clock_gettime(ClockId::Boottime).tv_sec }
    }

    fn origin(self) -> i64 {
        self.system - self.uptime
    }
}

impl Clock {
    fn new(reading: Reading) -> Self {
        Self { origin: reading.origin(), stepped: None, witnesses: BTreeMap::new(), fleet: None }
    }

    fn read(&mut self, reading: Reading) -> u64 {
        let is_near = |origin: i64, other: i64| origin.abs_diff(other) <= TOLERANCE;
        let system = reading.origin();
        let has_lasted = reading.uptime - *self.stepped.get_or_insert(reading.uptime) >= PROBATION;
        self.origin = match self.fleet {
            Some(fleet) if is_near(fleet, system) => system,
            // After a power cut all terminals are behind alike, so they can only put the clock forward.
            Some(fleet) if fleet > system => fleet,
            Some(fleet) if is_near(fleet, self.origin) => self.origin,
            _ if has_lasted || is_near(system, self.origin) => system,
            _ => self.origin,
        };
        self.stepped = self.stepped.filter(|_| self.origin != system);
        (self.origin + reading.uptime).max(0) as u64
    }

    fn witness(&mut self, terminal: u32, time: u64, Reading { uptime, .. }: Reading) {
        let (place, origin) = (terminal % WITNESSES, time.min(u32::MAX.into()) as i64 - uptime);
        let same = self.witnesses.get(&place).filter(|known| known.origin.abs_diff(origin) <= NOTICEABLE);
        self.witnesses
            .insert(place, Witness { origin, first: same.map_or(uptime, |known| known.first), last: uptime });
    }

    fn review(&mut self, reading: Reading) -> Verdict {
        let before = self.read(reading);
        self.witnesses.retain(|_, witness| reading.uptime - witness.last < MEMORY);
        let mut all: Vec<_> = self.witnesses.values().copied().collect();
        all.sort_unstable_by_key(|witness| witness.origin);
        let middle = all.get(all.len() / 2).map_or(0, |witness| witness.origin);
        let agreeing: Vec<_> =
            all.iter().filter(|witness| witness.origin.abs_diff(middle) <= NOTICEABLE / 2).collect();
        self.fleet = (agreeing.len() >= QUORUM && 2 * agreeing.len() > all.len()).then_some(middle);

        let now = self.read(reading);
        let since = agreeing.iter().map(|witness| reading.uptime - witness.first).max().unwrap_or(0) as u64;
        let correction = (self.fleet.is_some() && now > before + TOLERANCE)
            .then(|| (before.saturating_sub(since + NOTICEABLE)..=before + 1, now - before));
        let (other, whose) =
            self.fleet.map_or((self.origin, "the time that has passed"), |fleet| (fleet, "most terminals"));
        let system = reading.origin();
        let doubt = (system.abs_diff(other) > NOTICEABLE).then(|| {
            let way = if system > other { "ahead of" } else { "behind" };
            let choice = if self.origin == system { "goes by it all the same" } else { "does not go by it" };
            format!(
                "this machine's clock is {} minutes {way} {whose}, and the edge {choice}",
                (system.abs_diff(other) + 30) / 60
            )
        });
        Verdict { is_confirmed: self.fleet.is_some() && doubt.is_none(), doubt, correction }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_800_000_000;
    const DAY: i64 = 86_400;

    fn at(uptime: i64, error: i64) -> Reading {
        Reading { system: NOW + uptime + error, uptime }
    }

    /// A clock that starts so far off, and has heard terminals that are so far off.
    fn heard(error: i64, terminals: &[i64]) -> (Clock, Verdict) {
        let mut clock = Clock::new(at(0, error));
        terminals.iter().zip(0..).for_each(|(own, id)| clock.witness(id, (NOW + own) as u64, at(0, error)));
        let verdict = clock.review(at(0, error));
        (clock, verdict)
    }

    fn error_of(clock: &mut Clock, uptime: i64, error: i64) -> i64 {
        clock.read(at(uptime, error)) as i64 - NOW - uptime
    }

    #[test]
    fn a_step_is_followed_once_it_has_lasted_unless_the_terminals_object() {
        for step in [365 * DAY, -DAY] {
            let (mut alone, _) = heard(0, &[]);
            let errors = [(1, step), (9, 0), (20, step), (619, step), (620, step)]
                .map(|(uptime, error)| error_of(&mut alone, uptime, error));
            assert_eq!(errors, [0, 0, 0, 0, step]);
            let (mut with_terminals, _) = heard(0, &[0, 0, 0]);
            assert_eq!([1, 9000].map(|uptime| error_of(&mut with_terminals, uptime, step)), [0, 0]);
        }
        assert_eq!(error_of(&mut heard(0, &[]).0, 1, 100), 100);
    }

    #[test]
    fn only_most_terminals_move_it_and_only_forward() {
        for (error, terminals, expected) in [
            (-DAY, &[0, 0, 0, DAY][..], 0),
            (-DAY, &[0, 0], -DAY),
            (0, &[DAY, DAY, DAY, 0, 0, 0], 0),
            (0, &[-DAY, -DAY, -DAY], 0),
        ] {
            let (mut clock, verdict) = heard(error, terminals);
            assert_eq!(error_of(&mut clock, 1, error), expected, "{terminals:?}");
            assert_eq!(
                verdict.correction.map(|(_, seconds)| seconds as i64),
                Some(expected - error).filter(|&moved| moved > 0)
            );
            assert!(!verdict.is_confirmed);
        }
        assert!(heard(0, &[0, 1, -1]).1.is_confirmed && heard(0, &[-DAY; 3]).1.doubt.is_some());
    }
}
