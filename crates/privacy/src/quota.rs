//! A limit on ε for longer than a budget's window, and its arithmetic, with no I/O and no clock.

use std::{collections::BTreeMap, fmt, str::FromStr};

use alpine_protocol::{Epsilon, Length, Span};
use jiff::{Timestamp, ToSpan, civil::Date, tz::Offset};
use serde::{Deserialize, Serialize};

const DAY: i64 = 86_400;

/// The most ε for the readings of a month, of a year or of all time, written like `40/month`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Quota {
    steps: u64,
    period: Period,
}

/// Months and years are those of the calendar, in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Period {
    Month,
    Year,
    Ever,
}

/// What was spent under a budget, by when its readings were taken.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    /// Steps of ε, by the first second of their month.
    months: BTreeMap<i64, u64>,
    /// When the live reports will have been earned at the quota's rate, in milliseconds on the running clock.
    earned_at: u64,
}

impl Quota {
    /// The quota as a number.
    pub fn epsilon(self) -> f64 {
        self.steps as f64 / f64::from(Epsilon::STEPS_PER_UNIT)
    }

    /// Whether it allows nothing that `other` forbids.
    pub fn is_within(self, other: Self) -> bool {
        let of_a_year =
            self.period == Period::Month && other.period == Period::Year && self.steps * 12 <= other.steps;
        of_a_year || (self.period >= other.period && self.steps <= other.steps)
    }

    /// How many windows its rest is spread over, from `window` on. One for all time always looks a year ahead.
    pub(crate) fn windows_from(self, window: Span, length: Length) -> u64 {
        let end = self.period.around(window.start).map_or(window.start + 365 * DAY, |period| period.end);
        end.abs_diff(window.start).div_ceil(length.seconds().into())
    }

    /// The running time that `steps` take to earn. A quota for all time is never earned back.
    fn time_to_earn(self, steps: u64) -> u64 {
        let days: u128 = match self.period {
            Period::Month => 28,
            Period::Year => 365,
            Period::Ever => 0,
        };
        (days * DAY as u128 * 1000 * u128::from(steps) / u128::from(self.steps)) as u64
    }
}

impl History {
    /// The steps that the readings of `slot` may still cost, of which `total` were ever spent.
    pub(crate) fn left(&self, quota: Quota, slot: Span, total: u64) -> u64 {
        let in_period =
            |period: Span| self.months.range(period.start..period.end).map(|(_, steps)| steps).sum();
        let spent = |time| quota.period.around(time).map_or(total, in_period);
        quota.steps.saturating_sub(spent(slot.start).max(spent(slot.end - 1)))
    }

    /// Whether the running clock bears out the calendar. It may be ahead by one period, as for a budget.
    pub(crate) fn is_earned(&self, quota: Quota, now: u64) -> bool {
        self.earned_at <= now + 2 * quota.time_to_earn(quota.steps) || quota.period == Period::Ever
    }

    /// Records a report. A slot that lies in two months counts in both.
    pub(crate) fn spend(&mut self, slot: Span, steps: u64) {
        let mut months = [slot.start, slot.end - 1].map(|time| Period::Month.around(time)).to_vec();
        months.dedup();
        for month in months.into_iter().flatten() {
            *self.months.entry(month.start).or_default() += steps;
        }
    }

    /// Records that a report went by the live clock.
    pub(crate) fn owe(&mut self, quota: Quota, steps: u64, now: u64) {
        self.earned_at = self.earned_at.max(now) + quota.time_to_earn(steps);
    }
}

impl Period {
    const NAMED: [(&str, Self); 3] = [("month", Self::Month), ("year", Self::Year), ("ever", Self::Ever)];

    fn around(self, time: i64) -> Option<Span> {
        let date = Offset::UTC.to_datetime(Timestamp::from_second(time).ok()?).date();
        let (first, months) = match self {
            Self::Month => (date.first_of_month(), 1),
            Self::Year => (date.first_of_year(), 12),
            Self::Ever => return None,
        };
        let second = |date: Date| Some(Offset::UTC.to_timestamp(date.into()).ok()?.as_second());
        Some(Span { start: second(first)?, end: second(first.checked_add(months.months()).ok()?)? })
    }
}

impl FromStr for Quota {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (epsilon, period) = text.split_once('/')?;
            let epsilon: f64 =
                epsilon.trim().parse().ok().filter(|e| (Epsilon::MIN.get()..=1e9).contains(e))?;
            let &(_, period) =
                Period::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(period.trim()))?;
            let nearest =
                Self { steps: (epsilon * f64::from(Epsilon::STEPS_PER_UNIT)).round() as u64, period };
            Some(Self { steps: nearest.steps - u64::from(nearest.epsilon() > epsilon), period })
        };
        parse().ok_or_else(|| format!("{text:?} is not a quota such as 40/month, 200/year or 1000/ever"))
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.epsilon(), Period::NAMED[self.period as usize].0)
    }
}

impl TryFrom<String> for Quota {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Quota> for String {
    fn from(quota: Quota) -> Self {
        quota.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_parses_what_it_prints_and_is_rounded_down() {
        for (text, printed) in
            [("40/month", "40/month"), ("9.99 / Year", "9.95/year"), ("1e3/ever", "1000/ever")]
        {
            assert_eq!(text.parse::<Quota>().unwrap().to_string(), printed);
        }
        assert!(["40", "0/month", "NaN/year", "4/day"].iter().all(|text| text.parse::<Quota>().is_err()));
    }

    #[test]
    fn a_week_across_new_year_counts_in_both_years() {
        let mut history = History::default();
        // From Monday 2018-12-31.
        let week = Length::WEEK.around(1_546_214_400);
        history.spend(week, 200);
        let left = |time| history.left("12/year".parse().unwrap(), Length::DAY.around(time), 0);
        assert_eq!(
            [left(week.start - 90 * DAY), left(week.end + 90 * DAY), left(week.end + 400 * DAY)],
            [40, 40, 240]
        );
    }
}
