//! The cells of one line. A stray quote costs one row at most.

use std::ops::Range;

use csv::StringRecord;

use crate::number::may_be_one_number;

/// What separates cells, in the order that they are tried. A space stands for any run of blanks.
pub(crate) const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

/// Texts, held in one buffer.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cells {
    text: String,
    places: Vec<Range<usize>>,
}

impl Cells {
    /// Becomes the cells of a line.
    pub(crate) fn split(&mut self, line: &str, delimiter: u8) {
        self.text.clear();
        self.places.clear();
        if memchr::memchr(b'"', line.as_bytes()).is_some() {
            self.split_quoted(line, delimiter);
        } else if delimiter == b' ' {
            line.split_whitespace().for_each(|cell| self.push(cell));
        } else {
            self.split_plain(line, delimiter);
        }
    }

    pub(crate) fn push(&mut self, cell: &str) {
        self.places.push(self.text.len()..self.text.len() + cell.len());
        self.text.push_str(cell);
    }

    /// A cell, without the blanks around it.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&str> {
        self.places.get(index).map(|place| trimmed(&self.text[place.clone()]))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// Becomes a copy of other cells, in the room that it has.
    pub(crate) fn copy(&mut self, other: &Self) {
        self.text.clone_from(&other.text);
        self.places.clone_from(&other.places);
    }

    pub(crate) fn len(&self) -> usize {
        self.places.len()
    }

    /// Most rows come this way, so the line is copied once, and only the cells that are read are trimmed.
    fn split_plain(&mut self, line: &str, delimiter: u8) {
        self.text.push_str(line);
        let mut start = 0;
        for (end, _) in line.bytes().enumerate().filter(|&(_, byte)| byte == delimiter) {
            self.places.push(start..end);
            start = end + 1;
        }
        self.places.push(start..line.len());
    }

    fn split_quoted(&mut self, line: &str, delimiter: u8) {
        let mut reader = csv::ReaderBuilder::new();
        reader.has_headers(false).delimiter(delimiter).buffer_capacity(line.len() + 1);
        let mut quoted = StringRecord::new();
        if reader.from_reader(line.as_bytes()).read_record(&mut quoted).is_ok() {
            let cells = quoted.iter().filter(|cell| delimiter != b' ' || !cell.is_empty());
            cells.for_each(|cell| self.push(cell.trim().trim_matches('"')));
        }
    }
}

#[inline]
fn trimmed(cell: &str) -> &str {
    let is_solid = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    if is_solid(cell.as_bytes().first()) && is_solid(cell.as_bytes().last()) { cell } else { cell.trim() }
}

/// How a line stands with its quotes.
#[derive(PartialEq)]
pub(crate) enum Quotes {
    /// Every quoted cell ends where a cell may end.
    Closed,
    /// It ends inside a quoted cell.
    Open,
    /// A quoted cell is followed by more text.
    Stray,
}

/// The delimiter is not yet known at the header, so any but the space may bound a cell.
pub(crate) fn quotes(line: &[u8]) -> Quotes {
    let mut line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let is_delimiter = |byte: &u8| *byte != b' ' && DELIMITERS.contains(byte);
    loop {
        // A doubled quote closes the cell and opens it again.
        while let [b'"', inside @ ..] = line {
            let Some(end) = inside.iter().position(|&byte| byte == b'"') else { return Quotes::Open };
            line = &inside[end + 1..];
            if line.first().is_some_and(|next| *next != b'"' && !is_delimiter(next)) {
                return Quotes::Stray;
            }
        }
        let Some(end) = line.iter().position(is_delimiter) else { return Quotes::Closed };
        line = &line[end + 1..];
    }
}

/// Makes `width` cells of a row that has more, by joining numbers that were cut between their thousands.
/// Cuts in the columns that are `wanted` are mended first. Returns whether that was enough.
pub(crate) fn rejoin_thousands(cells: &mut Cells, width: usize, wanted: impl Fn(usize) -> bool) -> bool {
    const MAX_CUTS: usize = 64;
    let mut parts: Vec<String> = cells.iter().map(Into::into).collect();
    while (width + 1..=width + MAX_CUTS).contains(&parts.len()) {
        let cuts = (0..width).filter(|&index| may_be_one_number(&parts[index], &parts[index + 1]));
        let Some(index) = cuts.min_by_key(|&index| !wanted(index)) else { return false };
        let rest = parts.remove(index + 1);
        parts[index] = format!("{},{rest}", parts[index]);
    }
    let is_mended = parts.len() == width;
    if is_mended {
        let original = |part: &String| cells.iter().any(|cell| cell == part);
        let mut mended = Cells::default();
        parts
            .iter()
            .for_each(|part| mended.push(&if original(part) { part.clone() } else { part.replace(',', "") }));
        *cells = mended;
    }
    is_mended
}

/// Whether a line begins a JSON array of objects.
pub fn opens_array(line: &str) -> bool {
    line.trim().strip_prefix('[').is_some_and(|rest| rest.is_empty() || rest.trim_start().starts_with('{'))
}
