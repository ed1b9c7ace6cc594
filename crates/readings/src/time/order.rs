//! When clocks go back, an hour comes twice. The order of a file's rows says which of the two a row means.

use std::collections::BTreeMap;

/// Rows that are at least this many seconds apart, on round times, come once for each time. A repeat is then the
/// second pass. In a denser log it is more likely a row that came twice.
const ROUND: i64 = 300;

#[derive(Default)]
pub(super) struct Order {
    pub previous: Option<i64>,
    /// Above 0 while times mostly rise, and below it while they fall.
    trend: i64,
    is_dense: bool,
    /// How many rows had the previous time, and how many the time before that.
    run: u32,
    usual_run: u32,
    /// How often each round time of the hour that comes twice was seen.
    seen: BTreeMap<i64, u32>,
    /// Whether the file is sorted by the clock's face, so that the two passes take turns.
    takes_turns: bool,
}

impl Order {
    pub(super) fn choose(&mut self, [earlier, later]: [i64; 2]) -> i64 {
        if earlier == later {
            self.seen.clear();
            return earlier;
        }
        let direction = if self.trend < 0 { -1 } else { 1 };
        let [first, second] = if direction < 0 { [later, earlier] } else { [earlier, later] };
        if earlier % ROUND == 0 && !self.is_dense {
            if self.seen.is_empty() {
                (self.usual_run, self.takes_turns) = (self.run.max(1), false);
            }
            let seen = self.seen.entry(earlier).or_default();
            *seen += 1;
            if *seen > self.usual_run {
                self.takes_turns |= self.previous == Some(first);
                return second;
            }
            if self.takes_turns {
                return first;
            }
        }
        let is_past_first =
            |previous: i64| (previous - first) * direction > 0 && (second - previous) * direction >= 0;
        if self.previous.is_some_and(is_past_first) { second } else { first }
    }

    pub(super) fn note(&mut self, time: i64) {
        let step = self.previous.replace(time).map_or(0, |previous| time - previous);
        if step == 0 {
            self.run = self.run.saturating_add(1);
            return;
        }
        self.run = 1;
        self.is_dense = step.abs() < ROUND;
        if self.seen.is_empty() {
            self.trend = (self.trend + step.signum()).clamp(-3, 3);
        }
    }
}
