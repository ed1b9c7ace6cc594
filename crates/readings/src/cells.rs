//! The cells of one line. A stray quote costs one row at most.

use csv::StringRecord;

/// What separates cells, in the order that they are tried. A space stands for any run of blanks.
pub const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

pub fn split(line: &str, delimiter: u8, cells: &mut StringRecord) {
    cells.clear();
    if line.contains('"') {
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
        cells.extend(line.split(char::from(delimiter)).map(str::trim));
    }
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

/// A line of JSON Lines. Python writes a missing number as `NaN`, which JSON does not have.
pub fn parse_object(line: &str) -> serde_json::Result<serde_json::Map<String, serde_json::Value>> {
    serde_json::from_str(line)
        .or_else(|error| serde_json::from_str(&line.replace("NaN", "null")).map_err(|_| error))
}

/// Whether a line begins a JSON array of objects, which would have to be held whole to be read.
pub fn opens_array(line: &str) -> bool {
    line.trim() == "[" || line.trim_start().starts_with("[{")
}
