//! Where reports go: to the link, or to standard output as lines of JSON.

use std::{
    io::{self, Write},
    sync::Arc,
};

use alpine_privacy::CheckedTable;
use alpine_protocol::{Field, Length};
use anyhow::Context;
use serde::{Serialize, Serializer};

use crate::internal::{link::Outbox, round::Released};

const BUFFER_BYTES: usize = 32 << 10;

/// One thread's way out for its reports.
#[derive(Clone)]
pub(crate) struct Output {
    /// Standard output if there is none.
    pub outbox: Option<Arc<Outbox>>,
    lines: Vec<u8>,
}

impl Output {
    pub(crate) fn new(outbox: Option<Arc<Outbox>>) -> Self {
        Self { outbox, lines: Vec::new() }
    }

    /// Ends a round, with or without a report. It never waits for a reader.
    pub(crate) fn put(&mut self, released: Option<Released<'_>>) -> anyhow::Result<()> {
        match (released, &self.outbox) {
            (released, Some(outbox)) => outbox.push(released.map(|released| released.report)),
            (Some(released), None) => Ok(write_line(released, &mut self.lines)?),
            (None, None) => Ok(()),
        }
    }

    pub(crate) fn has_lines(&self) -> bool {
        !self.lines.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.lines.len() >= BUFFER_BYTES
    }

    pub(crate) fn flush(&mut self) -> anyhow::Result<()> {
        if !self.has_lines() {
            return Ok(());
        }
        let written = io::stdout().write_all(&self.lines);
        self.lines.clear();
        written.context("cannot write to standard output")
    }
}

#[derive(Serialize)]
struct Line<'a, V, D> {
    seq: u64,
    time: u32,
    /// The length of its slot, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u32>,
    risk: f64,
    epsilon: f64,
    values: V,
    /// The fields whose draw is "no value". A line that lacks the key was drawn from tables without that.
    #[serde(skip_serializing_if = "Option::is_none")]
    no_value: Option<Vec<&'a str>>,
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
struct ByField<'a, F>(Released<'a>, F);

impl<'a, T: Serialize, F: Fn(&'a Field, &'a CheckedTable, u8) -> T> Serialize for ByField<'a, F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            self.0.fields().map(|(field, table, output)| (field.name(), self.1(field, table, output))),
        )
    }
}

pub(crate) fn write_line<'a>(released: Released<'a>, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let without_value = released.without_value();
    let is_filled_in = |field: &Field| without_value.as_ref().is_some_and(|fields| fields.contains(&field));
    let line = Line {
        seq: released.report.seq,
        time: released.report.time,
        slot: released.report.slot.map(Length::seconds),
        risk: (released.risk.get() * 1e4).round() / 1e4,
        epsilon: released.report.epsilon.get(),
        values: ByField(released, |field: &'a Field, table: &CheckedTable, output: u8| {
            let is_the_middle = is_filled_in(field) && !field.domain().categorical;
            let unit = if is_the_middle { 0.5 } else { table.values()[usize::from(output)] };
            field.label(unit).map_or_else(|| Value::Number(field.from_unit(unit)), Value::Category)
        }),
        no_value: without_value.as_ref().map(|fields| fields.iter().map(|field| field.name()).collect()),
        mechanism: released.mechanism,
        draws: ByField(released, |_, table: &CheckedTable, output| Draw {
            epsilon: table.share().get(),
            output,
        }),
    };
    serde_json::to_writer(&mut *out, &line)?;
    out.push(b'\n');
    Ok(())
}
