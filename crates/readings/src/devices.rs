//! Notices when one field's values come from several devices, whose mixture would mean nothing.

use alpine_diagnostics::printable;

use crate::{Record, names::slug, record::Shape};

/// Names of cells that say which device a row is from, most telling first.
const KEYS: [&str; 24] = [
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
];

/// Where one field's last value came from.
#[derive(Default)]
pub(crate) struct Sender {
    /// The name of the field's cell, and each telling cell's name and text.
    last: Option<(String, Vec<(String, String)>)>,
    is_voiced: bool,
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
            (!numbers_rows(key, before, text))
                .then(|| format!("{key}={before} and {key}={text}; choose one with --where"))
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
