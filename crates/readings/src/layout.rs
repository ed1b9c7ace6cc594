//! Works out a file's form from its first lines: JSON Lines, or a delimiter and a header.

use alpine_diagnostics::{printable, spelling};
use anyhow::{Result, bail, ensure};
use csv::StringRecord;

use crate::{
    Column, Lines,
    cells::{DELIMITERS, opens_array, parse_object, split},
    is_same_name,
    number::Numbers,
};

/// How many lines may stand above the header.
const MAX_PREAMBLE: usize = 32;

pub struct Layout {
    /// `None` for JSON Lines.
    pub delimiter: Option<u8>,
    pub header: Vec<String>,
    /// Whether the current line of the reader is already a row.
    pub at_row: bool,
}

pub fn detect(lines: &mut Lines, given: &[String], wanted: &[Column]) -> Result<Layout> {
    let mut best: Option<((usize, usize), Layout)> = None;
    let (mut header_line, mut last_line) = (0, 0);
    for _ in 0..=MAX_PREAMBLE {
        if !lines.advance()? {
            break;
        }
        let line = lines.text().unwrap_or_default();
        ensure!(!line.contains('\0'), "it is not text");
        let start = line.trim();
        ensure!(
            !opens_array(line),
            "it is a JSON array; save it as JSON Lines, with one object on each line"
        );
        if start.starts_with('{') {
            let object = parse_object(line).unwrap_or_default();
            return Ok(Layout { delimiter: None, header: object.keys().cloned().collect(), at_row: true });
        }

        let splits = DELIMITERS.map(|delimiter| {
            let mut cells = StringRecord::new();
            split(line, delimiter, &mut cells);
            Layout {
                delimiter: Some(delimiter),
                header: cells.iter().map(Into::into).collect(),
                at_row: false,
            }
        });
        if !given.is_empty() {
            // Spaces are the last resort: a date and a time are one cell where a real delimiter exists.
            let fitting = splits.iter().find(|layout| layout.header.len() == given.len());
            let delimiter = fitting
                .or(splits.iter().find(|layout| layout.header.len() > 1))
                .map_or(Some(b','), |l| l.delimiter);
            return Ok(Layout { delimiter, header: given.into(), at_row: true });
        }

        let is_row = splits.iter().any(is_mostly_numbers);
        let rank = |layout: &Layout| {
            let found = wanted.iter().filter(|column| position(&layout.header, &column.name).is_ok()).count();
            (
                found,
                if layout.delimiter == Some(b' ') {
                    layout.header.len().min(2)
                } else {
                    2 * layout.header.len() - 1
                },
            )
        };
        let Some(layout) = splits.into_iter().rev().max_by_key(rank) else { break };
        let found = rank(&layout);
        // A title may well mention the columns, so a match among words must be borne out by a row.
        if !wanted.is_empty() && found.0 == wanted.len() && layout.delimiter != Some(b' ') {
            return Ok(layout);
        }
        let continues = |((found, _), header): &mut (_, Layout)| {
            is_row
                || (*found == wanted.len()
                    && *found > 0
                    && header.header.len() == line.split_whitespace().count())
        };
        if let Some((_, header)) = best.take_if(continues) {
            return Ok(Layout { at_row: true, ..header });
        }
        ensure!(!is_row, "its first line holds numbers, not column names; name its columns with --columns");
        if best.as_ref().is_none_or(|(known, _)| found >= *known) {
            (best, header_line) = (Some((found, layout)), lines.number());
        }
        last_line = lines.number();
    }
    match best {
        Some(((found, _), _)) if found == wanted.len() && header_line < last_line => {
            bail!("line {header_line} looks like its header, but the lines below do not look like its rows")
        }
        Some((_, layout)) => Ok(layout),
        None if !given.is_empty() => {
            Ok(Layout { delimiter: Some(b','), header: given.into(), at_row: false })
        }
        None => bail!("it is empty"),
    }
}

/// Where `name` stands in `header`. Letter case, spaces and punctuation matter only to break a tie.
pub fn position(header: &[String], name: &str) -> Result<usize> {
    let matching =
        |same: &dyn Fn(&str) -> bool| (0..header.len()).filter(|&i| same(&header[i])).collect::<Vec<_>>();

    match (&matching(&|cell| cell == name)[..], &matching(&|cell| is_same_name(cell, name))[..]) {
        (&[index], _) | ([], &[index]) => Ok(index),
        ([], []) => {
            let hint = spelling::suggestion(name, header.iter().map(String::as_str));
            bail!("it has no column `{name}`; its columns are: {}{hint}", printable(&header.join(", "), 1024))
        }
        _ => bail!("it has more than one column called `{name}`"),
    }
}

fn is_mostly_numbers(layout: &Layout) -> bool {
    let is_number = |cell: &&String| matches!(Numbers::new(None, b';').parse(cell), Ok(Some(_)));
    let filled = layout.header.iter().filter(|cell| !cell.is_empty());
    let numbers = filled.clone().filter(is_number).count();
    // "Readings 2024" is a title.
    if layout.delimiter == Some(b' ') {
        2 * numbers > filled.count()
    } else {
        numbers > 0 && 2 * numbers >= filled.count()
    }
}
