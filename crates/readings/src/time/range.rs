//! A time that is written with its end: `2025-01-14 08:00 to 09:00`.

use super::{TimeError, TimeFormat, parts::Parts};

const SEPARATORS: [&str; 8] = [" to ", " bis ", " tot ", " - ", "--", "–", "—", "/"];
/// The minutes that a meter's interval lasts.
const INTERVALS: [i64; 6] = [5, 10, 15, 20, 30, 60];

/// Each way to cut a text in two at a word or a sign for "until".
pub(super) fn halves(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let places = SEPARATORS.into_iter().flat_map(move |separator| text.match_indices(separator));
    places.map(move |(at, separator)| (text[..at].trim(), text[at + separator.len()..].trim()))
}

/// The start and the end of a written range.
pub(super) fn parse(text: &str, format: &mut Option<TimeFormat>) -> Option<Result<[Parts; 2], TimeError>> {
    let read = halves(text).map(|(start, end)| Parts::parse_range(start, end, format));
    read.into_iter().find(|range| !matches!(range, Err(TimeError::Unreadable(_))))
}

/// The same for `2025-01-14 08:00-08:30`, which could also be a time with an offset. It is a range if it lasts as long
/// as a meter's interval.
pub(super) fn parse_tight(text: &str, format: &mut Option<TimeFormat>) -> Option<[Parts; 2]> {
    let (start, end) = text.rsplit_once('-').filter(|(_, end)| end.len() <= 5 && end.contains(':'))?;
    let is_plain = |clock: &&str| clock.len() <= 5 && clock.contains(':');
    start.rsplit(' ').next().filter(is_plain)?;
    let range = Parts::parse_range(start, end, format).ok()?;
    INTERVALS.contains(&((face_difference(range) + 1) / 60)).then_some(range)
}

/// The seconds from one clock's face to the next time that it shows the other.
pub(super) fn face_difference([start, end]: [Parts; 2]) -> i64 {
    let face = |parts: Parts| i64::from(parts.hour[3]) * 3600 + parts.seconds;
    (face(end) - face(start)).rem_euclid(86_400)
}
