//! The resident's record of the reports that were made. Nothing in it is ever sent.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{BufRead, BufReader, ErrorKind, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use alpine_privacy::Reading;
use alpine_protocol::{Field, Scale};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The older part, and the newer. Each line is a report, as it is printed, or a [`Slot`].
const FILES: [&str; 2] = ["sent.1.jsonl", "sent.jsonl"];
const FORMAT: &str = "{\"format\":1}\n";
/// A part that is this large becomes the older one.
const PART_BYTES: u64 = 8 << 20;

/// Values by their fields' names.
pub(crate) type Values = BTreeMap<String, Value>;

/// A report, as the resident is shown it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sent {
    pub seq: u64,
    pub time: u32,
    /// The seconds from `time` on that it tells of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<u32>,
    #[serde(default)]
    pub task: u32,
    pub epsilon: f64,
    /// What left. A secure report has no noisy value, so these are its true ones, if those are kept.
    #[serde(default)]
    pub values: Values,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub no_value: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_values: Option<Values>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secure: Option<Secure>,
}

/// What a secure report is of.
#[derive(Serialize, Deserialize)]
pub(crate) struct Secure {
    pub field: String,
    /// Whether it tells only how often the field had no value, or was cut off.
    pub only_counts: bool,
    /// If it tells only whether the field was above this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub above: Option<f64>,
}

/// The true values of a slot that goes into secure reports.
#[derive(Serialize, Deserialize)]
pub(crate) struct Slot {
    pub of_task: u32,
    pub time: u32,
    pub true_values: Values,
}

pub(crate) struct Record {
    state: PathBuf,
    file: File,
    length: u64,
}

impl Record {
    pub(crate) fn open(state: &Path) -> Result<Self> {
        let path = state.join(FILES[1]);
        let open = || {
            let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(&path)?;
            let (length, mut last) = (file.metadata()?.len(), [0]);
            if length == 0 {
                file.write_all(FORMAT.as_bytes())?;
            } else if file.read_exact_at(&mut last, length - 1).is_ok() && last != *b"\n" {
                // A power cut has torn the last line, which must not spoil the next.
                file.write_all(b"\n")?;
            }
            std::io::Result::Ok(Self { state: state.into(), file, length })
        };
        open().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Adds whole lines.
    pub(crate) fn add(&mut self, lines: &[u8]) -> Result<()> {
        if self.length >= PART_BYTES {
            fs::rename(self.state.join(FILES[1]), self.state.join(FILES[0]))?;
            *self = Self::open(&self.state)?;
        }
        self.length += lines.len() as u64;
        self.file
            .write_all(lines)
            .context("cannot update the record of what was sent, so nothing more is released")
    }
}

/// Visits the recorded reports, oldest first.
pub(crate) fn each(state: &Path, mut visit: impl FnMut(Sent) -> Result<()>) -> Result<()> {
    let mut slots: BTreeMap<(u32, u32), Values> = BTreeMap::new();
    for path in FILES.map(|name| state.join(name)) {
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file.with_context(|| format!("cannot read {}", path.display()))?,
        };
        for (index, line) in BufReader::new(file).split(b'\n').enumerate() {
            let line = line?;
            if let Ok(mut sent) = serde_json::from_slice::<Sent>(&line) {
                sent.take_values_from(&slots);
                visit(sent)?;
            } else if let Ok(Slot { of_task, time, true_values }) = serde_json::from_slice(&line) {
                slots.insert((of_task, time), true_values);
            } else if line != FORMAT.trim_end().as_bytes() {
                tracing::warn!(
                    "{} line {} is damaged or of a later release, and is left out",
                    path.display(),
                    index + 1
                );
            }
        }
    }
    Ok(())
}

/// The value that a report of `field` is drawn from.
pub(crate) fn true_value(field: &Field, reading: Option<Reading>) -> Value {
    let Some(value) = reading.map(Reading::disclose_to_the_owner) else { return Value::Null };
    match field.scale() {
        Scale::Categorical(labels) => {
            labels.get(field.grid().map_or(value as usize, |grid| grid.category_of(value))).cloned().into()
        }
        // A register's rise has fewer good digits than its readings.
        Scale::Numeric { .. } => format!("{value:.8e}").parse().unwrap_or(value).into(),
    }
}

impl Sent {
    /// A report of several slots has a list.
    fn take_values_from(&mut self, slots: &BTreeMap<(u32, u32), Values>) {
        let Some(Secure { field, only_counts: false, .. }) = &self.secure else { return };
        let end = self.time.saturating_add(self.slot.unwrap_or(1));
        let own = slots.range((self.task, self.time)..(self.task, end));
        let mut values: Vec<Value> = own.filter_map(|(_, values)| values.get(field).cloned()).collect();
        let value = if values.len() > 1 { Some(values.into()) } else { values.pop() };
        self.values.extend(value.map(|value| (field.clone(), value)));
    }

    /// Each field, with what left of it and what was true, in words.
    pub(crate) fn in_words(&self) -> Vec<(&str, String, Option<String>)> {
        if let Some(Secure { field, only_counts, above }) = &self.secure {
            let what = match (only_counts, above) {
                (true, _) => " of how often it had no value or was too high".into(),
                (false, Some(threshold)) => format!(" of whether it was above {threshold}"),
                (false, None) => String::new(),
            };
            return vec![(field, format!("two sealed shares{what}"), self.values.get(field).map(in_words))];
        }
        let fields = self.values.iter().map(|(field, value)| {
            let sent = in_words(if self.no_value.contains(field) { &Value::Null } else { value });
            (
                field.as_str(),
                sent,
                self.true_values.as_ref().and_then(|values| values.get(field)).map(in_words),
            )
        });
        fields.collect()
    }
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Null => "no value".into(),
        Value::String(label) => label.clone(),
        Value::Array(values) => values.iter().map(in_words).collect::<Vec<_>>().join(", "),
        number => {
            format!("{:.3e}", number.as_f64().unwrap_or(f64::NAN)).parse().unwrap_or(f64::NAN).to_string()
        }
    }
}
