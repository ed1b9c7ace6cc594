//! The arithmetic of a budget for each day, with no I/O and no clock.
//!
//! One window at a time is open. A window that is left is closed for good, so no replay, restart or
//! change of the date spends on its readings again.

use std::collections::BTreeMap;

use alpine_protocol::{Budget, Span, internal::Cost};
use serde::{Deserialize, Serialize};

/// Past this many separate stretches of closed windows, the shortest gap between two is closed too.
const MAX_CLOSED: usize = 256;
/// Past this many tasks in one window, what the oldest has spent counts as the first task's.
const MAX_TASKS: usize = 64;

/// Where the times of readings come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Timeline {
    /// The terminal's calendar clock, which may be wrong or forged.
    Live,
    /// The owner's own records.
    Recorded,
}

/// One task's part of a budget. It only ever narrows what may be spent: the budget holds for all tasks together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portion {
    /// The task's number; 0 for a group's first, whichever that is.
    pub task: u32,
    /// The most steps of ε in a window.
    pub steps: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calendar {
    open: Option<Open>,
    /// Sorted and apart.
    closed: Vec<Span>,
    /// When the live windows that were spent on will have been earned, in milliseconds on the
    /// running clock. Each takes its own length to earn.
    earned_at: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Open {
    window: Span,
    /// In steps of the ε ladder.
    spent: u32,
    /// The end of the last slot that was reported for the first task.
    reported_until: i64,
    /// The part of `spent` that no report has used yet. It is less than a step.
    #[serde(default, skip_serializing_if = "Cost::is_nothing")]
    change: Cost,
    /// What the other tasks have had of `spent`, by their numbers.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    beside: BTreeMap<u32, Used>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Used {
    steps: u32,
    reported_until: i64,
}

/// What is left of a window.
pub(crate) struct Room {
    pub steps: u64,
    pub change: Cost,
}

impl Portion {
    /// That of a task which runs alone.
    pub const WHOLE: Self = Self { task: 0, steps: u32::MAX };
}

impl Default for Portion {
    fn default() -> Self {
        Self::WHOLE
    }
}

impl Open {
    fn used_by(&self, task: u32) -> Used {
        match task {
            0 => Used {
                steps: self.spent - self.beside.values().map(|used| used.steps).sum::<u32>(),
                reported_until: self.reported_until,
            },
            _ => self
                .beside
                .get(&task)
                .copied()
                .unwrap_or(Used { steps: 0, reported_until: self.window.start }),
        }
    }
}

impl Calendar {
    /// The steps that the readings of `slot` may still cost; 0 if it is past.
    pub(crate) fn left(&self, budget: Budget, portion: Portion, slot: Span) -> u32 {
        self.room(budget, portion, slot).map_or(0, |room| room.steps as u32)
    }

    /// What the readings of `slot` may still cost; `None` if it is past.
    pub(crate) fn room(&self, budget: Budget, portion: Portion, slot: Span) -> Option<Room> {
        let window = budget.window_at(slot.start);
        let is_closed = self.closed.iter().any(|closed| closed.overlaps(window));
        match self.open.as_ref().filter(|open| open.window.overlaps(window)) {
            _ if is_closed || slot.end > window.end => None,
            None => Some(Room { steps: budget.steps().min(portion.steps).into(), change: Cost::default() }),
            Some(open)
                if open.window == window && slot.start >= open.used_by(portion.task).reported_until =>
            {
                let of_the_task = portion.steps.saturating_sub(open.used_by(portion.task).steps);
                Some(Room {
                    steps: budget.steps().checked_sub(open.spent)?.min(of_the_task).into(),
                    change: open.change,
                })
            }
            Some(_) => None,
        }
    }

    /// What was paid for in the open window, and is not spent yet.
    pub(crate) fn change(&self) -> Cost {
        self.open.as_ref().map_or_else(Cost::default, |open| open.change)
    }

    /// Whether any of `time` is closed, has been reported, or lies in a spent window that is over by `now`.
    pub(crate) fn is_closed(&self, time: Span, now: impl FnOnce() -> i64) -> bool {
        let open = self.open.as_ref().filter(|open| open.window.overlaps(time));
        let reported_until = |open: &Open| {
            open.beside.values().map(|used| used.reported_until).fold(open.reported_until, i64::max)
        };
        self.closed.iter().any(|closed| closed.overlaps(time))
            || open.is_some_and(|open| time.start < reported_until(open) || open.window.end <= now())
    }

    /// Whether the running clock bears out the calendar. The live windows that are spent on may be
    /// ahead of it by one, since an honest terminal can report on both sides of midnight.
    pub(crate) fn is_earned(&self, window: Span, now: u64) -> bool {
        self.is_open(window) || self.earned_at <= now + length_ms(window)
    }

    /// Records some steps, and the change that is then left. The caller has checked [`Self::room`], and
    /// for live times [`Self::is_earned`].
    pub(crate) fn spend(
        &mut self,
        (budget, portion): (Budget, Portion),
        slot: Span,
        (steps, change): (u32, Cost),
        timeline: Timeline,
        now: u64,
    ) {
        let window = budget.window_at(slot.start);
        if !self.is_open(window) {
            if let Some(open) = self.open.take() {
                self.close(open.window);
            }
            if timeline == Timeline::Live {
                self.earned_at = self.earned_at.max(now) + length_ms(window);
            }
        }
        let untouched =
            Open { window, spent: 0, reported_until: window.start, change, beside: BTreeMap::new() };
        let open = self.open.get_or_insert(untouched);
        match portion.task {
            0 => open.reported_until = slot.end,
            task => {
                _ = open
                    .beside
                    .insert(task, Used { steps: open.used_by(task).steps + steps, reported_until: slot.end })
            }
        }
        (open.spent, open.change) = (open.spent + steps, change);
        if open.beside.len() > MAX_TASKS {
            open.beside.pop_first();
        }
    }

    /// Ends all spending on a window.
    pub(crate) fn close(&mut self, mut window: Span) {
        self.open.take_if(|open| open.window == window);
        let touches = |closed: &mut Span| closed.start <= window.end && window.start <= closed.end;
        for neighbour in self.closed.extract_if(.., touches).collect::<Vec<_>>() {
            window = Span { start: window.start.min(neighbour.start), end: window.end.max(neighbour.end) };
        }
        self.closed.insert(self.closed.partition_point(|closed| closed.start < window.start), window);

        let gap_before = |&index: &usize| self.closed[index].start - self.closed[index - 1].end;
        if self.closed.len() > MAX_CLOSED
            && let Some(index) = (1..self.closed.len()).min_by_key(gap_before)
        {
            self.closed[index - 1].end = self.closed.remove(index).end;
        }
    }

    pub(crate) fn is_open(&self, window: Span) -> bool {
        self.open.as_ref().is_some_and(|open| open.window == window)
    }
}

fn length_ms(window: Span) -> u64 {
    window.end.abs_diff(window.start) * 1000
}

#[cfg(test)]
mod tests {
    use alpine_protocol::Length;

    use super::*;

    #[test]
    fn scattered_windows_take_bounded_room_and_all_stay_closed() {
        let budget: Budget = "1/hour".parse().unwrap();
        let windows: Vec<Span> = (0..1000).map(|i| Length::HOUR.around(i * i * 3600)).collect();
        let mut calendar = Calendar::default();
        windows.iter().for_each(|&window| calendar.close(window));
        assert_eq!(calendar.closed.len(), MAX_CLOSED);
        assert!(windows.iter().all(|&window| calendar.left(budget, Portion::WHOLE, window) == 0));
        assert_eq!(calendar.left(budget, Portion::WHOLE, Length::HOUR.around(windows[999].start - 1)), 20);
    }

    #[test]
    fn a_budget_of_another_length_waits_for_a_window_that_is_untouched() {
        let mut calendar = Calendar::default();
        calendar.spend(
            ("1/day".parse().unwrap(), Portion::WHOLE),
            Length::HOUR.around(0),
            (1, Cost::default()),
            Timeline::Recorded,
            0,
        );
        let left = |budget: &str, time| {
            calendar.left(budget.parse().unwrap(), Portion::WHOLE, Length::HOUR.around(time))
        };
        assert_eq!([left("1/day", 7200), left("1/hour", 7200), left("1/week", 86_400)], [19, 0, 0]);
        assert_eq!(left("1/hour", 86_400), 20);
        assert_eq!([7200, 23 * 3600, 47 * 3600].map(|time| left("1/day+01:00", time)), [0, 0, 20]);
    }
}
