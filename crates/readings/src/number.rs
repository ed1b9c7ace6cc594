//! Numbers as people write them. Errors never quote the cell, since it may be a reading.

use std::ops::RangeInclusive;

use serde::Deserialize;
use unicode_normalization::UnicodeNormalization;

const MISSING: [&str; 11] = ["", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "?", "\\n"];

/// What gateways and loggers write for a number that they lack. Among categories, these are ones.
const NO_NUMBER: [&str; 18] = [
    "unavailable",
    "unknown",
    "undefined",
    "missing",
    "mm",
    "--",
    "---",
    "n.a.",
    "nd",
    "n.d.",
    ".",
    "#value!",
    "#div/0!",
    "#num!",
    "∞",
    "-∞",
    "1.#inf",
    "-1.#ind",
];
/// What meters and spreadsheets show for a number that is too large for them, besides `####`.
const ABOVE: [&str; 12] = [
    "ol",
    "ovf",
    "overflow",
    "overrange",
    "over range",
    "over",
    "above range",
    "above",
    "high",
    "hi",
    "too high",
    "greater than",
];
/// And for one that is too small.
const BELOW: [&str; 11] = [
    "underflow",
    "underrange",
    "under range",
    "under",
    "below range",
    "below",
    "low",
    "lo",
    "too low",
    "less than",
    "trace",
];
const OPEN_COMMA: &str = "has a comma that may mark decimals or thousands; say which with --decimal";

/// The mark before a number's fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// Reads the numbers of one file, learning its decimal mark from the first cell that shows it.
pub(crate) struct Numbers {
    mark: Option<Decimal>,
    /// Files with semicolons use them because the comma is the decimal mark.
    semicolons: bool,
}

pub(crate) fn is_missing(cell: &str) -> bool {
    is_among(cell, &MISSING) || is_among(cell, &NO_NUMBER)
}

pub(crate) fn starts_like_number(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '−', '.', '<', '>']).starts_with(|c: char| c.is_ascii_digit())
}

pub(crate) fn is_among(cell: &str, words: &[impl AsRef<str>]) -> bool {
    words.iter().any(|word| word.as_ref().eq_ignore_ascii_case(cell))
}

/// Among categories, "none" is one like any other.
pub(crate) fn is_missing_category(cell: &str) -> bool {
    is_among(cell, &MISSING) && !is_among(cell, &["none", "nil"])
}

/// Whether two neighbouring cells may be one number, cut at the mark between its thousands.
pub(crate) fn may_be_one_number(first: &str, second: &str) -> bool {
    let (whole, fraction) = second.split_once('.').unwrap_or((second, ""));
    fraction.bytes().all(|byte| byte.is_ascii_digit()) && is_grouped(&format!("{first},{whole}"), ',')
}

impl Numbers {
    pub(crate) fn new(mark: Option<Decimal>, delimiter: u8) -> Self {
        Self { mark, semicolons: delimiter == b';' }
    }

    /// Reads a field's cell. It also takes the forms that only large or small values have, since a row
    /// that was dropped for one of those would give its value away.
    pub(crate) fn parse_reading(
        &mut self,
        cell: &str,
        range: RangeInclusive<f64>,
        doubt: &mut Option<&'static str>,
    ) -> Result<Option<f64>, &'static str> {
        let why = match self.parse(cell) {
            Err(why) => why,
            read => return read,
        };
        if cell.bytes().all(|byte| byte == b'#') {
            return Ok(Some(*range.end()));
        }
        let (words, named) =
            cell.split_at(cell.find(|c: char| !c.is_alphabetic() && c != ' ').unwrap_or(cell.len()));
        let cell = match (
            is_among(words.trim(), &ABOVE),
            is_among(words.trim(), &BELOW),
            named.trim_matches(['(', ')', ':', ' ']),
        ) {
            (true, _, "") => return Ok(Some(*range.end())),
            (_, true, "") => return Ok(Some(*range.start())),
            (false, false, _) => cell,
            (.., number) => number,
        };
        let bare = cell.trim_start_matches(['<', '>', '=', '≤', '≥', ' ']);
        let negative =
            bare.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).or(bare.strip_suffix('-'));
        let (digits, factor) = match (negative, bare.strip_suffix('k'), bare.strip_suffix('M')) {
            (Some(digits), ..) => (digits, -1.0),
            (_, Some(digits), _) => (digits, 1e3),
            (.., Some(digits)) => (digits, 1e6),
            _ => (bare, 1.0),
        };
        match self.parse(digits.trim()) {
            Ok(Some(number)) => Ok(Some(factor * number)),
            Err(OPEN_COMMA) => {
                *doubt = Some(OPEN_COMMA);
                let thousands = factor * ungroup(digits.trim(), ',', '.')?.unwrap_or_default();
                // A range that stays below 1,000 is of a quantity that has no thousands.
                let has_thousands = range.start().abs().max(range.end().abs()) >= 1e3;
                Ok(Some(if has_thousands { thousands } else { thousands / 1e3 }))
            }
            _ => Err(why),
        }
    }

    pub(crate) fn parse(&mut self, cell: &str) -> Result<Option<f64>, &'static str> {
        let may_be_grouped = |mark| cell.len() >= 5 && is_grouped(cell, mark);
        if let Ok(number) = cell.parse::<f64>() {
            if self.mark == Some(Decimal::Comma) && may_be_grouped('.') {
                return ungroup(cell, '.', ',');
            }
            if self.mark.is_none() && cell.contains('.') && !may_be_grouped('.') {
                self.mark = Some(Decimal::Point);
            }
            // `inf` and `NaN` are a driver's words for a failure, but 1e999 is only large.
            return Ok((number.is_finite() || cell.ends_with(|c: char| c.is_ascii_digit())).then_some(number));
        }
        if is_missing(cell) {
            return Ok(None);
        }

        // Only the wide forms are folded, since `m²` or `½` would turn into other digits.
        let narrow = |c: char| if ('！'..='～').contains(&c) { c.nfkc().next().unwrap_or(c) } else { c };
        let cell = &cell
            .chars()
            .map(narrow)
            .collect::<String>()
            .replace('\u{2212}', "-")
            .replace(['\u{a0}', '\u{202f}', '\'', '\u{2019}'], " ");
        let point = cell.rfind('.');
        let comma = cell.rfind(',');
        let mark = match (point, comma) {
            (Some(_), None) if cell.matches('.').count() > 1 => Decimal::Comma,
            (None, Some(_)) if cell.matches(',').count() > 1 => Decimal::Point,
            (None, Some(_)) if is_grouped(cell, ',') => {
                match self.mark.or(self.semicolons.then_some(Decimal::Comma)) {
                    Some(mark) => mark,
                    None => {
                        return Err(OPEN_COMMA);
                    }
                }
            }
            _ if comma > point => Decimal::Comma,
            _ => Decimal::Point,
        };
        let (group, decimal) = if mark == Decimal::Comma { ('.', ',') } else { (',', '.') };
        let number = ungroup(cell, if cell.contains(' ') { ' ' } else { group }, decimal)?;
        if point.or(comma).is_some() {
            self.mark.get_or_insert(mark);
        }
        Ok(number)
    }
}

/// Whether `whole` is an integer with `mark` between its thousands.
fn is_grouped(whole: &str, mark: char) -> bool {
    let Some((first, rest)) = whole.trim_start_matches(['-', '+']).split_once(mark) else { return false };
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    // In India the groups before the last have two digits.
    let fits = |(index, group): (usize, &str)| {
        (group.len() == 3 || (index > 0 && group.len() == 2)) && digits(group)
    };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && digits(first)
        && rest.rsplit(mark).enumerate().all(fits)
}

fn ungroup(cell: &str, group: char, decimal: char) -> Result<Option<f64>, &'static str> {
    let (whole, fraction) = cell.split_once(decimal).unwrap_or((cell, ""));
    let point = if fraction.is_empty() { "" } else { "." };
    let number = format!("{}{point}{fraction}", whole.replace(group, "")).parse().ok();
    number.filter(|_| !whole.contains(group) || is_grouped(whole, group)).map(Some).ok_or("is not a number")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_is_unambiguous() {
        for (cell, number) in [
            ("1,5", 1.5),
            ("1,234.5", 1234.5),
            ("1.234,5", 1234.5),
            ("1 234,5", 1234.5),
            ("−2", -2.0),
            ("0,125", 0.125),
            ("1,5E2", 150.0),
            ("－３．５", -3.5),
        ] {
            assert_eq!(Numbers::new(None, b'\t').parse(cell), Ok(Some(number)), "{cell}");
        }
        for cell in ["1,2,3", "12 34", "abc", "1.2.3", "2004-02-28"] {
            assert!(Numbers::new(None, b'\t').parse(cell).is_err(), "{cell}");
        }
    }

    #[test]
    fn a_reading_is_read_however_large_or_small_it_is() {
        let read = |cell, high| Numbers::new(None, b',').parse_reading(cell, -50.0..=high, &mut None);
        for (cell, number) in [
            ("2,350", 2350.0),
            ("1,23,456", 123_456.0),
            (">5000", 5000.0),
            ("< 0.1", 0.1),
            ("(12.5)", -12.5),
            ("12-", -12.0),
            ("2.5k", 2500.0),
            ("1M", 1e6),
            ("######", 9000.0),
            ("OL", 9000.0),
            (">2,350", 2350.0),
            ("High", 9000.0),
            ("LO", -50.0),
            ("Above 400", 400.0),
            ("Low (<40)", 40.0),
        ] {
            assert_eq!(read(cell, 9000.0), Ok(Some(number)), "{cell}");
        }
        assert_eq!(read("21,437", 50.0), Ok(Some(21.437)));
        assert!(["k", ">", "()", "on", "lower", "high -"].iter().all(|cell| read(cell, 50.0).is_err()));
    }

    #[test]
    fn an_ambiguous_comma_follows_the_file() {
        assert!(Numbers::new(None, b'\t').parse("1,234").unwrap_err().contains("--decimal"));
        assert_eq!(Numbers::new(None, b';').parse("1,234"), Ok(Some(1.234)));
        for (earlier, number) in [("2,5", 1.234), ("2.5", 1234.0)] {
            let mut numbers = Numbers::new(None, b'\t');
            numbers.parse(earlier).unwrap();
            assert_eq!(numbers.parse("1,234"), Ok(Some(number)));
        }
    }
}
