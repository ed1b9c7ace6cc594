//! Chosen columns of a file or a stream, row by row.

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use alpine_diagnostics::Throttle;
use anyhow::{Context, Result, bail, ensure};

use crate::{
    Column, Decimal, Lines, MAX_LINE_BYTES, Picker, Record, Selection,
    fit::{fit, has_row_name},
    layout::{self, Form, Header, Layout},
    meter::{Frames, Quantity},
    number::{Numbers, is_among, starts_like_number},
    picker::{Binding, Refusal},
    record::{Records, Syntax},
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

/// How the input becomes records.
enum Rows {
    Keyed(Syntax),
    Delimited {
        delimiter: u8,
        binding: Arc<Binding>,
        /// Whether the next row is the first below its header.
        is_first: bool,
    },
    /// Not by the line. These have taken the input over.
    Apart(Box<dyn Records>),
}

/// A line or a frame, as messages name it.
struct Position<'a>(&'a Path, (&'static str, u64));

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
            Form::Meter(meter) => table.rows = Rows::Apart(Box::new(Frames::new(meter, &table.lines.tape))),
            Form::Export(export) => {
                let lines = std::mem::replace(&mut table.lines, Lines::of_port(Box::new(io::empty())));
                let records = export.read(lines, &table.wanted).with_context(|| name(path))?;
                table.picker.numbers = Numbers::new(format.decimal, records.delimiter());
                table.rows = Rows::Apart(records);
            }
        }
        Ok(table)
    }

    /// Reads the next row's wanted cells, with `None` for an empty one; `false` at the end.
    pub fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<bool> {
        loop {
            let cut_off = |(unit, number)| format!("{}: cannot read past {unit} {number}", name(&self.path));
            let picked = match &mut self.rows {
                Rows::Apart(records) => {
                    records.next().with_context(|| cut_off(records.position()))?.map(|record| {
                        self.record = record.map_err(Refusal::Malformed)?;
                        let binding = self.picker.bind(&self.record.shape);
                        self.picker.pick(&self.record, &binding, row)
                    })
                }
                _ => {
                    let has_line = std::mem::take(&mut self.at_row)
                        || self.lines.advance().with_context(|| cut_off(("line", self.lines.number())))?;
                    has_line.then(|| self.parse(row))
                }
            };
            let Some(picked) = picked else {
                return self.picker.finish().with_context(|| self.name()).map(|()| false);
            };
            if (picked.is_err() || self.picker.is_in_doubt()) && self.is_no_row() {
                self.picker.drop_doubts();
                continue;
            }
            let line = Position(&self.path, self.position());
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
            let line = Position(&self.path, self.position());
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
        match &self.rows {
            Rows::Apart(records) => records.form(),
            Rows::Keyed(Syntax::Json) => "JSON objects",
            Rows::Keyed(Syntax::Message) => "topics with messages",
            Rows::Keyed(Syntax::Influx) => "InfluxDB line protocol",
            Rows::Keyed(Syntax::Pairs) => "keys with values",
            Rows::Delimited { .. } => "a table",
        }
    }

    /// Whether its format gives each row a time, so that no column has to be named for that.
    #[doc(hidden)]
    pub fn has_own_times(mut self) -> bool {
        matches!(self.rows, Rows::Apart(_))
            && self.read(&mut Vec::new()).unwrap_or(false)
            && self.record.shape.time.is_some()
    }

    /// What the last row measures, if it is a meter's frame.
    #[doc(hidden)]
    pub fn quantities(&self) -> Vec<Quantity> {
        Quantity::all_in(&self.record)
    }

    fn position(&self) -> (&'static str, u64) {
        if let Rows::Apart(records) = &self.rows { records.position() } else { ("line", self.lines.number()) }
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
            true if self.lines.is_port => Refusal::Malformed("it is cut off".into()),
            true => Refusal::Malformed("it is cut off by zero bytes".into()),
            false => Refusal::Malformed(format!("it is longer than {MAX_LINE_BYTES} bytes")),
        })?;
        // What is left of a number is a number still. What is left of an object is none.
        if self.lines.follows_gap() && !matches!(self.rows, Rows::Keyed(Syntax::Json)) {
            return Err(Refusal::Malformed("it may have begun before the port was open".into()));
        }
        match &mut self.rows {
            Rows::Apart(_) => unreachable!("these records are not read by the line"),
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
                    let line = Position(&self.path, ("line", self.lines.number()));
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
        let Some(line) = self.lines.text().filter(|_| !matches!(self.rows, Rows::Apart(_))) else {
            return false;
        };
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
                tracing::warn!("{} is a new header, but {error}", Position(&self.path, self.position()));
            }
        }
        is_header || is_comment
    }
}

impl fmt::Display for Position<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(path, (unit, number)) = self;
        write!(f, "{} {unit} {number}", name(path))
    }
}

fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}
