//! Takes a written date and time apart.

use jiff::civil::DateTime;

use super::{NO_TIME, TimeError, TimeFormat};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
/// Words that say nothing more.
const FILLERS: [&str; 9] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "t", "at"];

/// A time that is not yet checked against the calendar.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    /// The year, month, day and hour.
    pub hour: [i16; 4],
    /// The seconds into that hour.
    pub seconds: i64,
    /// The seconds by which it is ahead of UTC, if it says.
    pub offset: Option<i64>,
    pub season: Option<Season>,
    pub has_date: bool,
    pub has_clock: bool,
}

/// What a time says of summer time.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Season {
    /// It is standard time all year.
    Standard,
    /// A European meter's letter for winter, and for summer.
    Winter,
    Summer,
}

/// What a text holds, in any order.
#[derive(Default)]
struct Found<'a> {
    numbers: Vec<&'a str>,
    month: Option<i16>,
    clock: Option<[i16; 3]>,
    is_afternoon: Option<bool>,
    offset: Option<i64>,
    season: Option<Season>,
}

/// Whether a text is a date with a time of day.
pub(crate) fn is_time(text: &str) -> bool {
    match text.parse::<f64>() {
        Ok(number) => number >= 1e9 || is_compact_date(text),
        Err(_) => Found::scan(text).is_some_and(|found| found.is_dated()),
    }
}

/// The text of a date that has no time of day but midnight, without that.
pub(crate) fn date_alone(text: &str) -> Option<&str> {
    let is_midnight = |found: &Found<'_>| match found.clock {
        Some([12, 0, 0]) => found.is_afternoon == Some(false),
        clock => clock.is_none_or(|clock| clock == [0; 3]),
    };
    let found = Found::scan(text).filter(|found| found.is_dated() && is_midnight(found))?;
    let before_clock = text.split_once(':').filter(|_| found.clock.is_some());
    let date = before_clock.map_or(text, |(start, _)| start.trim_end_matches(|c: char| c.is_ascii_digit()));
    Some(date.trim_end_matches([' ', 'T', ',']))
}

/// Whether a number is a date such as 20181029, or one with a time such as 20181029130500.
pub(super) fn is_compact_date(text: &str) -> bool {
    matches!(text.len(), 8 | 14)
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && ("1970".."2107").contains(&&text[..4])
}

impl Parts {
    pub(super) fn of(time: DateTime) -> Self {
        let hour = [time.year(), time.month().into(), time.day().into(), time.hour().into()];
        let seconds = i64::from(time.minute()) * 60 + i64::from(time.second());
        Self { hour, seconds, offset: None, season: None, has_date: true, has_clock: true }
    }

    /// Reads a text. If it shows which of day and month comes first, `format` learns that.
    pub(super) fn parse(text: &str, format: &mut Option<TimeFormat>) -> Result<Self, TimeError> {
        let found = Found::of_meter(text).or_else(|| Found::scan(text)).ok_or(NO_TIME)?;
        Self::on(found.date(format)?, &found)
    }

    /// Reads a start and an end. The end may leave out the date, and either may leave the zone to the other.
    pub(super) fn parse_range(
        start: &str,
        end: &str,
        format: &mut Option<TimeFormat>,
    ) -> Result<[Self; 2], TimeError> {
        let (mut start, mut end) = Found::scan(start).zip(Found::scan(end)).ok_or(NO_TIME)?;
        if start.is_afternoon.is_some() != end.is_afternoon.is_some()
            || start.clock.is_some() != end.clock.is_some()
        {
            return Err(NO_TIME);
        }
        (start.offset, end.offset) = (start.offset.or(end.offset), end.offset.or(start.offset));
        end.season = start.season;
        let first = start.date(format)?;
        let last = if end.numbers.is_empty() { first } else { end.date(format)? };
        Ok([Self::on(first, &start)?, Self::on(last, &end)?])
    }

    fn on([year, month, day]: [i16; 3], found: &Found<'_>) -> Result<Self, TimeError> {
        let [hours, minutes, seconds] = found.clock.unwrap_or_default();
        let hours = match found.is_afternoon {
            Some(afternoon) if hours <= 12 => hours % 12 + 12 * i16::from(afternoon),
            Some(_) => return Err(NO_TIME),
            None => hours,
        };
        // 24:00 is the end of a day, and a leap second is the 60th.
        let seconds = match (hours, minutes, seconds) {
            (24, 0, 0) => 3600,
            (0..24, 0..60, 0..=60) => minutes * 60 + seconds.min(59),
            _ => return Err(NO_TIME),
        };
        Ok(Self {
            hour: [year, month, day, hours.min(23)],
            seconds: seconds.into(),
            offset: found.offset,
            season: found.season,
            has_date: !found.numbers.is_empty(),
            has_clock: found.clock.is_some(),
        })
    }
}

impl<'a> Found<'a> {
    /// `YYMMDDhhmmss`, with `W` or `S` after it as in DSMR, or with `H` or `E` before it as in a Linky's frames.
    fn of_meter(text: &'a str) -> Option<Self> {
        let (digits, season) = match text.as_bytes() {
            [b'H' | b'h', digits @ ..] if digits.len() == 12 => (&text[1..], Season::Winter),
            [b'E' | b'e', digits @ ..] if digits.len() == 12 => (&text[1..], Season::Summer),
            [digits @ .., b'W'] if digits.len() == 12 => (&text[..12], Season::Winter),
            [digits @ .., b'S'] if digits.len() == 12 => (&text[..12], Season::Summer),
            _ => return None,
        };
        let digits = Some(digits).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
        Some(Self {
            numbers: vec![&digits[4..6], &digits[..2]],
            month: digits[2..4].parse().ok(),
            clock: clock(&mut &digits[6..]),
            season: Some(season),
            ..Self::default()
        })
    }

    /// Whether it has a date, in whichever order.
    fn is_dated(&self) -> bool {
        let is_real = |format| {
            self.date(&mut Some(format)).is_ok_and(|[year, month, day]| {
                year >= 1970 && (1..=12).contains(&month) && (1..=31).contains(&day)
            })
        };
        is_real(TimeFormat::DayFirst) || is_real(TimeFormat::MonthFirst)
    }

    fn scan(text: &'a str) -> Option<Self> {
        let mut found = Self::default();
        // A zone's name in brackets only repeats its offset.
        let mut rest = text.split_once('[').map_or(text, |(before, _)| before);
        while let Some(first) = rest.chars().next() {
            if first.is_ascii_digit() {
                found.number(&mut rest)?;
            } else if first.is_ascii_alphabetic() {
                found.word(&mut rest)?;
            } else if found.clock.is_some() && matches!(first, '+' | '-') {
                rest = &rest[1..];
                let [hours, minutes, _] =
                    clock(&mut rest).filter(|&[hours, minutes, _]| hours <= 18 && minutes < 60)?;
                found.offset =
                    Some((i64::from(hours) * 60 + i64::from(minutes)) * if first == '-' { -60 } else { 60 });
            } else if first.is_whitespace() || matches!(first, '-' | '/' | '.' | ',' | '_') {
                rest = &rest[first.len_utf8()..];
            } else {
                return None;
            }
        }
        Some(found)
    }

    fn number(&mut self, rest: &mut &'a str) -> Option<()> {
        let mut after = *rest;
        let digits = take_while(&mut after, u8::is_ascii_digit);
        let has_date = self.numbers.len() + usize::from(self.month.is_some()) == 3;
        if self.numbers.is_empty() && is_compact_date(digits) {
            self.numbers.extend([&digits[..4], &digits[4..6], &digits[6..8]]);
            *rest = &rest[8..];
        } else if self.clock.is_none() && (has_date || after.starts_with(':')) {
            self.clock = Some(clock(rest)?);
        } else if has_date {
            return None;
        } else {
            self.numbers.push(digits);
            *rest = after;
        }
        Some(())
    }

    fn word(&mut self, rest: &mut &str) -> Option<()> {
        let word = take_while(rest, u8::is_ascii_alphabetic);
        let is = |name: &&str| word.eq_ignore_ascii_case(name);
        let begins = |name: &&str| word.len() >= 3 && name.get(..word.len()).is_some_and(|start| is(&start));
        if let Some(index) = MONTHS.iter().position(begins) {
            self.month = Some(index as i16 + 1);
        } else if ["z", "utc", "gmt"].iter().any(is) {
            self.offset = self.offset.or(Some(0));
        } else if is(&"standard") {
            self.season = Some(Season::Standard);
        } else if ["am", "a", "pm", "p"].iter().any(is) {
            self.is_afternoon = Some(word.starts_with(['p', 'P']));
            *rest = rest.strip_prefix(".m").or(rest.strip_prefix(".M")).unwrap_or(rest);
        } else if !FILLERS.iter().any(|filler| is(filler) || begins(filler)) {
            return None;
        }
        Some(())
    }

    /// The year, month and day.
    fn date(&self, format: &mut Option<TimeFormat>) -> Result<[i16; 3], TimeError> {
        let number = |digits: &str| digits.parse::<i16>().map_err(|_| NO_TIME);
        let year = |digits: &str| match (digits.len(), number(digits)?) {
            (4, year) => Ok(year),
            (2, year) => Ok(year + if year < 70 { 2000 } else { 1900 }),
            _ => Err(NO_TIME),
        };
        match (self.month, &self.numbers[..]) {
            (Some(month), &[first, day]) if first.len() == 4 => Ok([year(first)?, month, number(day)?]),
            (Some(month), &[day, last]) => Ok([year(last)?, month, number(day)?]),
            (None, &[first, month, day]) if first.len() >= 4 => {
                Ok([year(first)?, number(month)?, number(day)?])
            }
            (None, &[first, second, last]) => {
                let [first, second] = [number(first)?, number(second)?];
                // With two digits for the year, even which number is the year is open.
                if format.is_none() && last.len() == 4 && (first > 12) != (second > 12) {
                    *format = Some(if first > 12 { TimeFormat::DayFirst } else { TimeFormat::MonthFirst });
                }
                match format {
                    Some(TimeFormat::DayFirst) => Ok([year(last)?, second, first]),
                    Some(TimeFormat::MonthFirst) => Ok([year(last)?, first, second]),
                    _ if last.len() == 4 && (first == second || first > 12) => {
                        Ok([year(last)?, first, second])
                    }
                    _ => Err(TimeError::Ambiguous(
                        "its date may put the day or the month first; say which with --time-format day-first or month-first",
                    )),
                }
            }
            _ => Err(NO_TIME),
        }
    }
}

/// Hours, minutes and seconds, with colons or dots between them or without. A fraction of a second is dropped.
fn clock(rest: &mut &str) -> Option<[i16; 3]> {
    let mut parts = [0; 3];
    let separator =
        if rest.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with('.') { '.' } else { ':' };
    for (index, part) in parts.iter_mut().enumerate() {
        let text = rest.strip_prefix(separator).filter(|_| index > 0).unwrap_or(rest);
        let length = text.bytes().take(2).take_while(u8::is_ascii_digit).count();
        if length == 0 {
            return (index > 0).then_some(parts);
        }
        *part = text[..length].parse().ok()?;
        *rest = &text[length..];
    }
    if let Some(fraction) = rest.strip_prefix(['.', ',']) {
        *rest = fraction.trim_start_matches(|c: char| c.is_ascii_digit());
    }
    Some(parts)
}

fn take_while<'a>(rest: &mut &'a str, holds: fn(&u8) -> bool) -> &'a str {
    let (taken, after) = rest.split_at(rest.bytes().take_while(holds).count());
    *rest = after;
    taken
}
