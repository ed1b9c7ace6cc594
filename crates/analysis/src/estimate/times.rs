//! Times as people give them, and the hours and weekdays that an estimate is of.

use std::{str::FromStr, time::UNIX_EPOCH};

use alpine_protocol::{Length, Span};
use alpine_readings::Zone;
use anyhow::{Context, Result, bail};
use jiff::{Timestamp, civil::Date, tz::TimeZone};

use super::series::{By, Grouping, QUARTER_HOUR};

/// A time above this is in milliseconds, as Grafana gives it. In seconds it would be after the year 5000.
const LEAST_MILLISECONDS: u64 = 100_000_000_000;
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Some of the 24 hours, written like `22-06` or `7-9,17-20`. A range ends before its last number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hours(u32);

/// Some of the days of the week, written like `mon-fri` or `sat,sun`. A range includes its last day.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Weekdays(u32);

/// The times that meet every condition that is set, in one zone.
#[derive(Debug, Clone)]
pub struct Times {
    hours: Option<Hours>,
    weekdays: Option<Weekdays>,
    /// The first second that counts.
    after: Option<i64>,
    zone: TimeZone,
}

/// Seconds since 1970, from a number, RFC 3339, a date in `zone`, or an age before `now`. A time of day with no
/// offset is one of UTC.
pub fn parse_time(text: &str, zone: &Zone, now: u64) -> Result<u64> {
    let counted =
        || text.parse().ok().map(|number| if number < LEAST_MILLISECONDS { number } else { number / 1000 });
    let in_utc =
        || Some(humantime::parse_rfc3339_weak(text).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs());
    // In a query that was not escaped, the plus of an offset has become a space.
    let with_offset = || text.parse().or_else(|_| text.replace(' ', "+").parse::<Timestamp>()).ok();
    let date = || {
        Date::strptime("%F", text)
            .and_then(|date| date.to_zoned(zone.0.clone()))
            .ok()
            .map(|day| day.timestamp())
    };
    let aged = || humantime::parse_duration(text).ok().map(|age| now.saturating_sub(age.as_secs()));
    let dated = || with_offset().or_else(date).map(|time| time.as_second().max(0).unsigned_abs());
    counted().or_else(dated).or_else(in_utc).or_else(aged).with_context(|| {
        format!("{text:?} is no time: give a date such as 2018-12-14, RFC 3339, seconds since 1970, or an age such as 1h")
    })
}

/// The longest of a day, an hour and a minute that begins at each of these times.
pub fn resolution_for(times: impl IntoIterator<Item = i64>) -> Length {
    let minute = Length::from_seconds(60).expect("it divides a week");
    let longest =
        |time: i64| [Length::DAY, Length::HOUR].into_iter().find(|length| length.around(time).start == time);
    times.into_iter().map(|time| longest(time).unwrap_or(minute)).min().unwrap_or(Length::DAY)
}

impl Times {
    /// These hours of these weekdays. With neither, it is all times.
    pub fn new(hours: Option<Hours>, weekdays: Option<Weekdays>, zone: &Zone) -> Self {
        Self { hours, weekdays, after: None, zone: zone.0.clone() }
    }

    /// Parses `hours=…`, `weekdays=…` or `after=TIME`.
    pub fn parse(text: &str, zone: &Zone, now: u64) -> Result<Self> {
        let all = Self::new(None, None, zone);
        Ok(match text.split_once('=') {
            Some(("hours", hours)) => Self { hours: Some(hours.parse()?), ..all },
            Some(("weekdays", weekdays)) => Self { weekdays: Some(weekdays.parse()?), ..all },
            Some(("after", time)) => {
                Self { after: Some(parse_time(time, zone, now)?.min(1 << 40) as i64), ..all }
            }
            _ => bail!("{text:?} is not like hours=17-20, weekdays=mon-fri or after=2018-12-01"),
        })
    }

    /// Whether no time is left out.
    pub fn are_all(&self) -> bool {
        self.hours.is_none() && self.weekdays.is_none() && self.after.is_none()
    }

    /// Whether a slot is of these times; `None` if only some of it is. Its weekday and its date are those of its
    /// middle, so that a day of UTC counts for the nearest local one.
    pub fn hold(&self, slot: Span) -> Option<bool> {
        let (middle, is_long) =
            (slot.start.midpoint(slot.end), slot.end - slot.start > i64::from(Length::DAY.seconds()));
        let is_of_the_days = |time: i64| {
            self.weekdays
                .is_none_or(|Weekdays(days)| days >> ((self.local(time).div_euclid(86_400) + 3) % 7) & 1 == 1)
                && self.after.is_none_or(|after| time >= after)
        };
        let holds = |time: i64| {
            is_of_the_days(if is_long { time } else { middle })
                && self
                    .hours
                    .is_none_or(|Hours(hours)| hours >> (self.local(time).rem_euclid(86_400) / 3600) & 1 == 1)
        };
        let first = holds(slot.start);
        (slot.start..slot.end)
            .step_by(QUARTER_HOUR as usize)
            .all(|time| holds(time) == first)
            .then_some(first)
    }

    /// The longest stretch of UTC that is never of these times only in part.
    pub fn resolution(&self, now: i64) -> Length {
        let by = if self.hours.is_some() { By::Hour } else { By::Day };
        let of_the_zone =
            (!self.are_all()).then(|| Grouping::new(by, Some(Zone(self.zone.clone()))).resolution(now));
        resolution_for(self.after).min(of_the_zone.unwrap_or(Length::DAY))
    }

    fn local(&self, time: i64) -> i64 {
        time + i64::from(self.zone.to_offset(Timestamp::from_second(time).unwrap_or_default()).seconds())
    }
}

impl Hours {
    pub(super) fn share_of_a_day(self) -> f64 {
        f64::from(self.0.count_ones()) / 24.0
    }
}

impl FromStr for Hours {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let hour = |text: &str| {
            text.strip_suffix(":00").unwrap_or(text).parse().ok().filter(|&hour: &u32| hour <= 24)
        };
        let range = |first: u32, last: Option<u32>| match last {
            None => (first < 24).then_some((first, 1)),
            Some(end) => (first != end).then_some((first, (end + 23 - first % 24) % 24 + 1)),
        };
        let hours = parse_ranges(text, 24, hour, range);
        hours.map(Self).with_context(|| format!("{text:?} is not whole hours such as 22-06, or 7-9,17-20"))
    }
}

impl FromStr for Weekdays {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let day = |text: &str| {
            (0..).zip(WEEKDAYS).find(|(_, name)| text.len() >= 3 && name.starts_with(&text.to_lowercase()))
        };
        let range =
            |first: u32, last: Option<u32>| Some((first, (last.unwrap_or(first) + 7 - first) % 7 + 1));
        let days = parse_ranges(text, 7, |text| day(text).map(|(number, _)| number), range);
        days.map(Self).with_context(|| format!("{text:?} is not weekdays such as mon-fri, or sat,sun"))
    }
}

/// A bit for each of the places in a cycle that `text` lists. `range` gives a range's first place and its length.
fn parse_ranges(
    text: &str,
    cycle: u32,
    place: impl Fn(&str) -> Option<u32>,
    range: impl Fn(u32, Option<u32>) -> Option<(u32, u32)>,
) -> Option<u32> {
    text.split(',').try_fold(0, |bits, part| {
        let (first, length) = match part.split_once('-') {
            Some((first, last)) => range(place(first.trim())?, Some(place(last.trim())?))?,
            None => range(place(part.trim())?, None)?,
        };
        Some((first..first + length).fold(bits, |bits, place| bits | 1 << (place % cycle)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Friday 2018-12-14, 00:00 in Zurich.
    const FRIDAY: i64 = 1_544_742_000;

    fn zurich() -> Zone {
        "Europe/Zurich".parse().unwrap()
    }

    #[test]
    fn every_way_to_give_a_time_means_the_same() {
        let forms =
            ["2018-12-14", "2018-12-14T00:00:00+01:00", "2018-12-14T00:00:00 01:00", "2018-12-13T23:00:00Z"];
        for text in forms.into_iter().chain(["2018-12-13 23:00:00", "1544742000", "1544742000000", "1h"]) {
            assert_eq!(parse_time(text, &zurich(), FRIDAY as u64 + 3600).unwrap(), FRIDAY as u64, "{text}");
        }
        assert!(
            ["14.12.2018", "2018-12-14T06:00", "2018-02-30", ""].iter().all(|text| parse_time(
                text,
                &zurich(),
                0
            )
            .is_err())
        );
    }

    #[test]
    fn ranges_go_round() {
        let hours =
            ["22-06", "22:00-06:00", "0-24", "23,1-3", "20-24"].map(|text| text.parse::<Hours>().unwrap().0);
        assert_eq!(hours, [0xc0_003f, 0xc0_003f, 0xff_ffff, 0x80_0006, 0xf0_0000]);
        assert_eq!(
            ["mon-fri", "Sat-Monday", "wed"].map(|text| text.parse::<Weekdays>().unwrap().0),
            [0x1f, 0x61, 0x04]
        );
        assert!(["6-6", "25", "24", "6:30-7", ""].iter().all(|text| text.parse::<Hours>().is_err()));
        assert!(["m", "1-5", "mon-"].iter().all(|text| text.parse::<Weekdays>().is_err()));
    }

    #[test]
    fn a_slot_counts_only_if_all_of_its_hours_do() {
        let hold = |times: &str, slot: &str, hour: i64| {
            Times::parse(times, &zurich(), 0)
                .unwrap()
                .hold(slot.parse::<Length>().unwrap().around(FRIDAY + 3600 * hour))
        };
        assert_eq!(
            [5, 6, 21, 22].map(|hour| hold("hours=22-06", "1h", hour)),
            [true, false, false, true].map(Some)
        );
        assert_eq!([hold("hours=22-06", "1day", 5), hold("weekdays=fri", "1week", 5)], [None, None]);
        assert_eq!([0, 1, 25].map(|hour| hold("weekdays=fri", "1day", hour)), [false, true, false].map(Some));
        assert_eq!([-1, 0].map(|hour| hold("after=2018-12-14", "1h", hour)), [false, true].map(Some));
    }
}
