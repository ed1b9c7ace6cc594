//! The cells of one line. Each line stands alone, so one stray quote costs one row.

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

/// A line of JSON Lines. Python writes a missing number as `NaN`, which JSON does not have.
pub fn parse_object(line: &str) -> serde_json::Result<serde_json::Map<String, serde_json::Value>> {
    serde_json::from_str(line)
        .or_else(|error| serde_json::from_str(&line.replace("NaN", "null")).map_err(|_| error))
}
