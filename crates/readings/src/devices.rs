//! Notices when one field's values come from several devices or registers, whose mixture would mean nothing.

use alpine_diagnostics::printable;

use crate::{Record, cells::Cells, names::slug, number::starts_like_number, record::Shape};

/// Names of cells that say which device or register a row is from, most telling first.
const KEYS: [&str; 38] = [
    "entity-id",
    "device-id",
    "sensor-id",
    "id",
    "mac",
    "address",
    "serial",
    "device",
    "sensor",
    "node",
    "node-id",
    "moteid",
    "meter",
    "meter-id",
    "station",
    "topic",
    "room",
    "location",
    "host",
    "channel",
    "model",
    "field",
    "measurement",
    "name",
    "meter-number",
    "meter-serial-number",
    "ean-code",
    "mprn",
    "nmi",
    "register",
    "suffix",
    "direction",
    "flow",
    "flow-direction",
    "read-type",
    "unit",
    "uom",
    "list",
];

/// Where one field's last value came from.
#[derive(Default)]
pub(crate) struct Sender {
    /// The name of the field's cell, and each telling cell's name and text.
    last: Option<(String, Vec<(String, String)>)>,
    pub is_voiced: bool,
}

/// The last row that had a time. Two rows of one time are of two registers, whatever column says so.
#[derive(Default)]
pub(crate) struct Twin {
    time: String,
    cells: Cells,
    /// For each wanted column, whether the row had it.
    fields: Vec<bool>,
}

impl Twin {
    /// Notes a row. If the one before had its time and one of its fields, says how the two differ, other than in the
    /// cells that are `known`.
    pub(crate) fn note(
        &mut self,
        time: &str,
        record: &Record,
        fields: impl Iterator<Item = bool> + Clone,
        known: impl Fn(usize) -> bool,
    ) -> Option<String> {
        let is_twin = self.time == time
            && !time.trim().is_empty()
            && self.cells.len() == record.cells.len()
            && fields.clone().zip(&self.fields).any(|(now, &before)| now && before);
        let differs = |(index, (before, now)): (usize, (&str, &str))| {
            let is_word = |cell: &str| !cell.is_empty() && !starts_like_number(cell);
            let key = record.shape.names.get(index).filter(|_| before != now && !known(index))?;
            (is_word(before) && is_word(now)).then(|| printable(&choice(key, before, now), 512))
        };
        let difference = is_twin
            .then(|| self.cells.iter().zip(record.cells.iter()).enumerate().find_map(differs))
            .flatten();
        time.clone_into(&mut self.time);
        self.cells.copy(&record.cells);
        self.fields.clear();
        self.fields.extend(fields);
        difference
    }
}

fn choice(key: &str, one: &str, other: &str) -> String {
    format!("{key}={one} and {key}={other}; choose one with --where")
}

/// The cells of a record that tell devices apart.
pub(crate) fn telling_cells(shape: &Shape) -> Vec<usize> {
    let own_names: Vec<String> =
        shape.names.iter().map(|name| slug(name.rsplit('.').next().unwrap_or(name))).collect();
    let by_name = KEYS.iter().filter_map(|key| own_names.iter().position(|name| name == key));
    by_name.chain(shape.tags.iter().copied()).collect()
}

impl Sender {
    /// Notes that a value was read from `cell`. Says, once, if the one before was another device's.
    pub(crate) fn note(&mut self, record: &Record, cell: usize, telling: &[usize]) -> Option<String> {
        if self.is_voiced {
            return None;
        }
        let name = &record.shape.names[cell];
        let marks = telling
            .iter()
            .map(|&index| (&record.shape.names[index], record.cells.get(index).unwrap_or_default()));
        let is_same = |(last_name, last): &(String, Vec<(String, String)>)| {
            let mut pairs = marks.clone().zip(last);
            last_name == name
                && last.len() == telling.len()
                && pairs.all(|((key, text), before)| *key == before.0 && text == before.1)
        };
        if self.last.as_ref().is_some_and(is_same) {
            return None;
        }

        let current = (name.clone(), marks.clone().map(|(key, text)| (key.clone(), text.into())).collect());
        let (last_name, last) = self.last.replace(current)?;
        let differs = |(key, text): (&String, &str)| {
            let (_, before) = last.iter().find(|(other, before)| other == key && before != text)?;
            (!numbers_rows(key, before, text)).then(|| choice(key, before, text))
        };
        let by_path = || {
            (slug(&last_name) != slug(name) && record.shape.is_nested)
                .then(|| format!("{last_name} and {name}; choose one with --from"))
        };
        let senders = marks.clone().find_map(differs).or_else(by_path)?;
        self.is_voiced = true;
        Some(printable(&senders, 512))
    }
}

/// Whether a column that is just called `id` counts up, as a row's number does.
fn numbers_rows(key: &str, before: &str, now: &str) -> bool {
    let step =
        before.parse::<i64>().ok().zip(now.parse::<i64>().ok()).map(|(before, now)| now.wrapping_sub(before));
    key.eq_ignore_ascii_case("id") && step == Some(1)
}
