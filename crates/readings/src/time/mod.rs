//! Times as people and machines write them, read as seconds since 1970.

mod parts;

use std::str::FromStr;

use anyhow::Context;
use jiff::{
    civil::DateTime,
    tz::{AmbiguousOffset, Offset, TimeZone},
};
use serde::Deserialize;

use self::parts::Parts;

/// A report's time has 32 bits, which last until 2106.
const LATEST: i64 = u32::MAX as i64 - 7 * 86_400;
/// The day that spreadsheets number 1970-01-01 with.
const SERIAL_OF_1970: f64 = 25_569.0;

/// What cannot be told from a time itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum TimeFormat {
    /// 03/04/2024 is in April
    DayFirst,
    /// 03/04/2024 is in March
    MonthFirst,
    /// A number counts seconds since 1970
    Seconds,
    /// A number counts milliseconds since 1970
    Milliseconds,
    /// A number counts days, as in a spreadsheet
    Serial,
}

/// A time zone: a name such as `Europe/Zurich`, or an offset such as `+05:30`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Zone(pub TimeZone);

/// Reads the times of one file, learning its form from the first time that shows it.
pub struct Times {
    format: Option<TimeFormat>,
    zone: Option<TimeZone>,
    previous: Option<i64>,
    /// A date and an hour, its start if it were UTC, and the zone's offsets in it.
    hour: Option<([i16; 4], i64, [i64; 2])>,
    /// Whether a time with no zone was taken for UTC.
    assumed_utc: bool,
}

/// Why a time was not read.
#[derive(Debug, PartialEq)]
pub enum TimeError {
    /// This one is no time.
    Unreadable(&'static str),
    /// The file's times can be read in two ways.
    Ambiguous(&'static str),
}

const NO_TIME: TimeError =
    TimeError::Unreadable("its time is not ISO 8601, a Unix time, or a date such as 29/10/2018 13:00");

impl Times {
    /// `zone` is for times that name none. Without it, they are taken for UTC.
    pub fn new(format: Option<TimeFormat>, zone: Option<Zone>) -> Self {
        Self { format, zone: zone.map(|zone| zone.0), previous: None, hour: None, assumed_utc: false }
    }

    /// Reads one time.
    pub fn parse(&mut self, text: &str) -> Result<i64, TimeError> {
        // Seconds that count up from 0 come to look like 19700101.
        let counts_seconds =
            self.format == Some(TimeFormat::Seconds) || self.previous.is_some_and(|time| time < 100_000_000);
        let time = match text.parse::<f64>() {
            Ok(number) if counts_seconds || !parts::is_compact_date(text) => self.count(number)?,
            _ => self.written(text)?,
        };
        if !(0..=LATEST).contains(&time) {
            return Err(TimeError::Unreadable("its time is not between 1970 and 2106"));
        }
        self.previous = Some(time);
        Ok(time)
    }

    /// Whether a time that names no zone was taken for UTC, for want of one.
    pub fn assumed_utc(&self) -> bool {
        self.assumed_utc
    }

    /// A bare number. From 1973 on, its size tells seconds from their thousandths, millionths and billionths.
    fn count(&mut self, number: f64) -> Result<i64, TimeError> {
        let per_second = match self.format {
            _ if !number.is_finite() => return Err(NO_TIME),
            Some(TimeFormat::Serial) => {
                let seconds = ((number - SERIAL_OF_1970) * 86_400.0).round() as i64;
                let time = jiff::Timestamp::from_second(seconds).map_err(|_| NO_TIME)?;
                return self.local(Parts::of(Offset::UTC.to_datetime(time)));
            }
            Some(TimeFormat::Seconds) => 1.0,
            Some(TimeFormat::Milliseconds) => 1e3,
            _ if self.previous.is_none() && (SERIAL_OF_1970..75_000.0).contains(&number) => {
                return Err(TimeError::Ambiguous(
                    "its time may count a spreadsheet's days, or seconds; say which with --time-format serial or seconds",
                ));
            }
            _ => [1e9, 1e6, 1e3].into_iter().find(|per_second| number >= 1e8 * per_second).unwrap_or(1.0),
        };
        Ok((number / per_second).floor() as i64)
    }

    fn written(&mut self, text: &str) -> Result<i64, TimeError> {
        let parts = Parts::parse(text, &mut self.format)?;
        self.local(parts)
    }

    fn local(&mut self, parts: Parts) -> Result<i64, TimeError> {
        let (start, offsets) = match self.hour {
            Some((hour, start, offsets)) if hour == parts.hour => (start, offsets),
            _ => self.look_up(parts.hour).ok_or(TimeError::Unreadable("its date does not exist"))?,
        };
        self.assumed_utc |= parts.offset.is_none() && self.zone.is_none();
        let [earlier, later] = offsets.map(|offset| start + parts.seconds - parts.offset.unwrap_or(offset));
        // When clocks go back, an hour comes twice. The row before says which time this is.
        Ok(if self.previous > Some(earlier) && self.previous <= Some(later) { later } else { earlier })
    }

    fn look_up(&mut self, hour: [i16; 4]) -> Option<(i64, [i64; 2])> {
        let [month, day, hours] = [hour[1], hour[2], hour[3]].map(i8::try_from);
        let civil = DateTime::new(hour[0], month.ok()?, day.ok()?, hours.ok()?, 0, 0, 0).ok()?;
        let offsets =
            match self.zone.as_ref().unwrap_or(&TimeZone::UTC).to_ambiguous_timestamp(civil).offset() {
                AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Gap { before: offset, .. } => {
                    [offset; 2]
                }
                AmbiguousOffset::Fold { before, after } => [before, after],
            };
        let start = Offset::UTC.to_timestamp(civil).ok()?.as_second();
        let offsets = offsets.map(|offset| offset.seconds().into());
        self.hour = Some((hour, start, offsets));
        Some((start, offsets))
    }
}

impl FromStr for Zone {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let zone = jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(text).ok();
        zone.map(Self)
            .with_context(|| format!("{text:?} is not a time zone such as Europe/Zurich, UTC or +05:30"))
    }
}

impl TryFrom<String> for Zone {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Monday 2018-10-29, 13:05:00 UTC.
    const TIME: i64 = 1_540_818_300;

    #[test]
    fn every_usual_form_gives_the_same_time() {
        for text in [
            "2018-10-29T13:05:00Z",
            "2018-10-29t13:05:00.999z",
            "2018-10-29 13:05",
            "2018-10-29 13:05:00,25 UTC",
            "2018-10-29T14:05:00+01:00",
            "2018-10-29T14:05:00+01:00[Europe/Zurich]",
            "2018-10-29T08:35:00-0430",
            "2018-10-29 15:05:00 +02",
            "2018/10/29 13:05:00",
            "20181029T130500Z",
            "20181029130500",
            "1540818300",
            "1540818300.75",
            "1540818300999",
            "1540818300000000000",
            "29/10/2018 13:05",
            "29.10.2018, 13:05:00",
            "29/10/2018 13.05.00",
            "20181029T130500.25Z",
            "10/29/2018 1:05 PM",
            "10/29/2018 1:05:00\u{202f}p.m.",
            "29-Oct-18 13:05",
            "October 29, 2018 at 01:05PM",
            "Mon, 29 Oct 2018 13:05:00 GMT",
            "Mon Oct 29 13:05:00 2018",
        ] {
            assert_eq!(Times::new(None, None).parse(text), Ok(TIME), "{text}");
        }
        let midnight = TIME - 47_100;
        for text in ["2018-10-29", "20181029", "10/29/2018 12:00 AM", "2018-10-28 24:00"] {
            assert_eq!(Times::new(None, None).parse(text), Ok(midnight), "{text}");
        }
        assert_eq!(Times::new(Some(TimeFormat::Serial), None).parse("43402.545138889"), Ok(TIME));
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in [
            "",
            "noon",
            "13:05",
            "2018-02-30",
            "2018-13-01",
            "2018-10-29 25:00",
            "2018-10-29 13:61",
            "1969-12-31",
            "-5",
            "inf",
            "1e30",
            "2018-10-29 13:05 CST",
            "2018-10-29 13:05 PM",
            "2018-10-29 13:05+99",
            "99999-01-01",
        ] {
            assert!(matches!(Times::new(None, None).parse(text), Err(TimeError::Unreadable(_))), "{text}");
        }
    }

    #[test]
    fn day_and_month_follow_the_setting_or_the_file_and_are_never_guessed() {
        for text in ["03/04/2024", "03.04.2024 10:00", "24/04/03", "45385"] {
            let Err(TimeError::Ambiguous(why)) = Times::new(None, None).parse(text) else { panic!("{text}") };
            assert!(why.contains("--time-format"));
        }
        let april = Times::new(None, None).parse("2024-04-03");
        assert_eq!(Times::new(Some(TimeFormat::DayFirst), None).parse("03/04/24"), april);
        assert_eq!(Times::new(Some(TimeFormat::MonthFirst), None).parse("4/3/2024"), april);
        let mut times = Times::new(None, None);
        times.parse("31/03/2024").unwrap();
        assert_eq!(times.parse("03/04/2024"), april);
    }

    #[test]
    fn the_hour_that_comes_twice_is_read_in_order() {
        let mut times = Times::new(None, Some("Europe/Zurich".parse().unwrap()));
        let read = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
            .map(|time| times.parse(&format!("2018-10-28 {time}")).unwrap());
        assert_eq!(read, [0, 1, 2, 3, 4, 5].map(|half_hours| 1_540_683_000 + half_hours * 1800));
    }
}
