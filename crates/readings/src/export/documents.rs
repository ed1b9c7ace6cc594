//! Rows inside a JSON object: a list whose items have times, an object whose keys are times, or a list of times beside
//! lists of values. Each row also has the plain values of the objects around it.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    sync::Arc,
};

use serde_json::value::RawValue;

use super::MAX_DOCUMENT_BYTES;
use crate::{
    Column, Lines, MAX_LINE_BYTES, Record,
    binding::Place,
    record::{MAX_DEPTH, Records, Shape, Syntax},
    time::is_time,
};

type Members<'a> = BTreeMap<String, &'a RawValue>;
/// A row's values, by their names. An object with no name gives its own.
type Parts = Vec<(Arc<str>, Box<RawValue>)>;

/// The most values around a row that it takes with it.
const MAX_SURROUNDINGS: usize = 64;

pub(super) struct Documents {
    lines: Lines,
    wanted: Vec<Column>,
    /// Whether the current object is yet to be read.
    at_object: bool,
    rows: VecDeque<Row>,
    number: u64,
}

struct Row {
    around: Arc<Around>,
    parts: Parts,
}

/// Where a list is, and what stands beside it.
#[derive(Clone, Default)]
struct Around {
    /// Its keys, without any index.
    path: String,
    values: Record,
    depth: usize,
    is_in_list: bool,
}

struct Search<'a> {
    /// A list must have one of these columns, if there are any.
    fields: &'a [Column],
    times: &'a [Column],
    rows: VecDeque<Row>,
}

/// Whether a text is an object with rows inside it.
pub(crate) fn holds_rows(text: &str, wanted: &[Column]) -> bool {
    !rows_in(text, wanted).is_empty()
}

fn rows_in(text: &str, wanted: &[Column]) -> VecDeque<Row> {
    let object = serde_json::from_str::<&RawValue>(text.trim().trim_end_matches(',')).ok();
    let Some(object) = object.filter(|object| object.get().starts_with('{')) else { return VecDeque::new() };
    let mut whole = Record::keyed();
    if text.len() > MAX_LINE_BYTES || whole.push_json("", object).is_err() {
        whole = Record::keyed();
    }
    let search = |fields| {
        let mut search = Search { fields, times: wanted, rows: VecDeque::new() };
        search.visit(object, &Around::default());
        search.rows
    };
    if is_one_row(&whole.shape, wanted) {
        return VecDeque::new();
    }
    match search(wanted) {
        // Then the error can name the columns that the rows do have.
        rows if rows.is_empty() && !whole.shape.has_any(wanted) => search(&[]),
        rows => rows,
    }
}

/// Whether an object's items are asked for by index, or it has a wanted column and the wanted time outside its lists.
/// A total beside the rows often has the name of their values, but not their time.
fn is_one_row(shape: &Shape, wanted: &[Column]) -> bool {
    let has_index = |path: &str| path.split('.').skip(1).any(|key| key.parse::<usize>().is_ok());
    let cell =
        |column: &Column| if let Place::Cell(cell) = shape.named(&column.wanted) { Some(cell) } else { None };
    let is_outside = |column: &Column| {
        cell(column)
            .map(|cell| &shape.names[cell])
            .is_some_and(|path| !has_index(path) && !path.split('.').any(is_time))
    };
    let (times, fields): (Vec<&Column>, Vec<&Column>) = wanted.iter().partition(|column| column.is_time());
    fields.is_empty()
        || fields.iter().any(|field| has_index(field.name()) && cell(field).is_some())
        || (fields.iter().any(|field| is_outside(field)) && times.iter().all(|time| is_outside(time)))
}

impl Search<'_> {
    fn visit(&mut self, value: &RawValue, around: &Around) {
        if around.depth > MAX_DEPTH {
            return;
        }
        if let Some(members) = members(value) {
            self.visit_object(&members, around);
        } else if let Some(items) = items(value) {
            self.visit_list(&items, &[], around);
        }
    }

    fn visit_object(&mut self, members: &Members<'_>, around: &Around) {
        if members.len() > 1 && members.keys().all(|key| is_time(key)) {
            return self.take(by_time(members, around), around);
        }
        let around = around.beside(members);
        let before = self.rows.len();
        self.take(side_by_side(members), &around);
        if self.rows.len() > before {
            return;
        }
        let columns =
            members.get("columns").and_then(|names| serde_json::from_str::<Vec<String>>(names.get()).ok());
        for (key, value) in members.iter().filter(|(_, value)| is_container(value)) {
            match items(value) {
                Some(items) => {
                    self.visit_list(&items, columns.as_deref().unwrap_or_default(), &around.under(key))
                }
                None => self.visit(value, &around.under(key)),
            }
        }
    }

    /// The deepest list with times holds the rows: a list of days may hold a list of hours for each.
    fn visit_list(&mut self, list: &[&RawValue], columns: &[String], around: &Around) {
        let before = self.rows.len();
        let inside = Around { is_in_list: true, depth: around.depth + 1, ..around.clone() };
        let has_containers = |item: &RawValue| item.get()[1..].contains(['[', '{']);
        list.iter().filter(|item| has_containers(item)).for_each(|item| self.visit(item, &inside));
        if self.rows.len() > before {
            return;
        }
        let name = |index: usize| columns.get(index).cloned().unwrap_or_else(|| index.to_string()).into();
        let parts = |item: &RawValue| match items(item) {
            Some(cells) => {
                cells.into_iter().enumerate().map(|(index, cell)| (name(index), cell.to_owned())).collect()
            }
            None => vec![("".into(), item.to_owned())],
        };
        self.take(list.iter().filter(|item| is_container(item)).map(|item| parts(item)).collect(), around);
    }

    /// Takes rows if any has a time and a wanted column of its own.
    fn take(&mut self, rows: Vec<Parts>, around: &Around) {
        const TRIED: usize = 1000;
        let is_ours = |parts: &Parts| {
            let Ok(mut record) = own_record(parts) else { return false };
            let is_named =
                |column: &Column| column.is_time() && record.shape.named(&column.wanted) != Place::Nowhere;
            let has_time = self.times.iter().any(is_named) || record.cells.iter().any(is_time);
            record.shape.topic = Some(around.path.clone());
            has_time && (self.fields.is_empty() || record.shape.has_any(self.fields))
        };
        if rows.iter().take(TRIED).any(is_ours) {
            let around = Arc::new(around.clone());
            self.rows.extend(rows.into_iter().map(|parts| Row { around: around.clone(), parts }));
        }
    }
}

/// A row for each key. A bare value goes by the name of the object.
fn by_time(members: &Members<'_>, around: &Around) -> Vec<Parts> {
    let name: Arc<str> =
        around.path.rsplit('.').next().filter(|name| !name.is_empty()).unwrap_or("value").into();
    let row = |(time, value): (&String, &&RawValue)| {
        let name = if value.get().starts_with('{') { "".into() } else { name.clone() };
        Some(vec![("time".into(), serde_json::value::to_raw_value(time).ok()?), (name, (*value).to_owned())])
    };
    members.iter().filter_map(row).collect()
}

/// A row for each item of a list of times, with the items of the lists of its length.
fn side_by_side(members: &Members<'_>) -> Vec<Parts> {
    let plain_list = |(name, value): (&String, &&RawValue)| {
        let items: Vec<Box<RawValue>> = items(value)?.into_iter().map(RawValue::to_owned).collect();
        items
            .first()
            .is_some_and(|first| !is_container(first))
            .then(|| (Arc::<str>::from(name.as_str()), items))
    };
    let is_plain = |value: &RawValue| !value.get()[1..].contains(['[', '{']);
    let lists: Vec<_> = members.iter().filter(|(_, value)| is_plain(value)).filter_map(plain_list).collect();
    let times = lists.iter().find(|(_, items)| is_time(items[0].get().trim_matches('"')));
    let length = times.map_or(0, |(_, items)| items.len());
    let alike = || lists.iter().filter(|(_, items)| items.len() == length).take(MAX_SURROUNDINGS);
    (0..length)
        .map(|index| alike().map(|(name, items)| (name.clone(), items[index].clone())).collect())
        .collect()
}

impl Around {
    fn under(&self, key: &str) -> Self {
        let key = alpine_diagnostics::printable(key, 128);
        let path = if self.path.is_empty() { key } else { format!("{}.{key}", self.path) };
        Self { path, depth: self.depth + 1, ..self.clone() }
    }

    /// With the plain values of an object that it is in. In a list, its words say whose rows they are.
    fn beside(&self, members: &Members<'_>) -> Self {
        let mut around = self.clone();
        let is_small =
            |key: &str, value: &RawValue| !is_container(value) && key.len() + value.get().len() <= 256;
        for (key, value) in members.iter().filter(|(key, value)| !key.is_empty() && is_small(key, value)) {
            let values = &mut around.values;
            let index = values.cells.len();
            if index < MAX_SURROUNDINGS && values.push_json(key, value).is_ok() {
                let is_word =
                    values.cells.get(index).is_some_and(|text| text.starts_with(char::is_alphabetic));
                values.shape.tags.extend((self.is_in_list && is_word).then_some(index));
            }
        }
        around
    }
}

impl Row {
    /// Of two values with one name, the nearer counts. The list's path is the cell `list`.
    fn record(&self) -> Result<Record, String> {
        let Around { path, values, .. } = &*self.around;
        let mut record = own_record(&self.parts)?;
        for (index, name) in values.shape.names.iter().enumerate().rev() {
            if record.get(name).is_none() {
                record.shape.tags.extend(values.shape.tags.contains(&index).then_some(record.cells.len()));
                record.push(
                    name.clone(),
                    values.cells.get(index).unwrap_or_default(),
                    values.is_exact[index],
                );
            }
        }
        if record.get("list").is_none() {
            record.push_text("list", path);
        }
        record.shape.topic = Some(path.clone());
        Ok(record)
    }
}

fn own_record(parts: &Parts) -> Result<Record, String> {
    let mut record = Record::keyed();
    parts.iter().try_for_each(|(name, value)| record.push_json(name, value)).map(|()| record)
}

fn members(value: &RawValue) -> Option<Members<'_>> {
    serde_json::from_str(value.get()).ok()
}

fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(value.get()).ok()
}

fn is_container(value: &RawValue) -> bool {
    value.get().starts_with(['{', '['])
}

impl Documents {
    pub(super) fn new(lines: Lines, wanted: &[Column]) -> Self {
        Self { lines, wanted: wanted.into(), at_object: true, rows: VecDeque::new(), number: 0 }
    }
}

impl Records for Documents {
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>> {
        self.number += 1;
        if self.rows.is_empty() {
            if !std::mem::take(&mut self.at_object) && !self.lines.advance()? {
                return Ok(None);
            }
            let Some(text) = self.lines.text() else {
                return Ok(Some(Err(format!("its object is longer than {MAX_DOCUMENT_BYTES} bytes"))));
            };
            self.rows = rows_in(text, &self.wanted);
            if self.rows.is_empty() {
                let mut record = Record::default();
                return Ok(Some(record.read(Syntax::Json, text).map(|()| record)));
            }
        }
        Ok(self.rows.pop_front().map(|row| row.record()))
    }

    fn position(&self) -> (&'static str, u64) {
        ("item", self.number)
    }

    fn form(&self) -> &'static str {
        "rows inside JSON objects"
    }
}
