//! A report as a line of JSON.

use alpine_privacy::CheckedTable;
use alpine_protocol::Field;
use serde::{Serialize, Serializer};

use crate::round::Released;

#[derive(Serialize)]
struct Line<'a, V, D> {
    seq: u64,
    time: u32,
    risk: f64,
    epsilon: f64,
    values: V,
    mechanism: &'a str,
    draws: D,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Value<'a> {
    Number(f64),
    Category(&'a str),
}

/// What an estimator needs to find the table and the column again.
#[derive(Serialize)]
struct Draw {
    epsilon: f64,
    output: u8,
}

/// Serialises as an object with a key for each field of the report.
struct ByField<'a, T>(&'a Released<'a>, fn(&'a Field, &'a CheckedTable, u8) -> T);

impl<T: Serialize> Serialize for ByField<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            self.0.fields().map(|(field, table, output)| (field.name(), self.1(field, table, output))),
        )
    }
}

/// Appends the report's line to `out`.
pub fn write_line(released: &Released<'_>, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let line = Line {
        seq: released.report.seq,
        time: released.report.time,
        risk: (released.risk.get() * 1e4).round() / 1e4,
        epsilon: released.report.epsilon.get(),
        values: ByField(released, |field, table, output| {
            let unit = table.values()[usize::from(output)];
            field.label(unit).map_or_else(|| Value::Number(field.from_unit(unit)), Value::Category)
        }),
        mechanism: released.mechanism,
        draws: ByField(released, |_, table, output| Draw { epsilon: table.share().get(), output }),
    };
    serde_json::to_writer(&mut *out, &line)?;
    out.push(b'\n');
    Ok(())
}
