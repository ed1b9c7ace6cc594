//! Works out a file's form from its first lines: records that name their own values, or a delimiter
//! and a header.

use alpine_diagnostics::spelling;
use anyhow::{Result, anyhow, bail, ensure};

use crate::{
    Column, Lines, Record,
    binding::Place,
    cells::{Cells, DELIMITERS},
    number::{Numbers, is_missing},
    picker::lacks,
    record::{Shape, Syntax},
    unit::Unit,
};

/// How many lines may stand above the header.
const MAX_PREAMBLE: usize = 128;
/// After this many rows of numbers in a row, no header is expected any more.
const MAX_ROWS: usize = 4;

pub(crate) struct Layout {
    pub form: Form,
    /// Whether the current line of the reader is already a row.
    pub at_row: bool,
}

pub(crate) enum Form {
    Keyed(Syntax),
    Delimited(Header),
}

/// A line, split one way.
#[derive(Clone)]
pub(crate) struct Header {
    pub delimiter: u8,
    pub shape: Shape,
    /// How many of the wanted columns it has.
    pub found: usize,
}

pub(crate) fn detect(lines: &mut Lines, given: &[String], wanted: &[Column]) -> Result<Layout> {
    let mut search = Search::default();
    while search.lines <= MAX_PREAMBLE && search.rows < MAX_ROWS && lines.advance()? {
        ensure!(search.lines > 0 || !lines.is_cut(), "it is not text");
        if lines.starts_json_document() {
            lines.split_objects();
            return Ok(Layout { form: Form::Keyed(Syntax::Json), at_row: false });
        }
        let line = lines.text().unwrap_or_default();
        if let Some(syntax) = Syntax::of(line).filter(|&syntax| given.is_empty() || syntax == Syntax::Json) {
            // A row of a table can end in JSON, and a preamble can hold a setting.
            let is_telling = syntax != Syntax::Pairs && search.is_syntax_again(syntax);
            if syntax == Syntax::Json || is_telling || has_any(syntax, line, wanted) {
                lines.take_singly();
                return Ok(Layout { form: Form::Keyed(syntax), at_row: true });
            }
        }
        if !given.is_empty() {
            return Ok(Layout { form: Form::Delimited(Header::given(line, given)), at_row: true });
        }
        if let Some(layout) = search.take_in(line, wanted) {
            return Ok(layout);
        }
    }
    if !given.is_empty() {
        return Ok(Layout { form: Form::Delimited(Header::given("", given)), at_row: false });
    }
    search.conclude(wanted)
}

impl Header {
    /// The split of `line` that has the most wanted columns, and then the most cells.
    pub(crate) fn best(line: &str, wanted: &[Column]) -> Self {
        let rank = |header: &Self| {
            let width = header.shape.names.len();
            (
                header.found,
                if header.delimiter == b' ' { width.min(2) } else { (2 * width).saturating_sub(1) },
            )
        };
        let [first, rest @ ..] = DELIMITERS.map(|delimiter| Self::split(line, delimiter, wanted));
        rest.into_iter().fold(first, |best, other| if rank(&other) > rank(&best) { other } else { best })
    }

    /// Whether none of its cells is a number, a time or the like. Only such a line is ever printed.
    pub(crate) fn is_all_names(&self) -> bool {
        let is_value = |cell: &String| {
            !cell.is_empty() && (cell.split(['=', ':']).any(starts_like_number) || is_missing(cell))
        };
        !self.shape.names.iter().any(is_value)
    }

    pub(crate) fn split(line: &str, delimiter: u8, wanted: &[Column]) -> Self {
        let mut cells = Cells::default();
        cells.split(if delimiter == b' ' { line.trim_start_matches("# ") } else { line }, delimiter);
        let shape = Shape { names: cells.iter().map(Into::into).collect(), ..Shape::default() };
        let found = wanted.iter().filter(|column| shape.place(&column.wanted) != Place::Nowhere).count();
        Self { delimiter, shape, found }
    }

    /// Spaces are the last resort: a date and a time are one cell where a real delimiter exists.
    fn given(row: &str, names: &[String]) -> Self {
        let widths =
            DELIMITERS.map(|delimiter| (delimiter, Self::split(row, delimiter, &[]).shape.names.len()));
        let fitting = widths.iter().find(|(_, width)| *width == names.len());
        let delimiter =
            fitting.or(widths.iter().find(|(_, width)| *width > 1)).map_or(b',', |&(delimiter, _)| delimiter);
        Self { delimiter, shape: Shape { names: names.into(), ..Shape::default() }, found: 0 }
    }

    /// Whether `line` has as many cells, or one more for a row's name.
    fn fits(&self, line: &Self) -> bool {
        let width = self.shape.names.len();
        (width..=width + 1).contains(&line.shape.names.len())
    }

    fn numbers(&self) -> usize {
        let is_number = |cell: &&String| matches!(Numbers::new(None, b';').parse(cell), Ok(Some(_)));
        self.shape.names.iter().filter(is_number).count()
    }

    fn is_mostly_numbers(&self) -> bool {
        let filled = self.shape.names.iter().filter(|cell| !cell.is_empty()).count();
        // "Readings 2024" is a title.
        if self.delimiter == b' ' {
            2 * self.numbers() > filled
        } else {
            self.numbers() > 0 && 2 * self.numbers() >= filled
        }
    }
}

/// What the lines so far have shown.
#[derive(Default)]
struct Search {
    lines: usize,
    /// How many of the last lines look like rows of numbers.
    rows: usize,
    last: Option<Header>,
    /// The last line as one cell, if that has the wanted column: `Power (W)` may be one name, or two.
    unsplit: Option<Header>,
    /// The likeliest header that lacks a wanted column: a line of names, with a row below it.
    likeliest: Option<Header>,
    /// Every name-like cell so far, to suggest a spelling from.
    words: Vec<String>,
    syntax: Option<Syntax>,
}

impl Search {
    fn is_syntax_again(&mut self, syntax: Syntax) -> bool {
        self.syntax.replace(syntax) == Some(syntax)
    }

    fn take_in(&mut self, line: &str, wanted: &[Column]) -> Option<Layout> {
        let header = Header::best(line, wanted);
        let is_row =
            DELIMITERS.iter().any(|&delimiter| Header::split(line, delimiter, &[]).is_mostly_numbers());
        let is_whole = |header: &Header| header.found == wanted.len();
        // A title may well mention the columns, so a match among words or numbers must be borne out by a row.
        if !wanted.is_empty() && is_whole(&header) && header.delimiter != b' ' && !is_row {
            return Some(Layout { form: Form::Delimited(header), at_row: false });
        }

        if let Some(last) = self.last.take() {
            let below = Header::split(line, last.delimiter, &[]);
            let is_pair_of_settings =
                last.numbers() > 0 && !below.shape.names.first().is_some_and(|cell| starts_like_number(cell));
            let is_borne_out = if wanted.is_empty() {
                is_row && last.numbers() == 0
            } else {
                last.fits(&below) && !is_pair_of_settings
            };
            let is_one_value = Unit::split(line.trim()).is_some() || (is_row && !last.fits(&below));
            if let Some(unsplit) = self.unsplit.take().filter(|_| last.delimiter == b' ' && is_one_value) {
                return Some(Layout { form: Form::Delimited(unsplit), at_row: true });
            }
            if is_whole(&last) && is_borne_out {
                return Some(Layout { form: Form::Delimited(last), at_row: true });
            }
            let size = |header: &Header| (header.found, header.shape.names.len());
            let is_better = self.likeliest.as_ref().is_none_or(|known| size(&last) >= size(known));
            if last.is_all_names() && last.fits(&below) && !below.is_all_names() && is_better {
                self.likeliest = Some(last);
            }
        }
        self.lines += 1;
        self.rows =
            if is_row && starts_like_number(line.trim_start_matches([' ', '"'])) { self.rows + 1 } else { 0 };
        self.words.extend(
            header
                .shape
                .names
                .iter()
                .take(64)
                .filter(|cell| !cell.split(['=', ':', ' ']).any(starts_like_number))
                .cloned(),
        );
        self.last = Some(header);
        self.unsplit =
            Some(Header::split(line, b'\t', wanted)).filter(|header| header.found > 0 && is_whole(header));
        None
    }

    fn conclude(self, wanted: &[Column]) -> Result<Layout> {
        ensure!(self.lines > 0, "it is empty");
        if let Some(syntax) = self.syntax.filter(|_| self.lines == 1) {
            return Ok(Layout { form: Form::Keyed(syntax), at_row: true });
        }
        if let Some(header) = self.last.filter(|last| last.found == wanted.len() && last.is_all_names()) {
            return Ok(Layout { form: Form::Delimited(header), at_row: false });
        }
        let Some(first) = wanted.first().filter(|_| !self.words.is_empty()) else {
            bail!("its first line holds numbers, not column names; name its columns with --columns")
        };
        let lacking = self.likeliest.and_then(|Header { shape, .. }| {
            let column = wanted.iter().find(|column| shape.place(&column.wanted) == Place::Nowhere)?;
            Some(anyhow!(lacks(column.name(), &shape.names)))
        });
        Err(lacking.unwrap_or_else(|| {
            let names: Vec<_> = wanted.iter().map(|column| format!("`{}`", column.name())).collect();
            let hint = spelling::suggestion(first.name(), self.words.iter().map(String::as_str));
            anyhow!(
                "no line above its rows names {}; if it has no header, name its columns with --columns{hint}",
                names.join(" and ")
            )
        }))
    }
}

fn has_any(syntax: Syntax, line: &str, wanted: &[Column]) -> bool {
    let mut record = Record::default();
    let is_there = |record: &Record, column: &Column| {
        !column.is_time() && record.shape.named(&column.wanted) != Place::Nowhere
    };
    record.read(syntax, line).is_ok() && wanted.iter().any(|column| is_there(&record, column))
}

pub(crate) fn starts_like_number(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '−', '.', '<', '>']).starts_with(|c: char| c.is_ascii_digit())
}
