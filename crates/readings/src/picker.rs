//! Picks the wanted values out of records, and tells the owner what was left out or guessed.

use std::{collections::HashMap, fmt::Display, sync::Arc};

use alpine_diagnostics::{Throttle, printable, spelling};
use anyhow::{Result, bail, ensure};

use crate::{
    Column, Decimal, Record,
    binding::Place,
    devices::{self, Sender, Twin},
    names::{Wanted, unit_of},
    number::{Numbers, is_among},
    record::Shape,
};

const MAX_BINDINGS: usize = 64;
const MAX_NAMES_SEEN: usize = 64;
/// After this many records without a wanted column, the owner hears of it.
const PATIENCE: u64 = 20;

/// Which rows and cells count.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    /// Keys, each with a text that it must hold. A key that is listed twice may hold either.
    pub conditions: Vec<(String, String)>,
    /// Texts and numbers that stand for no value.
    pub missing: Vec<String>,
}

/// What became of the rows so far.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Rows that were read.
    pub read: u64,
    /// Rows that could not be read.
    pub malformed: u64,
    /// Rows that are of other devices or quantities.
    pub foreign: u64,
}

/// Where a wanted column was found.
#[derive(Debug, Clone)]
pub struct Origin {
    /// Its name in the input.
    pub column: String,
    /// Its unit, if the input names one.
    pub unit: Option<String>,
}

/// A reader of the wanted columns in one source's records.
pub struct Picker {
    source: String,
    wanted: Vec<Sought>,
    conditions: Vec<(Wanted, Vec<String>)>,
    missing: Vec<String>,
    missing_numbers: Vec<f64>,
    pub(crate) numbers: Numbers,
    bindings: HashMap<Shape, Arc<Binding>>,
    /// The first names and labels of the input, for messages.
    names_seen: Vec<String>,
    /// The last row's cells in the columns of time, between spaces.
    pub(crate) time: String,
    twin: Twin,
    pub(crate) counts: Counts,
    has_met_conditions: bool,
    pub(crate) warnings: Throttle,
}

/// A wanted column, and what has been seen of it.
struct Sought {
    column: Column,
    /// The name of the cell in which it was last found.
    found: Option<String>,
    sender: Sender,
    has_voiced_doubt: bool,
    is_in_last_row: bool,
}

/// Where everything is, in the records of one shape.
pub(crate) struct Binding {
    pub places: Vec<Place>,
    conditions: Vec<Place>,
    telling: Vec<usize>,
}

/// Why a record gave no row.
pub(crate) enum Refusal {
    /// It is of another device or quantity.
    Foreign,
    Malformed(String),
    /// The owner has to choose.
    Ambiguous(String),
}

impl Selection {
    /// Whether a number stands for no value.
    pub fn is_missing(&self, number: f64) -> bool {
        self.missing.iter().any(|text| text.parse() == Ok(number))
    }
}

impl Picker {
    /// `source` names the input in messages.
    pub fn new(source: String, wanted: Vec<Column>, selection: &Selection, decimal: Option<Decimal>) -> Self {
        let mut conditions: Vec<(Wanted, Vec<String>)> = Vec::new();
        for (key, text) in &selection.conditions {
            match conditions.iter_mut().find(|(known, _)| known.name == *key) {
                Some((_, texts)) => texts.push(text.clone()),
                None => conditions.push((Wanted::new(key), vec![text.clone()])),
            }
        }
        let sought = |column| Sought {
            column,
            found: None,
            sender: Sender::default(),
            has_voiced_doubt: false,
            is_in_last_row: false,
        };
        Self {
            source,
            wanted: wanted.into_iter().map(sought).collect(),
            conditions,
            missing: selection.missing.clone(),
            missing_numbers: selection
                .missing
                .iter()
                .filter_map(|text| text.replace(',', ".").parse().ok())
                .collect(),
            numbers: Numbers::new(decimal, b','),
            bindings: HashMap::new(),
            names_seen: Vec::new(),
            time: String::new(),
            twin: Twin::default(),
            counts: Counts::default(),
            has_met_conditions: false,
            warnings: Throttle::new(100.0, 1.0),
        }
    }

    /// Reads a message's wanted values; `false` if it has none. No message is an error, since anyone
    /// may have sent it.
    pub fn read_message(
        &mut self,
        topic: &str,
        message: Result<Record, String>,
        row: &mut Vec<Option<f64>>,
    ) -> bool {
        let place = format!("a message on {}", printable(topic, 128));
        let picked = message.map_err(Refusal::Malformed).and_then(|record| {
            let binding = self.bind(&record.shape);
            self.pick(&record, &binding, row)
        });
        match picked {
            Ok(()) => self.accept(&place),
            Err(Refusal::Foreign) => self.pass_over(),
            Err(Refusal::Malformed(ref why) | Refusal::Ambiguous(ref why)) => self.skip(&place, why),
        }
        picked.is_ok()
    }

    /// What became of the rows so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Where the wanted column with this index was last found.
    pub fn origin(&self, index: usize) -> Option<Origin> {
        let Sought { column, found, .. } = self.wanted.get(index)?;
        Some(Origin { column: found.clone()?, unit: column.unit.map(|unit| unit.to_string()) })
    }

    /// Whether the last row had a cell for the wanted column with this index, even one with no value.
    #[doc(hidden)]
    pub fn mentions(&self, index: usize) -> bool {
        self.wanted.get(index).is_some_and(|sought| sought.is_in_last_row)
    }

    /// How messages name the input.
    pub fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn bind(&mut self, shape: &Shape) -> Arc<Binding> {
        if let Some(known) = self.bindings.get(shape) {
            return known.clone();
        }
        shape.names.iter().for_each(|name| self.see(name));
        let mut own_time = shape.time;
        let place = |Sought { column, .. }: &Sought| match (column.is_time(), shape.time) {
            (true, Some(_)) => own_time.take().map_or(Place::Nowhere, Place::Cell),
            (true, None) => shape.named(&column.wanted),
            (false, _) => shape.place(&column.wanted),
        };
        let places: Vec<Place> = self.wanted.iter().map(place).collect();
        let conditions: Vec<Place> = self.conditions.iter().map(|(key, _)| shape.named(key)).collect();
        // A wanted cell is a reading, which is never logged. And what a condition lets through, the owner has chosen.
        let mut telling = devices::telling_cells(shape);
        telling.retain(|&cell| !places.iter().chain(&conditions).any(|place| *place == Place::Cell(cell)));
        if self.bindings.len() >= MAX_BINDINGS {
            self.bindings.clear();
        }
        self.bindings
            .entry(shape.clone())
            .or_insert(Arc::new(Binding { places, conditions, telling }))
            .clone()
    }

    /// Refuses a table's header that leaves a choice open, or that lacks the key of a condition.
    pub(crate) fn check_header(&mut self, shape: &Shape, binding: &Binding) -> Result<()> {
        let wanted = self.wanted.iter().map(|sought| &sought.column.wanted).zip(&binding.places);
        for (name, place) in wanted.chain(self.conditions.iter().map(|(key, _)| key).zip(&binding.conditions))
        {
            match place {
                Place::Nowhere => bail!(lacks(&name.name, &shape.names)),
                Place::Ambiguous(tied) => bail!(shape.describe_tie(name, tied)),
                Place::Cell(_) | Place::Labelled(_) => {}
            }
        }
        for (sought, place) in self.wanted.iter_mut().zip(&binding.places) {
            if let &Place::Cell(cell) = place {
                sought.find(&shape.names[cell]);
            }
        }
        Ok(())
    }

    /// Reads a record's wanted cells into `row`, with `None` for one that is missing.
    pub(crate) fn pick(
        &mut self,
        record: &Record,
        binding: &Binding,
        row: &mut Vec<Option<f64>>,
    ) -> Result<(), Refusal> {
        self.check_conditions(record, binding)?;
        row.clear();
        self.time.clear();
        let mut is_ours = self.wanted.is_empty();
        for (index, place) in binding.places.iter().enumerate() {
            let cell = self.locate(index, place, record)?;
            let text = cell.and_then(|cell| record.cells.get(cell)).unwrap_or_default();
            if self.wanted[index].column.is_time() {
                self.time.extend([text, " "]);
                is_ours |= cell.is_some() && self.wanted.iter().all(|sought| sought.column.is_time());
                continue;
            }
            is_ours |= cell.is_some();
            self.wanted[index].is_in_last_row = cell.is_some();
            let value = match cell {
                Some(cell) => self.value(index, record, cell, &binding.telling)?,
                None => None,
            };
            row.push(value);
        }
        if is_ours && !self.time.is_empty() {
            self.look_for_twin(record, binding);
        }
        if is_ours { Ok(()) } else { Err(Refusal::Foreign) }
    }

    fn look_for_twin(&mut self, record: &Record, binding: &Binding) {
        if self.wanted.iter().any(|sought| sought.sender.is_voiced) {
            return;
        }
        let is_known = |cell| {
            binding.places.iter().chain(&binding.conditions).any(|place| match place {
                Place::Labelled(pairs) => pairs.iter().any(|&(_, value)| value == cell),
                place => *place == Place::Cell(cell),
            })
        };
        let fields = self.wanted.iter().map(|sought| sought.is_in_last_row);
        if let Some(senders) = self.twin.note(&self.time, record, fields, is_known)
            && let Some(sought) = self.wanted.iter_mut().find(|sought| sought.is_in_last_row)
        {
            sought.sender.is_voiced = true;
            warn_of_pool(&self.source, &sought.column, &senders);
        }
    }

    /// Counts a row that was read, and warns of each column's first guess.
    pub(crate) fn accept(&mut self, place: &dyn Display) {
        self.counts.read += 1;
        for Sought { column, has_voiced_doubt, .. } in &mut self.wanted {
            if let Some(doubt) = column.doubt.take().filter(|_| !std::mem::replace(has_voiced_doubt, true)) {
                tracing::warn!("{place}: `{}` {doubt}", column.name());
            }
        }
        self.lose_patience();
    }

    pub(crate) fn pass_over(&mut self) {
        self.counts.foreign += 1;
        self.lose_patience();
    }

    pub(crate) fn skip(&mut self, place: &dyn Display, why: &str) {
        self.counts.malformed += 1;
        if self.warnings.admit() {
            tracing::warn!("{place} is skipped: {why}");
        }
    }

    /// Whether the last row took a guess.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.wanted.iter().any(|sought| sought.column.doubt.is_some())
    }

    /// Forgets the guesses of a row that turned out to be none.
    pub(crate) fn drop_doubts(&mut self) {
        for sought in &mut self.wanted {
            sought.column.doubt = None;
        }
    }

    /// At the end of the input: refuses one that gave nothing, or never had a wanted column.
    pub(crate) fn finish(&self) -> Result<()> {
        let Counts { read, malformed, foreign } = self.counts;
        ensure!(read + foreign > 0 || malformed == 0, "none of its {malformed} rows can be read");
        self.complaints().next().map_or(Ok(()), |complaint| bail!(complaint))
    }

    fn check_conditions(&mut self, record: &Record, binding: &Binding) -> Result<(), Refusal> {
        for ((key, texts), place) in self.conditions.iter().zip(&binding.conditions) {
            let holds = |&cell: &usize| {
                let text = record.cells.get(cell).unwrap_or_default();
                is_among(text, texts) || texts.iter().any(|wanted| text.strip_suffix(".0") == Some(wanted))
            };
            match place {
                Place::Cell(_) if binding.places.contains(place) => {
                    let why = format!(
                        "--where {0} picks rows by a reading, which their absence would give away",
                        key.name
                    );
                    return Err(Refusal::Ambiguous(why));
                }
                Place::Cell(cell) if holds(cell) => {}
                Place::Ambiguous(cells) if cells.iter().any(holds) => {}
                _ => return Err(Refusal::Foreign),
            }
        }
        self.has_met_conditions = true;
        Ok(())
    }

    /// The cell that holds a wanted column in this record.
    #[inline]
    fn locate(&mut self, index: usize, place: &Place, record: &Record) -> Result<Option<usize>, Refusal> {
        let names = &record.shape.names;
        match place {
            Place::Nowhere => Ok(None),
            &Place::Cell(cell) => {
                // A table's columns were found with its header.
                if record.shape.is_nested {
                    self.wanted[index].find(&names[cell]);
                }
                Ok(Some(cell))
            }
            Place::Ambiguous(tied) => {
                let Sought { column, found, .. } = &self.wanted[index];
                let known = tied.iter().copied().find(|&cell| found.as_ref() == Some(&names[cell]));
                known
                    .map(Some)
                    .ok_or_else(|| Refusal::Ambiguous(record.shape.describe_tie(&column.wanted, tied)))
            }
            Place::Labelled(pairs) => {
                for &(label, value) in pairs {
                    let label = record.cells.get(label).unwrap_or_default();
                    self.see(label);
                    if self.wanted[index].column.wanted.likeness_of_ending(label).is_some() {
                        self.wanted[index].find(label);
                        return Ok(Some(value));
                    }
                }
                Ok(None)
            }
        }
    }

    #[inline]
    fn value(
        &mut self,
        index: usize,
        record: &Record,
        cell: usize,
        telling: &[usize],
    ) -> Result<Option<f64>, Refusal> {
        let Sought { column, sender, .. } = &mut self.wanted[index];
        let text = record.cells.get(cell).unwrap_or_default();
        let value = if !self.missing.is_empty() && is_among(text, &self.missing) {
            Ok(None)
        } else if column.is_numeric() && record.is_exact.get(cell) == Some(&true) {
            column.convert(text.parse().ok(), column.named_unit)
        } else {
            column.parse(text, &mut self.numbers)
        };
        let value = value.map_err(|why| Refusal::Malformed(format!("`{}` {why}", column.name())))?;
        if (record.shape.is_nested || !telling.is_empty())
            && let Some(senders) = sender.note(record, cell, telling)
        {
            warn_of_pool(&self.source, column, &senders);
        }
        Ok(value.filter(|number| !(column.is_numeric() && self.missing_numbers.contains(number))))
    }

    fn see(&mut self, name: &str) {
        if self.names_seen.len() < MAX_NAMES_SEEN && !self.names_seen.iter().any(|seen| seen == name) {
            self.names_seen.push(printable(name, 64));
        }
    }

    fn lose_patience(&self) {
        if self.counts.read + self.counts.foreign == PATIENCE {
            self.complaints().for_each(|complaint| tracing::warn!("{}: so far, {complaint}", self.source));
        }
    }

    /// What the input has lacked.
    fn complaints(&self) -> impl Iterator<Item = String> {
        let is_unmet = !self.has_met_conditions && !self.conditions.is_empty() && self.counts.foreign > 0;
        let conditions =
            self.conditions.iter().map(|(key, texts)| format!("{}={}", key.name, texts.join(" or ")));
        let unmet = is_unmet.then(|| format!("no row has {}", conditions.collect::<Vec<_>>().join(" and ")));
        // A format's own time stands for both of two time columns.
        let has_own_time = self.bindings.keys().any(|shape| shape.time.is_some());
        let is_lacking =
            move |sought: &Sought| sought.found.is_none() && !(has_own_time && sought.column.is_time());
        let unfound = self.wanted.iter().filter(move |sought| is_lacking(sought) && !is_unmet);
        unmet.into_iter().chain(unfound.map(|sought| lacks(sought.column.name(), &self.names_seen)))
    }
}

impl Sought {
    fn find(&mut self, name: &str) {
        if self.found.as_deref() != Some(name) {
            self.found = Some(name.into());
            self.column.named_unit = unit_of(name);
            self.column.unit = self.column.unit.or(self.column.named_unit);
        }
    }
}

fn warn_of_pool(source: &str, column: &Column, senders: &str) {
    tracing::warn!(
        "{source}: `{}` seems to pool several devices or registers, such as {senders}",
        column.name()
    );
}

/// The message for a wanted column that is not among `names`.
pub(crate) fn lacks(wanted: &str, names: &[String]) -> String {
    let hint = spelling::suggestion(wanted, names.iter().map(String::as_str));
    format!("it has no column `{wanted}`; its columns are: {}{hint}", printable(&names.join(", "), 1024))
}
