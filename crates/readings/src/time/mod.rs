//! Times as people and machines write them, read as seconds since 1970.

mod order;
mod parts;
mod range;

use std::str::FromStr;

use alpine_protocol::{Budget, Length};
use anyhow::Context;
use jiff::{
    civil::DateTime,
    tz::{AmbiguousOffset, Offset, TimeZone},
};
use serde::Deserialize;

pub(crate) use self::parts::{date_alone, is_time};
use self::{
    order::Order,
    parts::{Parts, Season},
};

/// A report's time has 32 bits, which last until 2106.
const LATEST: i64 = u32::MAX as i64 - 7 * 86_400;
/// The day that spreadsheets number 1970-01-01 with.
const SERIAL_OF_1970: f64 = 25_569.0;

/// The years that devices begin in when they start with no clock.
const EPOCHS: [i16; 3] = [1970, 1980, 2000];
const DAY: i64 = 86_400;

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
    stamping: Stamping,
    order: Order,
    /// Whether the file writes `08:00-08:30` for a range, once its first time has shown that.
    has_tight_ranges: Option<bool>,
    has_clocks: bool,
    /// A date and an hour, its start if it were UTC, and the zone's offsets in it.
    hour: Option<([i16; 4], i64, [i64; 2])>,
    /// Whether a time with no zone was taken for UTC.
    assumed_utc: bool,
}

/// Which instant stands for a range or a bare date.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stamping {
    /// Its end, rather than its start.
    pub is_end: bool,
    /// Whether a bare date is the slot of that date, rather than a day in the file's zone.
    pub has_daily_slots: bool,
    /// Its offset says when that slot begins.
    pub budget: Option<Budget>,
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
        Self {
            format,
            zone: zone.map(|zone| zone.0),
            stamping: Stamping::default(),
            order: Order::default(),
            has_tight_ranges: None,
            has_clocks: false,
            hour: None,
            assumed_utc: false,
        }
    }

    #[doc(hidden)]
    #[must_use]
    pub fn stamped(self, stamping: Stamping) -> Self {
        Self { stamping, ..self }
    }

    /// Reads one time. Of a range, it gives the start.
    pub fn parse(&mut self, text: &str) -> Result<i64, TimeError> {
        // Seconds that count up from 0 come to look like 19700101.
        let counts_seconds = self.format == Some(TimeFormat::Seconds)
            || self.order.previous.is_some_and(|time| time < 100_000_000);
        let (start, end) = match text.parse::<f64>() {
            Ok(number) if counts_seconds || !parts::is_compact_date(text) => (self.count(number)?, None),
            _ => self.written(text)?,
        };
        let time = end.filter(|_| self.stamping.is_end).unwrap_or(start);
        if ![start, time].iter().all(|time| (0..=LATEST).contains(time)) {
            return Err(TimeError::Unreadable("its time is not between 1970 and 2106"));
        }
        self.order.note(start);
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
            _ if self.order.previous.is_none() && (SERIAL_OF_1970..75_000.0).contains(&number) => {
                return Err(TimeError::Ambiguous(
                    "its time may count a spreadsheet's days, or seconds; say which with --time-format serial or seconds",
                ));
            }
            _ => [1e9, 1e6, 1e3].into_iter().find(|per_second| number >= 1e8 * per_second).unwrap_or(1.0),
        };
        Ok((number / per_second).floor() as i64)
    }

    /// A time in words and figures, and its end if it has one.
    fn written(&mut self, text: &str) -> Result<(i64, Option<i64>), TimeError> {
        if self.has_tight_ranges != Some(false)
            && let Some(range) = range::parse_tight(text, &mut self.format)
        {
            self.has_tight_ranges = Some(true);
            return self.range(range);
        }
        let parts = match Parts::parse(text, &mut self.format) {
            Err(TimeError::Unreadable(_)) => return self.written_range(text),
            parts => parts?,
        };
        if *self.has_tight_ranges.get_or_insert(false) && parts.offset.is_some_and(|offset| offset < 0) {
            return Err(TimeError::Ambiguous(
                "its time may end in an offset, or in the end of a range; write a range with ` to `, or a time with seconds",
            ));
        }
        self.has_clocks |= parts.has_clock;
        if self.stamping.has_daily_slots && !self.has_clocks {
            let (midnight, _) = self.hour_of(parts)?;
            let noon = midnight + DAY / 2;
            let day = self
                .stamping
                .budget
                .map_or(Length::DAY.around(noon), |budget| budget.span_at(Length::DAY, noon));
            return Ok((day.start, Some(day.end)));
        }
        Ok((self.set_clock(parts)?, None))
    }

    fn written_range(&mut self, text: &str) -> Result<(i64, Option<i64>), TimeError> {
        let count = |text: &str| text.parse::<f64>().ok().filter(|&number| number >= 1e8);
        match range::halves(text).find_map(|(start, end)| count(start).zip(count(end))) {
            Some((start, end)) => Ok((self.count(start)?, Some(self.count(end)?))),
            None => {
                let range = range::parse(text, &mut self.format).ok_or(NO_TIME)??;
                self.range(range)
            }
        }
    }

    fn range(&mut self, range @ [first, last]: [Parts; 2]) -> Result<(i64, Option<i64>), TimeError> {
        let start = self.set_clock(first)?;
        let on_the_face = range::face_difference(range);
        let end = if !last.has_date && (1..=3600).contains(&on_the_face) {
            Some(start + on_the_face)
        } else {
            let [earlier, later] = self.instants(last)?;
            [earlier, later]
                .into_iter()
                .chain((!last.has_date).then_some(earlier + DAY))
                .find(|&end| end > start)
        };
        let end = end.ok_or(TimeError::Unreadable("its time ends before it begins"))?;
        // Some write 08:00 to 08:59 for the whole hour.
        let short_by = [1, 60].into_iter().find(|short| end - start > 60 && (end + short) % 300 == 0);
        Ok((start, Some(end + short_by.unwrap_or(0))))
    }

    /// Refuses the time of a device whose clock is not set yet.
    fn set_clock(&mut self, parts: Parts) -> Result<i64, TimeError> {
        let instants = self.instants(parts)?;
        let [year, month, ..] = parts.hour;
        let is_a_leap_back = self.order.previous.is_some_and(|previous| previous - instants[0] > 366 * DAY);
        if month == 1 && EPOCHS.contains(&year) && (year == EPOCHS[0] || is_a_leap_back) {
            return Err(TimeError::Unreadable("its time is that of a clock that was never set"));
        }
        Ok(self.order.choose(instants))
    }

    fn local(&mut self, parts: Parts) -> Result<i64, TimeError> {
        self.instants(parts).map(|instants| self.order.choose(instants))
    }

    /// The earlier and the later instant that a time can mean. They differ in the hour that comes twice.
    fn instants(&mut self, parts: Parts) -> Result<[i64; 2], TimeError> {
        let (start, offsets) = self.hour_of(parts)?;
        let stated = parts.offset.or_else(|| Some(self.offset_in(parts.season?, start)));
        let is_a_meters = matches!(parts.season, Some(Season::Winter | Season::Summer));
        self.assumed_utc |= parts.offset.is_none() && self.zone.is_none() && !is_a_meters;
        Ok(offsets.map(|offset| start + parts.seconds - stated.unwrap_or(offset)))
    }

    /// With no zone, a meter's letters are those of Central Europe, where such meters are.
    fn offset_in(&self, season: Season, time: i64) -> i64 {
        let standard = |zone: &TimeZone| {
            let at =
                |time| jiff::Timestamp::from_second(time).map_or(0, |time| zone.to_offset(time).seconds());
            i64::from([0, 120, 240].map(|days| at(time + days * DAY)).into_iter().min().unwrap_or(0))
        };
        let standard = self.zone.as_ref().map_or(if season == Season::Standard { 0 } else { 3600 }, standard);
        standard + if season == Season::Summer { 3600 } else { 0 }
    }

    fn hour_of(&mut self, parts: Parts) -> Result<(i64, [i64; 2]), TimeError> {
        match self.hour {
            Some((hour, start, offsets)) if hour == parts.hour => Ok((start, offsets)),
            _ => self.look_up(parts.hour).ok_or(TimeError::Unreadable("its date does not exist")),
        }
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
            "181029140500W",
            "E181029150500",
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
            "1970-01-01T00:00:12",
            "2018-10-29 13:05 to 2018-10-29 13:00",
            "2018-10-29 1:05 - 2:05 PM",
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
    fn a_range_gives_its_start_or_its_end() {
        for text in [
            "2018-10-29 13:05 to 2018-10-29 13:35",
            "2018-10-29 13:05 - 13:35",
            "2018-10-29 13:05-13:35",
            "2018-10-29 13:05:00 – 13:34:59",
            "2018-10-29 14:05 - 14:35 +01:00",
            "29/10/2018 13:05 - 29/10/2018 13:35",
            "10/29/2018 1:05 PM - 1:35 PM",
            "2018-10-29T13:05:00Z/2018-10-29T13:35:00Z",
            "1540818300 to 1540820100",
        ] {
            let read = |is_end| {
                Times::new(None, None).stamped(Stamping { is_end, ..Stamping::default() }).parse(text)
            };
            assert_eq!([read(false), read(true)], [Ok(TIME), Ok(TIME + 1800)], "{text}");
        }
        let mut times = Times::new(None, None);
        times.parse("2018-10-29 04:00-05:00").unwrap();
        assert!(matches!(times.parse("2018-10-29 05:00-05:00"), Err(TimeError::Ambiguous(_))));
    }

    #[test]
    fn a_bare_date_is_the_daily_slot_of_that_date() {
        let midnight = TIME - 47_100;
        for (budget, is_end, time) in [
            ("4/day", false, midnight),
            ("4/day+01:00", false, midnight - 3600),
            ("4/day", true, midnight + DAY),
        ] {
            let stamping = Stamping { is_end, has_daily_slots: true, budget: budget.parse().ok() };
            let mut times = Times::new(None, "Pacific/Auckland".parse().ok()).stamped(stamping);
            assert_eq!(times.parse("2018-10-29"), Ok(time));
        }
    }

    #[test]
    fn the_hour_that_comes_twice_is_read_in_order() {
        for (faces, half_hours) in [
            ("01:30 02:00 02:30 02:00 02:30 03:00", &[0, 1, 2, 3, 4, 5][..]),
            ("01:00 02:00 02:00 03:00", &[-1, 1, 3, 5]),
            ("01:00 01:00 02:00 02:00 02:00 02:00 03:00", &[-1, -1, 1, 1, 3, 3, 5]),
            ("01:30 02:00 02:00 02:30 02:30 03:00", &[0, 1, 3, 2, 4, 5]),
            ("03:30 03:00 02:30 02:00 02:30 02:00 01:30", &[6, 5, 4, 3, 2, 1, 0]),
            ("04:00 03:00 02:00 02:00 01:00", &[7, 5, 3, 1, -1]),
        ] {
            let mut times = Times::new(None, Some("Europe/Zurich".parse().unwrap()));
            let read = faces.split(' ').map(|face| times.parse(&format!("2018-10-28 {face}")).unwrap());
            assert_eq!(
                read.map(|time| (time - 1_540_683_000) / 1800).collect::<Vec<_>>(),
                half_hours,
                "{faces}"
            );
        }
    }
}
