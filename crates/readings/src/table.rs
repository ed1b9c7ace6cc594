//! Chosen columns of a file or a stream, row by row.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use alpine_diagnostics::Throttle;
use anyhow::{Context, Result, bail, ensure};

use crate::{
    Column, Decimal, Lines, MAX_LINE_BYTES, Picker, Record, Selection,
    binding::Place,
    cells,
    layout::{self, Form, Header, Layout, starts_like_number},
    number::{Numbers, is_among, may_be_one_number},
    picker::{Binding, Refusal},
    record::Syntax,
    time::{TimeError, Times},
};

/// What cannot be told from a file itself.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Format {
    /// Names for the columns of a file that has no header
    #[arg(long, value_delimiter = ',', value_name = "A,B,…")]
    pub columns: Vec<String>,
    /// The decimal mark, where a number such as 1,234 leaves it open
    #[arg(long)]
    pub decimal: Option<Decimal>,
}

/// A reader that holds one row at a time. It skips a malformed row, says where it was, and counts it.
pub struct Table {
    path: PathBuf,
    format: Format,
    selection: Selection,
    wanted: Vec<Column>,
    lines: Lines,
    /// Whether the current line is yet to be read as a row.
    at_row: bool,
    rows: Rows,
    record: Record,
    /// The columns whose first cell was a number or a time. No row holds their names, so a header does.
    numeric_columns: Vec<String>,
    picker: Picker,
}

/// How a line becomes a record.
enum Rows {
    Keyed(Syntax),
    Delimited {
        delimiter: u8,
        binding: Arc<Binding>,
        /// Whether the next row is the first below its header.
        is_first: bool,
    },
}

/// A line, as messages name it.
struct LineOf<'a>(&'a Path, u64);

impl Table {
    /// Opens a file, or standard input for `-`, and finds the `wanted` columns in it.
    pub fn open(path: &Path, format: &Format, wanted: Vec<Column>) -> Result<Self> {
        Self::new(path, Lines::open(path)?, format, wanted)
    }

    /// Like [`Self::open`], for lines from anywhere; `path` only names them.
    pub fn new(path: &Path, lines: Lines, format: &Format, wanted: Vec<Column>) -> Result<Self> {
        Self::selecting(path, lines, format, &Selection::default(), wanted)
    }

    /// Like [`Self::new`], for only some rows and cells.
    pub fn selecting(
        path: &Path,
        mut lines: Lines,
        format: &Format,
        selection: &Selection,
        wanted: Vec<Column>,
    ) -> Result<Self> {
        let Layout { form, at_row } =
            layout::detect(&mut lines, &format.columns, &wanted).with_context(|| name(path))?;
        let mut table = Self {
            picker: Picker::new(name(path), wanted.clone(), selection, format.decimal),
            path: path.into(),
            format: format.clone(),
            selection: selection.clone(),
            wanted,
            lines,
            at_row,
            rows: Rows::Keyed(Syntax::Json),
            record: Record::default(),
            numeric_columns: Vec::new(),
        };
        match form {
            Form::Keyed(syntax) => {
                table.rows = Rows::Keyed(syntax);
                table.at_row = at_row || table.lines.advance().with_context(|| name(path))?;
                // Until a row is read, the first record's names are the header.
                let _ = table.record.read(syntax, table.lines.text().unwrap_or_default());
            }
            Form::Delimited(header) => {
                let binding = table.adopt(header);
                table.picker.check_header(&table.record.shape, &binding).with_context(|| name(path))?;
            }
        }
        Ok(table)
    }

    /// Reads the next row's wanted cells, with `None` for an empty one; `false` at the end.
    pub fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<bool> {
        loop {
            let cut_off =
                |lines: &Lines| format!("{}: cannot read past line {}", name(&self.path), lines.number());
            if !std::mem::take(&mut self.at_row)
                && !self.lines.advance().with_context(|| cut_off(&self.lines))?
            {
                return self.picker.finish().with_context(|| self.name()).map(|()| false);
            }
            let picked = self.parse(row);
            if (picked.is_err() || self.picker.is_in_doubt()) && self.is_no_row() {
                self.picker.drop_doubts();
                continue;
            }
            let line = LineOf(&self.path, self.lines.number());
            match picked {
                Ok(()) => {
                    self.picker.accept(&line);
                    return Ok(true);
                }
                Err(Refusal::Foreign) => self.picker.pass_over(),
                Err(Refusal::Ambiguous(why)) if self.picker.counts.read == 0 => bail!("{line}: {why}"),
                Err(Refusal::Malformed(why) | Refusal::Ambiguous(why)) => self.picker.skip(&line, &why),
            }
        }
    }

    /// Reads the next row that has a time, and gives that in seconds since 1970; `None` at the end.
    pub fn read_timed(&mut self, row: &mut Vec<Option<f64>>, times: &mut Times) -> Result<Option<i64>> {
        while self.read(row)? {
            let line = LineOf(&self.path, self.lines.number());
            match times.parse(self.picker.time.trim()) {
                Ok(time) => return Ok(Some(time)),
                Err(TimeError::Ambiguous(why)) => bail!("{line}: {why}"),
                Err(TimeError::Unreadable(why)) => {
                    self.picker.counts.read -= 1;
                    self.picker.skip(&line, why);
                }
            }
        }
        Ok(None)
    }

    /// Reads all rows, refusing more than `limit` of them.
    pub fn read_all(mut self, limit: usize) -> Result<Vec<Vec<Option<f64>>>> {
        let mut rows = Vec::new();
        let mut row = Vec::new();
        while self.read(&mut row)? {
            ensure!(
                rows.len() < limit,
                "{} has more than {limit} rows, the limit for this command",
                self.name()
            );
            rows.push(row.clone());
        }
        if self.malformed() > 0 {
            tracing::warn!("{}: {} malformed rows were skipped", self.name(), self.malformed());
        }
        Ok(rows)
    }

    /// Starts the file over.
    pub fn rewind(&mut self) -> Result<()> {
        *self = Self::selecting(
            &self.path,
            Lines::open(&self.path)?,
            &self.format,
            &self.selection,
            self.wanted.clone(),
        )?;
        self.picker.warnings = Throttle::new(0.0, 0.0);
        Ok(())
    }

    /// The names of all the file's columns; where each line names its own, those of the last.
    pub fn header(&self) -> &[String] {
        &self.record.shape.names
    }

    /// How many rows were skipped so far.
    pub fn malformed(&self) -> u64 {
        self.picker.counts.malformed
    }

    /// How messages name the file.
    pub fn name(&self) -> String {
        name(&self.path)
    }

    /// What it has found so far.
    pub fn picker(&self) -> &Picker {
        &self.picker
    }

    /// What kind of file it is, in words.
    pub fn form(&self) -> &'static str {
        match self.rows {
            Rows::Keyed(Syntax::Json) => "JSON objects",
            Rows::Keyed(Syntax::Message) => "topics with messages",
            Rows::Keyed(Syntax::Influx) => "InfluxDB line protocol",
            Rows::Keyed(Syntax::Pairs) => "keys with values",
            Rows::Delimited { .. } => "a table",
        }
    }

    /// Reads the rows from here on by this header.
    fn adopt(&mut self, Header { delimiter, shape, .. }: Header) -> Arc<Binding> {
        let binding = self.picker.bind(&shape);
        self.picker.numbers = Numbers::new(self.format.decimal, delimiter);
        self.record = Record { shape, ..Record::default() };
        self.rows = Rows::Delimited { delimiter, binding: binding.clone(), is_first: true };
        binding
    }

    fn parse(&mut self, row: &mut Vec<Option<f64>>) -> Result<(), Refusal> {
        let line = self.lines.text().ok_or_else(|| match self.lines.is_cut() {
            true => Refusal::Malformed("it is cut off by zero bytes".into()),
            false => Refusal::Malformed(format!("it is longer than {MAX_LINE_BYTES} bytes")),
        })?;
        match &mut self.rows {
            Rows::Keyed(syntax) => {
                self.record.read(*syntax, line).map_err(Refusal::Malformed)?;
                let binding = self.picker.bind(&self.record.shape);
                self.picker.pick(&self.record, &binding, row)
            }
            Rows::Delimited { delimiter, binding, is_first } => {
                self.record.cells.split(line, *delimiter);
                if std::mem::take(is_first) {
                    if self.format.columns.is_empty() && has_row_name(line, &self.record) {
                        tracing::info!(
                            "{}: its rows have one more cell than its header, so the first is their name",
                            name(&self.path)
                        );
                        self.record.shape.names.insert(0, String::new());
                        *binding = self.picker.bind(&self.record.shape);
                    }
                    let columns = self.record.shape.names.iter().zip(self.record.cells.iter());
                    self.numeric_columns = columns
                        .filter(|(_, cell)| starts_like_number(cell))
                        .map(|(name, _)| name.clone())
                        .collect();
                }
                if fit(&mut self.record, *delimiter, binding)? && self.picker.warnings.admit() {
                    let line = LineOf(&self.path, self.lines.number());
                    tracing::warn!(
                        "{line} has too many cells, which are read as numbers with unquoted thousands"
                    );
                }
                self.picker.pick(&self.record, binding, row)
            }
        }
    }

    /// Whether a line that did not read well is a comment or a further header, which is then adopted.
    fn is_no_row(&mut self) -> bool {
        let Some(line) = self.lines.text() else { return false };
        let is_comment = line.starts_with('#') && !line.starts_with("##");
        let Rows::Delimited { delimiter, .. } = self.rows else { return is_comment };
        // Most lines that come here are rows of another device, which a number gives away at once.
        if !self.format.columns.is_empty() || self.record.cells.iter().any(|cell| cell.parse::<f64>().is_ok())
        {
            return is_comment;
        }
        let header = Some(Header::best(line, &self.wanted)).filter(|best| best.delimiter != b' ');
        let header = header.unwrap_or_else(|| Header::split(line, delimiter, &self.wanted));
        let is_whole = header.found == self.wanted.len();
        let is_known = |name: &String| !name.is_empty() && is_among(name, &self.numeric_columns);
        let is_header =
            header.is_all_names() && (is_whole || (!is_comment && header.shape.names.iter().any(is_known)));
        if is_header {
            let binding = self.adopt(header);
            if let Err(error) = self.picker.check_header(&self.record.shape, &binding) {
                tracing::warn!("{} is a new header, but {error}", LineOf(&self.path, self.lines.number()));
            }
        }
        is_header || is_comment
    }
}

/// Whether a first row has a name in front that the header does not count, as R writes them.
fn has_row_name(line: &str, record: &Record) -> bool {
    let cells: Vec<&str> = record.cells.iter().collect();
    let may_be_cut = cells.windows(2).any(|pair| may_be_one_number(pair[0], pair[1]));
    let has_one_more = cells.len() == record.shape.names.len() + 1 && cells.last() != Some(&"");
    let is_name = match (line.starts_with('"'), cells.first()) {
        (true, Some(first)) => !may_be_cut || first.parse::<u64>().is_ok(),
        (_, first) => !may_be_cut && matches!(first, Some(&"0" | &"1")),
    };
    has_one_more && is_name
}

/// Refuses a row that does not fit its header. Returns whether numbers had to be joined to make it fit.
fn fit(record: &mut Record, delimiter: u8, binding: &Binding) -> Result<bool, Refusal> {
    let Record { shape, cells, .. } = record;
    let width = shape.names.len();
    let is_wanted = |index| binding.places.contains(&Place::Cell(index));
    let is_total = |cell: &str| {
        !cell.starts_with(|c: char| c.is_ascii_digit()) && is_among(cell, &["total", "totals", "grand total"])
    };
    let is_long = cells.len() > width && cells.iter().skip(width).any(|cell| !cell.is_empty());
    let is_short = shape.names.iter().skip(cells.len()).any(|name| !name.is_empty());
    let is_mended =
        is_long && matches!(delimiter, b',' | b' ') && cells::rejoin_thousands(cells, width, is_wanted);
    if is_short || (is_long && !is_mended) {
        return Err(Refusal::Malformed(format!("it has {} cells, not {width}", cells.len())));
    }
    if cells.get(0).is_some_and(is_total) && !is_wanted(0) {
        return Err(Refusal::Malformed("it is a row of totals".into()));
    }
    Ok(is_mended)
}

impl fmt::Display for LineOf<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} line {}", name(self.0), self.1)
    }
}

fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}
