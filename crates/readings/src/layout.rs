//! Works out a file's form from its first lines: records that name their own values, a delimiter and a
//! header, a meter's frames, or a utility's export.

use alpine_diagnostics::spelling;
use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::{
    Column, Lines, MAX_LINE_BYTES, Record,
    binding::Place,
    cells::{Cells, DELIMITERS},
    export::{self, Export},
    meter::{self, Meter},
    number::{Numbers, is_missing, starts_like_number},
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
    Meter(Meter),
    Export(Export),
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
    match detect_in_text(lines, given, wanted) {
        // What is no text may be frames, or the noise before them.
        Err(error) if lines.tape.has_heard(meter::is_binary) => Meter::find(&lines.tape)?
            .map(|meter| Layout { form: Form::Meter(meter), at_row: false })
            .ok_or(error),
        layout => layout,
    }
}

fn detect_in_text(lines: &mut Lines, given: &[String], wanted: &[Column]) -> Result<Layout> {
    let mut search = Search::default();
    while search.lines <= MAX_PREAMBLE && search.rows < MAX_ROWS && lines.advance()? {
        if let Some(hinted) = Meter::hinted_by(lines) {
            let meter = Meter::find(&lines.tape)?.with_context(|| hinted.describe_failure())?;
            return Ok(Layout { form: Form::Meter(meter), at_row: false });
        }
        ensure!(search.lines > 0 || !lines.is_cut() || lines.is_port, "it is not text");
        if let Some(layout) = detect_json_document(lines, wanted)? {
            return Ok(layout);
        }
        let width_above = search.last.as_ref().map(|last| last.shape.names.len());
        if let Some(export) = Export::begun_by(lines, width_above, wanted).filter(|_| given.is_empty()) {
            return Ok(Layout { form: Form::Export(export), at_row: false });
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

/// JSON that is not laid out as a record on each line. The first object shows whether each holds many rows.
fn detect_json_document(lines: &mut Lines, wanted: &[Column]) -> Result<Option<Layout>> {
    let holds_rows = |lines: &Lines| lines.text().is_some_and(|text| export::holds_rows(text, wanted));
    let is_one_line = lines.raw().trim_ascii_start().starts_with(b"{") && lines.text().is_none();
    if !lines.starts_json_document() && !holds_rows(lines) {
        return Ok(None);
    }
    lines.split_objects();
    lines.limit_objects(export::MAX_DOCUMENT_BYTES);
    let at_row = lines.advance()?;
    ensure!(
        lines.raw().len() <= export::MAX_DOCUMENT_BYTES,
        "its first object is longer than {} bytes",
        export::MAX_DOCUMENT_BYTES
    );
    if at_row && holds_rows(lines) {
        return Ok(Some(Layout { form: Form::Export(Export::Documents), at_row }));
    }
    lines.limit_objects(MAX_LINE_BYTES);
    if is_one_line {
        lines.take_singly();
    }
    Ok(Some(Layout { form: Form::Keyed(Syntax::Json), at_row }))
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
    record.read(syntax, line).is_ok() && record.shape.names_any(wanted)
}
