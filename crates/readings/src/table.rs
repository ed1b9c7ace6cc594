//! Chosen columns of a delimited or JSON Lines file, row by row.

use std::path::{Path, PathBuf};

use alpine_diagnostics::Throttle;
use anyhow::{Context, Result, bail, ensure};
use csv::StringRecord;
use serde_json::Value;

use crate::{
    Decimal, Lines, MAX_LINE_BYTES, cells,
    column::{Column, Kind},
    layout,
    layout::Layout,
    number::Numbers,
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
    lines: Lines,
    layout: Layout,
    wanted: Vec<Column>,
    /// Where each wanted column is in the header. In JSON Lines, a key may first appear later.
    positions: Vec<Option<usize>>,
    numbers: Numbers,
    cells: StringRecord,
    /// The current row's cells in the columns of time, between spaces.
    time: String,
    /// For each wanted column, the guess that reading it took, and whether the owner was told of one.
    doubts: Vec<(Option<&'static str>, bool)>,
    read: u64,
    malformed: u64,
    warnings: Throttle,
}

impl Table {
    /// Opens a file, or standard input for `-`, and finds the `wanted` columns in it.
    pub fn open(path: &Path, format: &Format, wanted: Vec<Column>) -> Result<Self> {
        Self::new(path, Lines::open(path)?, format, wanted)
    }

    /// Like [`Self::open`], for lines from anywhere; `path` only names them.
    pub fn new(path: &Path, mut lines: Lines, format: &Format, wanted: Vec<Column>) -> Result<Self> {
        let layout = layout::detect(&mut lines, &format.columns, &wanted).with_context(|| name(path))?;
        let found: Vec<_> =
            wanted.iter().map(|column| layout::position(&layout.header, &column.name)).collect();
        let may_come_later =
            layout.delimiter.is_none() && (layout.header.is_empty() || found.iter().any(Result::is_ok));
        let positions = found.into_iter().map(|found| match found {
            Err(error) if may_come_later => {
                tracing::warn!("{} line {}: {error}", name(path), lines.number());
                Ok(None)
            }
            found => found.map(Some).with_context(|| name(path)),
        });
        Ok(Self {
            positions: positions.collect::<Result<_>>()?,
            numbers: Numbers::new(format.decimal, layout.delimiter.unwrap_or(b',')),
            path: path.into(),
            format: format.clone(),
            lines,
            layout,
            doubts: vec![(None, false); wanted.len()],
            wanted,
            cells: StringRecord::new(),
            time: String::new(),
            read: 0,
            malformed: 0,
            warnings: Throttle::new(100.0, 1.0),
        })
    }

    /// Reads the next row's wanted cells, with `None` for an empty one; `false` at the end.
    pub fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<bool> {
        loop {
            let cut_off =
                |lines: &Lines| format!("{}: cannot read past line {}", name(&self.path), lines.number());
            if !std::mem::take(&mut self.layout.at_row)
                && !self.lines.advance().with_context(|| cut_off(&self.lines))?
            {
                return self.finish().with_context(|| self.name()).map(|()| false);
            }
            row.clear();
            self.time.clear();
            match self.parse(row) {
                Ok(()) => {
                    self.read += 1;
                    self.voice_doubts();
                    return Ok(true);
                }
                Err(why) => self.skip(&why),
            }
        }
    }

    /// Reads the next row that has a time, and gives that in seconds since 1970; `None` at the end.
    pub fn read_timed(&mut self, row: &mut Vec<Option<f64>>, times: &mut Times) -> Result<Option<i64>> {
        while self.read(row)? {
            match times.parse(self.time.trim()) {
                Ok(time) => return Ok(Some(time)),
                Err(TimeError::Ambiguous(why)) => {
                    bail!("{} line {}: {why}", self.name(), self.lines.number())
                }
                Err(TimeError::Unreadable(why)) => {
                    self.read -= 1;
                    self.skip(why);
                }
            }
        }
        Ok(None)
    }

    /// Reads all rows, refusing more than `limit` of them.
    pub fn read_all(mut self, limit: usize) -> Result<Vec<Vec<Option<f64>>>> {
        let (mut rows, mut row) = (Vec::new(), Vec::new());
        while self.read(&mut row)? {
            ensure!(
                rows.len() < limit,
                "{} has more than {limit} rows, the limit for this command",
                self.name()
            );
            rows.push(row.clone());
        }
        if self.malformed > 0 {
            tracing::warn!("{}: {} malformed rows were skipped", self.name(), self.malformed);
        }
        Ok(rows)
    }

    /// Starts the file over.
    pub fn rewind(&mut self) -> Result<()> {
        let again = Self::open(&self.path, &self.format, self.wanted.clone())?;
        *self = Self { warnings: Throttle::new(0.0, 0.0), ..again };
        Ok(())
    }

    /// The names of all the file's columns.
    pub fn header(&self) -> &[String] {
        &self.layout.header
    }

    /// How many rows were skipped so far.
    pub fn malformed(&self) -> u64 {
        self.malformed
    }

    /// How messages name the file.
    pub fn name(&self) -> String {
        name(&self.path)
    }

    /// Warns of each column's first guess.
    fn voice_doubts(&mut self) {
        for (column, (doubt, voiced)) in self.wanted.iter().zip(&mut self.doubts) {
            if let Some(doubt) = doubt.take().filter(|_| !std::mem::replace(voiced, true)) {
                tracing::warn!(
                    "{} line {}: `{}` {doubt}",
                    name(&self.path),
                    self.lines.number(),
                    column.name
                );
            }
        }
    }

    fn skip(&mut self, why: &str) {
        self.malformed += 1;
        if self.warnings.admit() {
            tracing::warn!("{} line {} is skipped: {why}", self.name(), self.lines.number());
        }
    }

    fn parse(&mut self, row: &mut Vec<Option<f64>>) -> Result<(), String> {
        let line = self.lines.text().ok_or_else(|| format!("it is longer than {MAX_LINE_BYTES} bytes"))?;
        let Some(delimiter) = self.layout.delimiter else {
            let object = cells::parse_object(line)
                .map_err(|e| format!("it is not a JSON object (column {})", e.column()))?;
            return self.parse_object(&object, row);
        };
        cells::split(line, delimiter, &mut self.cells);
        let width = self.layout.header.len();
        let named = self.layout.header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let is_long = self.cells.iter().skip(width).any(|cell| !cell.is_empty());
        let is_wanted = |index| self.positions.contains(&Some(index));
        if is_long
            && matches!(delimiter, b',' | b' ')
            && cells::rejoin_thousands(&mut self.cells, width, is_wanted)
        {
            let doubt = "is in a row with too many cells, which are read as numbers with unquoted thousands";
            self.doubts.iter_mut().take(1).for_each(|(first, _)| *first = Some(doubt));
        } else if is_long || self.cells.len() < named {
            return Err(format!("it has {} cells, not {width}", self.cells.len()));
        }
        let is_total = |cell: &str| {
            ["total", "totals", "grand total"].iter().any(|total| total.eq_ignore_ascii_case(cell))
        };
        if !self.positions.contains(&Some(0)) && self.cells.get(0).is_some_and(is_total) {
            return Err("it is a row of totals".into());
        }
        for ((column, position), (doubt, _)) in self.wanted.iter().zip(&self.positions).zip(&mut self.doubts)
        {
            let cell = position.and_then(|i| self.cells.get(i)).unwrap_or_default();
            match column.kind {
                Kind::Time => self.time.extend([cell, " "]),
                _ => row.push(column.parse(cell, &mut self.numbers, doubt)?),
            }
        }
        Ok(())
    }

    fn parse_object(
        &mut self,
        object: &serde_json::Map<String, Value>,
        row: &mut Vec<Option<f64>>,
    ) -> Result<(), String> {
        let header = &mut self.layout.header;
        for ((column, position), (doubt, _)) in
            self.wanted.iter().zip(&mut self.positions).zip(&mut self.doubts)
        {
            if position.is_none() {
                let keys: Vec<String> = object.keys().cloned().collect();
                *position = layout::position(&keys, &column.name).ok().map(|found| {
                    header.push(keys[found].clone());
                    header.len() - 1
                });
            }
            let value = position.and_then(|i| object.get(&header[i]));
            if matches!(column.kind, Kind::Time) {
                self.time.extend(
                    value.map(|value| value.as_str().map_or_else(|| value.to_string(), Into::into) + " "),
                );
                continue;
            }
            row.push(match value {
                None | Some(Value::Null) => None,
                Some(Value::Number(number)) if column.is_numeric() => number.as_f64(),
                Some(Value::String(text)) => column.parse(text.trim(), &mut self.numbers, doubt)?,
                Some(other) => column.parse(&other.to_string(), &mut self.numbers, doubt)?,
            });
        }
        Ok(())
    }

    fn finish(&self) -> Result<()> {
        ensure!(self.read > 0 || self.malformed == 0, "none of its {} rows can be read", self.malformed);
        self.wanted
            .iter()
            .try_for_each(|column| layout::position(&self.layout.header, &column.name).map(drop))
    }
}

fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}
