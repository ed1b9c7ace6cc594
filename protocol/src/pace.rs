//! Budgets for a day, and the slots in which terminals spend them.
//!
//! A *window* is the hour, day or week that a budget is for. It is cut into equal *slots*, and a
//! report holds a summary of one slot's readings. Times are seconds since 1970, in UTC.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Epsilon, Error, Result, require};

/// The most ε for the readings of each window, written like `4/day`. With an offset, as in `4/day+01:00`, windows
/// and their slots go by the clock that is so far ahead of UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budget {
    steps: u32,
    window: Length,
    /// In seconds.
    offset: i32,
}

/// The length of a window or a slot: whole seconds that divide a week.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Length(u32);

/// The times from `start` up to, but without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// Its first second.
    pub start: i64,
    /// The first second after it.
    pub end: i64,
}

/// How a slot's numbers become one. Of categories, one is taken at random.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the names are the statistics")]
pub enum Summary {
    #[default]
    Mean,
    Min,
    Max,
    Last,
}

impl Budget {
    /// The time that it is for.
    pub fn window(self) -> Length {
        self.window
    }

    /// The budget in steps of the ε ladder.
    pub fn steps(self) -> u32 {
        self.steps
    }

    /// The budget as a number.
    pub fn epsilon(self) -> f64 {
        f64::from(self.steps) / f64::from(Epsilon::STEPS_PER_UNIT)
    }

    /// The window that holds `time`.
    #[doc(hidden)]
    pub fn window_at(self, time: i64) -> Span {
        self.span_at(self.window, time)
    }

    /// The slot of this length that holds `time`.
    #[doc(hidden)]
    pub fn span_at(self, length: Length, time: i64) -> Span {
        let (Span { start, end }, offset) =
            (length.around(time + i64::from(self.offset)), i64::from(self.offset));
        Span { start: start - offset, end: end - offset }
    }

    /// The same without its offset.
    #[doc(hidden)]
    #[must_use]
    pub fn in_utc(self) -> Self {
        Self { offset: 0, ..self }
    }

    /// Each one's even part of what is left after `reserved` steps, for so many tasks. It may be nothing.
    #[doc(hidden)]
    #[must_use]
    pub fn divided(self, reserved: u32, tasks: u32) -> Self {
        Self { steps: self.steps.saturating_sub(reserved) / tasks.max(1), ..self }
    }
}

impl FromStr for Budget {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let usage = || Error::Invalid(format!("{text:?} is not a budget such as 4/day, 1/hour or 10/week"));
        let (epsilon, window) = text.split_once('/').ok_or_else(usage)?;
        let epsilon: f64 = epsilon.trim().parse().map_err(|_| usage())?;
        require!((Epsilon::MIN.get()..=1e6).contains(&epsilon), "a budget's ε must be from 0.05 to 1000000");
        let (window, offset) = window.split_at(window.find(['+', '-']).unwrap_or(window.len()));
        let offset = parse_offset(offset.trim()).ok_or_else(|| {
            Error::Invalid(format!(
                "{offset:?} is not an offset from -12:00 to +14:00, in quarters of an hour"
            ))
        })?;
        let window: Length = window.parse()?;
        require!(
            window == Length::WEEK || window.divides(Length::DAY),
            "a budget's window must be a week, or divide a day"
        );
        let nearest =
            Self { steps: (epsilon * f64::from(Epsilon::STEPS_PER_UNIT)).round() as u32, window, offset };
        Ok(Self { steps: nearest.steps - u32::from(nearest.epsilon() > epsilon), ..nearest })
    }
}

/// Seconds, from `+HH:MM`, `-HH:MM` or nothing.
fn parse_offset(text: &str) -> Option<i32> {
    let Some((sign, rest)) = text.split_at_checked(1) else { return Some(0) };
    let (hours, minutes) = rest.split_once(':')?;
    let [hours, minutes] = [hours, minutes].map(|part| part.parse::<u8>().ok().map(i32::from));
    let seconds = (60 * hours? + minutes.filter(|&minutes| minutes < 60 && minutes % 15 == 0)?)
        * if sign == "-" { -60 } else { 60 };
    (-12 * 3600..=14 * 3600).contains(&seconds).then_some(seconds)
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Length::NAMED.iter().find(|(_, length)| *length == self.window) {
            Some((name, _)) => write!(f, "{}/{name}", self.epsilon())?,
            None => write!(f, "{}/{}", self.epsilon(), self.window)?,
        }
        let (sign, minutes) = (if self.offset < 0 { '-' } else { '+' }, self.offset.unsigned_abs() / 60);
        if minutes > 0 { write!(f, "{sign}{:02}:{:02}", minutes / 60, minutes % 60) } else { Ok(()) }
    }
}

crate::serde_as_text!(Budget);

impl Length {
    /// An hour.
    pub const HOUR: Self = Self(3600);
    /// A day.
    pub const DAY: Self = Self(24 * 3600);
    /// A week.
    pub const WEEK: Self = Self(7 * 24 * 3600);
    const NAMED: [(&str, Self); 3] = [("hour", Self::HOUR), ("day", Self::DAY), ("week", Self::WEEK)];

    /// The length of this many seconds, if they divide a week.
    pub fn from_seconds(seconds: u32) -> Option<Self> {
        Self::WEEK.0.is_multiple_of(seconds).then_some(Self(seconds))
    }

    /// The length in seconds.
    pub fn seconds(self) -> u32 {
        self.0
    }

    /// Whether `whole` is cut into whole slots of this length.
    pub fn divides(self, whole: Self) -> bool {
        whole.0.is_multiple_of(self.0)
    }

    /// The window or slot of this length that holds `time`. Weeks begin on Monday.
    pub fn around(self, time: i64) -> Span {
        const A_MONDAY: i64 = 4 * 24 * 3600;
        let start = time - (time - A_MONDAY).rem_euclid(self.0.into());
        Span { start, end: start + i64::from(self.0) }
    }
}

impl FromStr for Length {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((_, length)) = Self::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()))
        {
            return Ok(*length);
        }
        let whole = humantime::parse_duration(text).ok().filter(|duration| duration.subsec_nanos() == 0);
        whole.and_then(|duration| Self::from_seconds(duration.as_secs().try_into().ok()?)).ok_or_else(|| {
            Error::Invalid(format!(
                "{text:?} is not a time of whole seconds that divides a week, such as 15m, 1h or 1day"
            ))
        })
    }
}

impl fmt::Display for Length {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(Duration::from_secs(self.0.into())).fmt(f)
    }
}

crate::serde_as_text!(Length);

impl Span {
    /// Whether `time` lies in it.
    pub fn contains(self, time: i64) -> bool {
        (self.start..self.end).contains(&time)
    }

    /// Its length, if a slot can have that.
    #[doc(hidden)]
    pub fn length(self) -> Option<Length> {
        Length::from_seconds((self.end - self.start).try_into().ok()?)
    }

    /// Whether any time lies in both.
    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }
}

impl Summary {
    /// All of them, in the order of their numbers.
    #[doc(hidden)]
    pub const ALL: [Self; 4] = [Self::Mean, Self::Min, Self::Max, Self::Last];
}

impl FromStr for Summary {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_value(text.into())
            .map_err(|_| Error::Invalid(format!("{text:?} is not `mean`, `min`, `max` or `last`")))
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_parses_what_it_prints_and_is_rounded_down() {
        for (text, printed) in [
            ("4/day", "4/day"),
            ("0.35 / 1h", "0.35/hour"),
            ("9.99/7d", "9.95/week"),
            ("5/10s", "5/10s"),
            ("4/day -3:30", "4/day-03:30"),
        ] {
            let budget: Budget = text.parse().unwrap();
            assert_eq!(budget.to_string(), printed);
            assert_eq!(printed.parse(), Ok(budget));
        }
        for text in [
            "4",
            "0/day",
            "-1/day",
            "NaN/day",
            "inf/day",
            "4/month",
            "4/7h",
            "4/0s",
            "4/1500ms",
            "4/",
            "4/day+1",
            "4/day+01:10",
            "4/day-13:00",
        ] {
            assert!(text.parse::<Budget>().is_err(), "{text}");
        }
    }

    #[test]
    fn days_begin_at_midnight_and_weeks_on_monday() {
        // Wednesday 2018-10-31, 13:20 UTC.
        let time = 1_540_992_000;
        let starts = [Length::HOUR, Length::DAY, Length::WEEK].map(|length| length.around(time).start);
        assert_eq!(starts, [1_540_990_800, 1_540_944_000, 1_540_771_200]);
        let days = ["4/day+01:00", "4/day+14:00", "4/day-05:00"]
            .map(|text| text.parse::<Budget>().unwrap().window_at(time).start);
        assert_eq!(days.map(|start| (start - starts[1]) / 3600), [-1, 10, 5]);
    }
}
