//! Australia's interval data, by AEMO's Meter Data File Format Specification.
//!
//! A 200 record names a register. Each 300 record below it holds a day, and 400 records give the quality of its parts.

use std::io;

use super::clock;
use crate::{Lines, Record, cells::Cells, record::Records};

const MINUTES_A_DAY: usize = 1440;
/// The quality of a value that the meter did not give. It is written as 0.
const NULL: char = 'N';

pub(super) struct Intervals {
    lines: Lines,
    delimiter: u8,
    /// Whether the current line is yet to be read.
    at_line: bool,
    register: Option<Register>,
    day: Day,
}

struct Register {
    nmi: String,
    suffix: String,
    unit: String,
    minutes: usize,
}

#[derive(Default)]
struct Day {
    line: u64,
    date: String,
    values: Vec<String>,
    /// How many of them were given out.
    given: usize,
}

/// What separates the cells of a line that begins such a file. A spreadsheet may have saved it with semicolons.
pub(super) fn delimiter_of(line: &str) -> Option<u8> {
    let mut cells = Cells::default();
    [b',', b';', b'\t'].into_iter().find(|&delimiter| {
        cells.split(line, delimiter);
        (cells.get(0), cells.get(1)) == (Some("100"), Some("NEM12")) || Register::of(&cells).is_some()
    })
}

impl Register {
    fn of(cells: &Cells) -> Option<Self> {
        let minutes =
            cells.get(8)?.parse().ok().filter(|minutes| [1, 5, 10, 15, 30, 60].contains(minutes))?;
        let unit = cells.get(7).filter(|unit| unit.starts_with(|c: char| c.is_ascii_alphabetic()))?;
        let (nmi, suffix) = (cells.get(1)?.into(), cells.get(4)?.into());
        (cells.get(0) == Some("200")).then(|| Self { nmi, suffix, unit: unit.into(), minutes })
    }
}

impl Intervals {
    pub(super) fn new(mut lines: Lines) -> Self {
        lines.take_singly();
        let delimiter = lines.text().and_then(delimiter_of).unwrap_or(b',');
        Self { lines, delimiter, at_line: true, register: None, day: Day::default() }
    }

    fn next_line(&mut self, cells: &mut Cells) -> io::Result<bool> {
        let has_line = std::mem::take(&mut self.at_line) || self.lines.advance()?;
        cells.split(self.lines.text().unwrap_or_default(), self.delimiter);
        Ok(has_line)
    }

    /// Takes in a 300 record, and the 400 records below it.
    fn read_day(&mut self, cells: &mut Cells) -> io::Result<Result<(), String>> {
        let Some(register) = &self.register else {
            return Ok(Err("no 200 record names its register".into()));
        };
        let count = MINUTES_A_DAY / register.minutes;
        let is_quality = |cell: &str| cell.starts_with(['A', 'E', 'F', 'N', 'S', 'V']) && cell.len() <= 3;
        if cells.iter().position(is_quality) != Some(2 + count) {
            return Ok(Err(format!("it does not have {count} values and then their quality")));
        }
        let is_null =
            |cells: &Cells, index| cells.get(index).is_some_and(|quality| quality.starts_with(NULL));
        let value = |value: &str| if is_null(cells, 2 + count) { String::new() } else { value.into() };
        self.day.values = cells.iter().skip(2).take(count).map(value).collect();
        self.day.date = cells.get(1).unwrap_or_default().into();
        self.day.given = 0;
        while self.next_line(cells)? {
            if cells.get(0) != Some("400") {
                self.at_line = true;
                break;
            }
            let [first, last] =
                [1, 2].map(|index| cells.get(index).and_then(|cell| cell.parse::<usize>().ok()));
            if let Some((first, last)) = first.zip(last).filter(|_| is_null(cells, 3)) {
                self.day.values.iter_mut().take(last).skip(first.saturating_sub(1)).for_each(String::clear);
            }
        }
        Ok(Ok(()))
    }

    /// A value goes by its unit, by its register's suffix such as `E1`, and by `value`.
    fn next_of_the_day(&mut self) -> Option<Record> {
        let Register { nmi, suffix, unit, minutes } = self.register.as_ref()?;
        let Day { date, values, given, .. } = &mut self.day;
        let value = values.get(*given)?;
        let mut record = Record::keyed();
        let [start, end] = [*given, *given + 1].map(|index| clock(index * minutes));
        record.push_time("time", &format!("{date} {start} standard to {end}"));
        for (name, text) in [(unit.as_str(), value), (suffix, value), ("value", value)] {
            record.push_text(name, text);
        }
        for (name, text) in [("nmi", nmi), ("suffix", suffix), ("unit", unit)] {
            record.push_text(name, text);
        }
        *given += 1;
        Some(record)
    }
}

impl Records for Intervals {
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>> {
        let mut cells = Cells::default();
        loop {
            if let Some(record) = self.next_of_the_day() {
                return Ok(Some(Ok(record)));
            }
            if !self.next_line(&mut cells)? {
                return Ok(None);
            }
            self.day = Day { line: self.lines.number(), ..Day::default() };
            let read = match cells.get(0) {
                Some("200") => {
                    self.register = Register::of(&cells);
                    self.register.as_ref().map(drop).ok_or("it names no unit and length of interval".into())
                }
                Some("300") => self.read_day(&mut cells)?,
                Some("100" | "400" | "500" | "900") => Ok(()),
                _ => Err("it is no record of NEM12".into()),
            };
            if let Err(why) = read {
                return Ok(Some(Err(why)));
            }
        }
    }

    fn position(&self) -> (&'static str, u64) {
        ("line", self.day.line)
    }

    fn form(&self) -> &'static str {
        "NEM12, whose times are standard time at +10:00 unless its provider says otherwise"
    }

    fn delimiter(&self) -> u8 {
        self.delimiter
    }
}
