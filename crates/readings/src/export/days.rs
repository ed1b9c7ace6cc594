//! A table with a day on each row, and a column for each of its hours, half-hours, quarters or five minutes.

use std::{io, ops::Range};

use super::clock;
use crate::{
    Column, Lines, Record,
    cells::{Cells, DELIMITERS},
    number::{Numbers, is_among},
    record::{Records, Shape},
    time::date_alone,
};

const MINUTES_A_DAY: usize = 1440;
const COUNTS: [usize; 4] = [288, 96, 48, 24];
/// What stands before the number of a part of the day. Any other word may as well number sensors.
const NUMBERED: [&str; 24] = [
    "",
    "h",
    "hh",
    "hr",
    "he",
    "hour",
    "hour ending",
    "heure",
    "hora",
    "ora",
    "stunde",
    "uur",
    "i",
    "int",
    "interval",
    "p",
    "period",
    "q",
    "qh",
    "slot",
    "t",
    "v",
    "value",
    "kwh",
];

/// How the rows are laid out.
pub(crate) struct Columns {
    delimiter: u8,
    /// The header's cells, or none if the table has no header.
    names: Vec<String>,
    /// The columns that hold the day's values.
    values: Range<usize>,
}

pub(super) struct Days {
    lines: Lines,
    columns: Columns,
    /// Whether the current line is yet to be read.
    at_line: bool,
    /// What the values are called: as the field, if only one is wanted.
    name: String,
    /// The column that the owner has named for the date.
    dated: Option<usize>,
    row: Cells,
    date: String,
    /// The row's columns that are yet to be given out.
    rest: Range<usize>,
}

impl Columns {
    /// If a line is the header of such a table, or the first row of one with no header. A table in which a wanted column
    /// has its own name is read as any other.
    pub(super) fn of(line: &str, width_above: Option<usize>, wanted: &[Column]) -> Option<Self> {
        if wanted.iter().all(Column::is_time) {
            return None;
        }
        let mut cells = Cells::default();
        DELIMITERS.into_iter().filter(|&delimiter| delimiter != b' ').find_map(|delimiter| {
            cells.split(line, delimiter);
            let names: Vec<String> = cells.iter().map(Into::into).collect();
            match labelled_run(&names) {
                Some(values) => {
                    let shape = Shape { names, ..Shape::default() };
                    (!shape.names_any(wanted)).then_some(Self { delimiter, names: shape.names, values })
                }
                None if width_above == Some(names.len()) => None,
                None => dated_run(&names).map(|values| Self { delimiter, names: Vec::new(), values }),
            }
        })
    }
}

/// The columns whose names count through a day.
fn labelled_run(names: &[String]) -> Option<Range<usize>> {
    let counts_through = |run: &[String]| {
        let step = MINUTES_A_DAY / run.len();
        // The first label is of the first part's start or of its end. Either way, the first part begins at midnight.
        (0..=1).any(|first| {
            let places = || run.iter().zip(first..);
            places().all(|(label, place)| minute_of(label) == Some(place * step % MINUTES_A_DAY))
                || places().all(|(label, place)| number_of(label) == Some(place))
        })
    };
    let is_whole = |run: &Range<usize>| {
        let goes_on = names.get(run.end).and_then(|label| number_of(label)).is_some();
        counts_through(&names[run.clone()]) && !goes_on
    };
    let runs = COUNTS.into_iter().flat_map(|count| {
        (1..=names.len().saturating_sub(count).min(32)).map(move |start| start..start + count)
    });
    runs.into_iter().find(is_whole)
}

/// The numbers that follow a date, if there is one for each part of a day.
fn dated_run(cells: &[String]) -> Option<Range<usize>> {
    let start = cells.iter().take(32).position(|cell| date_alone(cell).is_some())? + 1;
    let is_number = |cell: &&String| matches!(Numbers::new(None, b';').parse(cell), Ok(Some(_)));
    let count = cells[start..].iter().take_while(is_number).count();
    COUNTS.contains(&count).then_some(start..start + count)
}

/// The first time of day in a label such as `0:30`, `1:00 PM` or `00:00 - 00:30`.
fn minute_of(label: &str) -> Option<usize> {
    let label = label.trim_start_matches(|c: char| !c.is_ascii_digit()).to_ascii_lowercase();
    let first = label.split(['-', '–']).next()?.split(" to ").next()?.trim();
    let digits = |text: &str| text.split(|c: char| !c.is_ascii_digit()).next()?.parse::<usize>().ok();
    let half = [("am", 0), ("pm", 12)].into_iter().find(|(mark, _)| first.ends_with(mark));
    let (hours, minutes) = match first.split_once([':', '.', 'h']) {
        Some((hours, minutes)) => (digits(hours)?, digits(minutes).unwrap_or(0)),
        None if first.len() == 4 && half.is_none() => (digits(first)? / 100, digits(first)? % 100),
        None => (digits(first).filter(|_| half.is_some() || first.len() < label.len())?, 0),
    };
    let hours = half.map_or(hours, |(_, from)| hours % 12 + from);
    (hours <= 24 && minutes < 60).then(|| (hours * 60 + minutes) % MINUTES_A_DAY)
}

/// The number in a label such as `H1` or `hh_0`.
fn number_of(label: &str) -> Option<usize> {
    let word = label.trim_end_matches(|c: char| c.is_ascii_digit());
    label[word.len()..].parse().ok().filter(|_| is_among(word.trim_end_matches([' ', '_', '-']), &NUMBERED))
}

impl Days {
    pub(super) fn new(lines: Lines, columns: Columns, wanted: &[Column]) -> Self {
        let fields: Vec<&Column> = wanted.iter().filter(|column| !column.is_time()).collect();
        let name = if let [only] = fields[..] { only.name() } else { "value" };
        let time = wanted.iter().find(|column| column.is_time());
        let dated = columns
            .names
            .iter()
            .position(|name| time.is_some_and(|time| time.wanted.likeness(name).is_some()));
        let at_line = columns.names.is_empty();
        Self {
            lines,
            columns,
            at_line,
            name: name.into(),
            dated,
            row: Cells::default(),
            date: String::new(),
            rest: 0..0,
        }
    }

    /// Takes in the current line. A header that comes again has no values.
    fn read_day(&mut self) -> Result<(), String> {
        let Columns { delimiter, names, values } = &self.columns;
        self.row.split(self.lines.text().ok_or("it is too long, or cut off")?, *delimiter);
        if self.row.iter().eq(names.iter().map(String::as_str)) {
            return Ok(());
        }
        let is_number = |cell: &str| matches!(Numbers::new(None, b';').parse(cell), Ok(Some(_)));
        let is_long = self.row.iter().skip(names.len().max(values.end)).take(1).any(is_number);
        if self.row.len() < values.end || is_long {
            return Err(format!("it does not have {} values", values.len()));
        }
        let named = self.dated.and_then(|column| date_alone(self.row.get(column)?));
        let date = named.or_else(|| self.row.iter().take(values.start).filter_map(date_alone).last());
        self.date = date.ok_or("it has no date before its values")?.into();
        self.rest = values.clone();
        Ok(())
    }

    fn record(&self, column: usize) -> Record {
        let Columns { names, values, .. } = &self.columns;
        let step = MINUTES_A_DAY / values.len();
        let [start, end] = [column, column + 1].map(|column| clock((column - values.start) * step));
        let mut record = Record::keyed();
        record.push_time("time", &format!("{} {start} to {end}", self.date));
        record.push_text(&self.name, self.row.get(column).unwrap_or_default());
        for (index, text) in self.row.iter().enumerate().take(values.start) {
            // A word before the values says whose they are, unless it names the weekday.
            let is_word =
                text.starts_with(char::is_alphabetic) && date_alone(&format!("{text} 2000-01-01")).is_none();
            record.shape.tags.extend((is_word && date_alone(text).is_none()).then_some(record.cells.len()));
            record.push_text(
                &names.get(index).cloned().unwrap_or_else(|| format!("column{}", index + 1)),
                text,
            );
        }
        record
    }
}

impl Records for Days {
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>> {
        loop {
            if let Some(column) = self.rest.next() {
                return Ok(Some(Ok(self.record(column))));
            }
            if !std::mem::take(&mut self.at_line) && !self.lines.advance()? {
                return Ok(None);
            }
            if let Err(why) = self.read_day() {
                return Ok(Some(Err(why)));
            }
        }
    }

    fn position(&self) -> (&'static str, u64) {
        ("line", self.lines.number())
    }

    fn form(&self) -> &'static str {
        "a table with a day on each row"
    }

    fn delimiter(&self) -> u8 {
        self.columns.delimiter
    }
}
