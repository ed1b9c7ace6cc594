//! The cells of one line. A stray quote costs one row at most.

use csv::StringRecord;

use crate::number::may_be_one_number;

/// What separates cells, in the order that they are tried. A space stands for any run of blanks.
pub const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

pub fn split(line: &str, delimiter: u8, cells: &mut StringRecord) {
    cells.clear();
    if memchr::memchr(b'"', line.as_bytes()).is_some() {
        let mut reader = csv::ReaderBuilder::new();
        reader.has_headers(false).delimiter(delimiter).buffer_capacity(line.len() + 1);
        let mut quoted = StringRecord::new();
        if reader.from_reader(line.as_bytes()).read_record(&mut quoted).is_ok() {
            cells.extend(
                quoted
                    .iter()
                    .filter(|cell| delimiter != b' ' || !cell.is_empty())
                    .map(|cell| cell.trim().trim_matches('"').trim()),
            );
        }
    } else if delimiter == b' ' {
        cells.extend(line.split_whitespace());
    } else {
        // Cells are short, so a plain scan beats `str::split`.
        let ends = line.bytes().enumerate().filter(|&(_, byte)| byte == delimiter).map(|(at, _)| at);
        let mut start = 0;
        for end in ends.chain([line.len()]) {
            cells.push_field(trimmed(&line[start..end]));
            start = end + 1;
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
pub enum Quotes {
    /// Every quoted cell ends where a cell may end.
    Closed,
    /// It ends inside a quoted cell.
    Open,
    /// A quoted cell is followed by more text.
    Stray,
}

/// The delimiter is not yet known at the header, so any but the space may bound a cell.
pub fn quotes(line: &[u8]) -> Quotes {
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
pub fn rejoin_thousands(cells: &mut StringRecord, width: usize, wanted: impl Fn(usize) -> bool) -> bool {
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
        *cells = parts
            .iter()
            .map(|part| if original(part) { part.clone() } else { part.replace(',', "") })
            .collect();
    }
    is_mended
}

/// Whether a line begins a JSON array of objects.
pub fn opens_array(line: &str) -> bool {
    line.trim().strip_prefix('[').is_some_and(|rest| rest.is_empty() || rest.trim_start().starts_with('{'))
}
