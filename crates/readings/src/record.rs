//! One row or message, as cells with names. A nested value's name is its path, such as `ENERGY.Power`.

use std::{collections::BTreeMap, io};

use influxdb_line_protocol::FieldValue;
use serde_json::value::RawValue;

use crate::{MAX_LINE_BYTES, cells::Cells, unit::Unit};

pub(crate) const MAX_DEPTH: usize = 32;
/// A longer list is a waveform or the like, and its items get no names.
const MAX_ITEMS: usize = 64;
/// The paths of one record take at most this much.
const MAX_NAME_BYTES: usize = 256 << 10;
const MAX_TOPIC_BYTES: usize = 1024;

/// Cells, with their names.
#[derive(Debug, Clone, Default)]
pub struct Record {
    pub(crate) shape: Shape,
    pub(crate) cells: Cells,
    /// For each cell, whether a machine wrote it as a number, so that its point is a decimal point.
    pub(crate) is_exact: Vec<bool>,
}

/// What a record's cells are called.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub names: Vec<String>,
    /// Whether the names are paths, which can be found by their endings.
    pub is_nested: bool,
    /// The topic that it came under. It is also the last cell.
    pub topic: Option<String>,
    /// The cells that are known to say where it was measured.
    pub tags: Vec<usize>,
    /// Whether the names are a meter's codes, in which every character counts.
    pub is_coded: bool,
    /// The cell that its format keeps the time in, whatever the owner calls it.
    pub time: Option<usize>,
}

/// Records that do not stand one on each line: a meter's frames, or the values of an export.
pub(crate) trait Records: Send {
    /// The next record, or why it is none; `None` at the end.
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>>;
    /// Where the last one was, such as `("frame", 3)`.
    fn position(&self) -> (&'static str, u64);
    /// What kind of input it is, in words.
    fn form(&self) -> &'static str;
    /// What stands between the cells in the file, which hints at its decimal mark.
    fn delimiter(&self) -> u8 {
        b','
    }
}

/// The ways in which a line can name its own values.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Syntax {
    Json,
    /// A topic, then JSON or a bare value, as `mosquitto_sub -v` prints.
    Message,
    /// InfluxDB's line protocol.
    Influx,
    /// `a=1 b=2`, with spaces, commas or semicolons between.
    Pairs,
}

impl Syntax {
    /// The syntax of a line that is in one.
    pub(crate) fn of(line: &str) -> Option<Self> {
        let line = line.trim();
        let is_topic = |topic: &str| topic.contains('/') && !topic.contains([',', ';', '\t', '"']);
        let is_message = |(topic, payload): (&str, &str)| {
            let is_number = payload.parse::<f64>().is_ok()
                && is_topic(topic)
                && !topic.starts_with(|c: char| c.is_ascii_digit());
            is_number
                || (payload.starts_with('{')
                    && !topic.contains('"')
                    && Record::default().read_json(payload).is_ok())
        };
        if line.starts_with('{') {
            Some(Self::Json)
        } else if split_message(line).is_some_and(is_message) {
            Some(Self::Message)
        } else if Record::default().read_pairs(line).is_ok() {
            Some(Self::Pairs)
        } else {
            Record::default().read_influx(line).is_ok().then_some(Self::Influx)
        }
    }
}

impl Record {
    /// A message's JSON object, or its bare value, which the topic names.
    pub fn of_message(topic: &str, payload: &[u8]) -> Result<Self, String> {
        if payload.len() > MAX_LINE_BYTES {
            return Err(format!("it is longer than {MAX_LINE_BYTES} bytes"));
        }
        let payload = str::from_utf8(payload).map_err(|_| "it is not text")?;
        let mut record = Self::default();
        record.read_message(topic, payload.trim_matches(|c: char| c.is_whitespace() || c == '\0'))?;
        Ok(record)
    }

    /// Gives a message's bare value another name than its topic.
    pub fn name_bare_value(&mut self, name: &str) {
        if self.shape.topic.as_ref() == self.shape.names.first() {
            self.shape.names[0] = name.into();
        }
    }

    /// A record with no cells yet, whose names may differ from the next one's.
    pub(crate) fn keyed() -> Self {
        Self { shape: Shape { is_nested: true, ..Shape::default() }, ..Self::default() }
    }

    /// Adds a cell of text.
    pub(crate) fn push_text(&mut self, name: &str, text: &str) {
        self.push(name.into(), text, false);
    }

    /// Adds a number that a machine wrote. A unit that is known stays with it.
    pub(crate) fn push_measure(&mut self, name: &str, number: f64, unit: &str) {
        match Unit::parse(unit) {
            Some(unit) => self.push(name.into(), &format!("{number} {unit}"), false),
            None => self.push(name.into(), &number.to_string(), true),
        }
    }

    /// Adds the time that the format gives it.
    pub(crate) fn push_time(&mut self, name: &str, time: &str) {
        self.shape.time = Some(self.cells.len());
        self.push_text(name, time);
    }

    /// Adds a cell for each value in some JSON, under `path`.
    pub(crate) fn push_json(&mut self, path: &str, value: &RawValue) -> Result<(), String> {
        self.flatten(path, value, usize::from(!path.is_empty()), &mut 0)
    }

    /// The text of the cell with exactly this name.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.cells.get(self.shape.names.iter().position(|other| other == name)?)
    }

    /// Becomes the record on a line. No error quotes the line, which may hold a reading.
    pub(crate) fn read(&mut self, syntax: Syntax, line: &str) -> Result<(), String> {
        *self = Self::default();
        match syntax {
            Syntax::Json => self.read_json(line.trim().trim_end_matches(',')),
            Syntax::Influx => self.read_influx(line),
            Syntax::Pairs => self.read_pairs(line),
            Syntax::Message => {
                let (topic, payload) = split_message(line.trim()).ok_or("it is not a topic and a message")?;
                self.read_message(topic, payload)
            }
        }
    }

    fn read_message(&mut self, topic: &str, payload: &str) -> Result<(), String> {
        if topic.len() > MAX_TOPIC_BYTES {
            return Err(format!("its topic is longer than {MAX_TOPIC_BYTES} bytes"));
        }
        if payload.starts_with('{') {
            self.read_json(payload)?;
        } else {
            self.push(
                topic.into(),
                payload.trim_matches('"'),
                payload.parse::<f64>().is_ok_and(f64::is_finite),
            );
        }
        self.shape.is_nested = true;
        self.shape.topic = Some(topic.into());
        self.push("topic".into(), topic, false);
        Ok(())
    }

    fn read_json(&mut self, text: &str) -> Result<(), String> {
        // Python writes NaN and Infinity, which JSON does not have, and sketches leave a last comma.
        let slips = [("NaN", "null"), ("-Infinity", "null"), ("Infinity", "null"), (",}", "}"), (", }", "}")];
        let mended = || slips.iter().fold(text.to_owned(), |text, (slip, meant)| text.replace(slip, meant));
        let parse = |text: &str| serde_json::from_str::<Box<RawValue>>(text);
        let object = parse(text).or_else(|error| parse(&mended()).map_err(|_| error));
        let object =
            object.map_err(|error| format!("it is not a JSON object (column {})", error.column()))?;
        if !object.get().starts_with('{') {
            return Err("it is not a JSON object".into());
        }
        self.shape.is_nested = true;
        self.flatten("", &object, 0, &mut 0)
    }

    fn flatten(
        &mut self,
        path: &str,
        value: &RawValue,
        depth: usize,
        name_bytes: &mut usize,
    ) -> Result<(), String> {
        *name_bytes += path.len();
        if depth > MAX_DEPTH {
            return Err(format!("it is nested deeper than {MAX_DEPTH} levels"));
        }
        if *name_bytes > MAX_NAME_BYTES {
            return Err(format!("the paths of its values take more than {MAX_NAME_BYTES} bytes"));
        }
        let text = value.get();
        let children: serde_json::Result<BTreeMap<String, &RawValue>> = match text.as_bytes()[0] {
            b'{' => serde_json::from_str(text),
            b'[' => serde_json::from_str(text).map(|items: Vec<&RawValue>| {
                let named = if items.len() <= MAX_ITEMS { &items[..] } else { &[] };
                named.iter().enumerate().map(|(index, &item)| (index.to_string(), item)).collect()
            }),
            b'"' => serde_json::from_str(text)
                .map(|text: String| self.push(path.into(), text.trim(), false))
                .map(|()| BTreeMap::new()),
            first => {
                self.push(path.into(), if first == b'n' { "" } else { text }, !first.is_ascii_alphabetic());
                return Ok(());
            }
        };
        for (key, child) in children.map_err(|_| "it has text that is not Unicode")? {
            let path = if depth == 0 { key } else { format!("{path}.{key}") };
            self.flatten(&path, child, depth + 1, name_bytes)?;
        }
        Ok(())
    }

    /// A field's path is `MEASUREMENT.FIELD`. The other cells are the tags, `measurement` and `time`.
    fn read_influx(&mut self, line: &str) -> Result<(), String> {
        let parsed = influxdb_line_protocol::parse_lines(line.trim_end()).next().and_then(Result::ok);
        let line = parsed.ok_or("it is not in InfluxDB's line protocol")?;
        let measurement = line.series.measurement.as_str();
        if measurement.len() * line.field_set.len() > MAX_NAME_BYTES {
            return Err(format!("the paths of its values take more than {MAX_NAME_BYTES} bytes"));
        }
        for (key, value) in line.series.tag_set.iter().flatten() {
            self.shape.tags.push(self.cells.len());
            self.push(key.as_str().into(), value.as_str(), false);
        }
        for (key, value) in &line.field_set {
            let (text, is_exact) = match value {
                FieldValue::F64(number) => (number.to_string(), true),
                FieldValue::I64(number) => (number.to_string(), true),
                FieldValue::U64(number) => (number.to_string(), true),
                FieldValue::Boolean(holds) => (holds.to_string(), false),
                FieldValue::String(text) => (text.as_str().into(), false),
            };
            self.push(format!("{measurement}.{}", key.as_str()), &text, is_exact);
        }
        self.push("measurement".into(), measurement, false);
        line.timestamp.inspect(|time| self.push("time".into(), &time.to_string(), true));
        self.shape.is_nested = true;
        Ok(())
    }

    /// A word with no `=` belongs to the value before it, as a unit or a decimal comma's digits do.
    fn read_pairs(&mut self, line: &str) -> Result<(), String> {
        const SEPARATORS: [char; 4] = [' ', '\t', ',', ';'];
        let mut parts = line.trim().split('=');
        let key =
            parts.next().filter(|key| !key.is_empty() && !key.contains(SEPARATORS) && line.contains('='));
        let mut key = key.ok_or("it is not a list of KEY=VALUE")?;
        let last = parts.next_back().unwrap_or_default();
        for part in parts {
            let (value, next) = part.rsplit_once(SEPARATORS).ok_or("it is not a list of KEY=VALUE")?;
            self.push(key.into(), value.trim_end_matches(SEPARATORS).trim_matches('"'), false);
            key = next;
        }
        self.push(key.into(), last.trim_end_matches(SEPARATORS).trim_matches('"'), false);
        self.shape.is_nested = true;
        Ok(())
    }

    pub(crate) fn push(&mut self, name: String, cell: &str, is_exact: bool) {
        self.shape.names.push(name);
        self.cells.push(cell);
        self.is_exact.push(is_exact);
    }
}

/// A topic may hold spaces, and so may JSON.
fn split_message(line: &str) -> Option<(&str, &str)> {
    let at = line.find(" {").or(line.find("\t{")).or(line.rfind([' ', '\t']))?;
    Some((line[..at].trim_end(), &line[at + 1..]))
}
