//! Reports from the JSON lines that `alpine-host` prints.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::Path,
    sync::Arc,
};

use alpine_diagnostics::{Throttle, printable, spelling};
use alpine_privacy::CheckedTable;
use alpine_protocol::{ComponentSettings, Length, Share, internal::Chance};
use alpine_readings::Lines;
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::{
    When,
    internal::{Cell, Collection},
};

#[derive(Deserialize)]
struct Line {
    terminal: Option<Value>,
    time: Option<u32>,
    slot: Option<u32>,
    values: HashMap<String, Value>,
    /// The fields whose draw is "no value", if the tables had that.
    no_value: Option<Vec<String>>,
    chance: Option<f64>,
    mechanism: String,
    draws: BTreeMap<String, Draw>,
}

#[derive(Deserialize)]
struct Draw {
    epsilon: f64,
    output: usize,
}

/// Who sent a line.
#[derive(PartialEq, Eq, Hash)]
enum Sender {
    Named(String),
    File(usize),
}

struct Reader<'a> {
    collection: Collection,
    sandbox: Sandbox,
    settings: &'a ComponentSettings,
    mechanisms: HashMap<String, Mechanism>,
    tables: HashMap<(String, Share, bool), (u16, Arc<CheckedTable>)>,
    terminals: HashMap<Sender, u32>,
    /// The fields of the last line that lacked the wanted one.
    other_fields: Vec<String>,
    skipped: u64,
    warnings: Throttle,
}

/// Adds the reports in `paths` to a collection. A file is one terminal, unless its lines name theirs.
/// `mechanisms` are component files for those that are not built in. A malformed line is skipped, with
/// a warning.
pub fn read_files(
    paths: &[impl AsRef<Path>],
    collection: Collection,
    mechanisms: &[impl AsRef<Path>],
    settings: &ComponentSettings,
) -> Result<Collection> {
    let mut reader = Reader {
        collection,
        sandbox: Sandbox::for_user()?,
        settings,
        mechanisms: HashMap::new(),
        tables: HashMap::new(),
        terminals: HashMap::new(),
        other_fields: Vec::new(),
        skipped: 0,
        warnings: Throttle::warnings(),
    };
    for file in mechanisms.iter().map(AsRef::as_ref) {
        let component = reader.sandbox.load(&file.display().to_string(), &builtin::read(file)?)?;
        let mechanism = Mechanism::start(&component, settings)?;
        reader.mechanisms.insert(mechanism.about().name.clone(), mechanism);
    }
    let mut seen = HashSet::new();
    for (index, path) in paths.iter().map(AsRef::as_ref).enumerate() {
        ensure!(seen.insert(path.canonicalize().unwrap_or(path.into())), "{} is given twice", path.display());
        reader.read(path, index)?;
    }
    if reader.skipped > 0 {
        tracing::warn!("{} lines were skipped", reader.skipped);
    }

    let Reader { collection, other_fields, .. } = reader;
    let name = collection.field().name();
    let source = if let [only] = paths { only.as_ref().display().to_string() } else { "the input".into() };
    ensure!(!collection.is_empty() || !other_fields.is_empty(), "{source} holds no report");
    let hint = spelling::suggestion(name, other_fields.iter().map(String::as_str));
    ensure!(
        !collection.is_empty(),
        "no report holds `{name}`; they hold: {}{hint}",
        printable(&other_fields.join(", "), 512)
    );
    Ok(collection)
}

impl Reader<'_> {
    fn read(&mut self, path: &Path, file: usize) -> Result<()> {
        let mut lines = Lines::open(path)?;
        let mut has_report = false;
        while lines.advance().with_context(|| format!("cannot read {}", path.display()))? {
            if !has_report && lines.starts_json_document() {
                lines.split_objects();
                continue;
            }
            let at = || format!("{} line {}", path.display(), lines.number());
            let text = lines.text().unwrap_or_default();
            match serde_json::from_str(text) {
                Ok(line) => {
                    has_report = true;
                    self.add(line, file).with_context(at)?;
                }
                Err(error) => {
                    self.skipped += 1;
                    if self.warnings.admit() {
                        let cause = printable(&error.to_string(), 256);
                        let cause = cause.split(" at line ").next().unwrap_or_default();
                        tracing::warn!("{} is skipped: it is not a report of alpine-host's: {cause}", at());
                    }
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, mut line: Line, file: usize) -> Result<()> {
        let Some(Draw { epsilon, output }) = line.draws.remove(self.collection.field().name()) else {
            self.other_fields = line.draws.into_keys().collect();
            return Ok(());
        };
        let share = Share::nearest(epsilon).context("its ε is out of range")?;
        let (number, table) = self.table(line.mechanism, share, line.no_value.is_some())?;
        let field = self.collection.field();
        let agrees = |&unit: &f64| match (field.label(unit), line.values.get(field.name())) {
            (Some(label), Some(value)) => value == label,
            (None, Some(value)) => value.as_f64().is_some_and(|value| {
                (value - field.from_unit(unit)).abs() <= 1e-6 * (field.range().1 - field.range().0)
            }),
            (_, None) => false,
        };
        let lacks_value = line.no_value.is_some_and(|fields| fields.iter().any(|name| name == field.name()));
        let no_value = table.no_value().filter(|_| lacks_value);
        ensure!(
            lacks_value
                || (Some(output) != table.no_value() && table.values().get(output).is_some_and(agrees)),
            "its value does not fit `{field}`; give the --field and the mechanism that the terminal used"
        );

        let sender = line.terminal.map_or(Sender::File(file), |name| Sender::Named(name.to_string()));
        let next = self.terminals.len() as u32;
        let terminal = *self.terminals.entry(sender).or_insert(next);
        let slot = line
            .slot
            .map(|seconds| Length::from_seconds(seconds).context("its slot does not divide a week"))
            .transpose()?;
        let when = line
            .time
            .map(|start| When { time: i64::from(start) + i64::from(line.slot.unwrap_or(0) / 2), slot });
        ensure!(
            line.chance.is_none_or(|chance| chance > 0.0 && chance <= 1.0),
            "its chance is not above 0 and at most 1"
        );
        let cell = Cell::one(terminal, number, no_value.unwrap_or(output) as u16);
        self.collection.add(Cell { chance: line.chance.map(Chance::at_most), ..cell }, when)
    }

    fn table(&mut self, name: String, share: Share, has_no_value: bool) -> Result<(u16, Arc<CheckedTable>)> {
        let key = (name, share, has_no_value);
        if let Some(known) = self.tables.get(&key) {
            return Ok(known.clone());
        }
        let name = &key.0;
        if !self.mechanisms.contains_key(name) {
            let builtin =
                builtin::MECHANISMS.iter().find(|builtin| builtin.name == name).with_context(|| {
                    format!(
                        "the mechanism `{}` is not built in; give its file with --mechanism",
                        printable(name, 64)
                    )
                })?;
            self.mechanisms
                .insert(name.clone(), Mechanism::start(&builtin.load(&self.sandbox)?, self.settings)?);
        }
        let mechanism = self.mechanisms.get_mut(name).context("the mechanism has gone")?;
        let mut table = mechanism.table(share, self.collection.field().domain())?;
        if has_no_value {
            table = table.with_no_value().context("its table cannot have \"no value\"")?.clone();
        }
        let numbered = (self.collection.add_table(table.clone())?, table);
        self.tables.insert(key, numbered.clone());
        Ok(numbered)
    }
}
