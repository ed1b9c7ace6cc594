//! Where reports go: to the link, or to standard output as lines of JSON. Either way they go on record.

use std::{
    io::{self, Write},
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_privacy::{CheckedTable, Reading};
use alpine_protocol::{
    Field, Length, Span,
    internal::{Chance, Encoding, Report},
};
use anyhow::{Context, Result};
use serde::{Serialize, Serializer};

use crate::internal::{
    link::Outbox,
    round::{Plan, Released},
    sent::{self, Record, Secure, Sent, Values},
};

const BUFFER_BYTES: usize = 32 << 10;

/// One thread's way out for its reports.
#[derive(Clone)]
pub(crate) struct Output {
    /// Standard output if there is none.
    pub outbox: Option<Arc<Outbox>>,
    lines: Vec<u8>,
    record: Arc<Mutex<Record>>,
    keeps_true_values: bool,
    /// The lines that are yet to go on record.
    noted: Vec<u8>,
}

impl Output {
    pub(crate) fn new(outbox: Option<Arc<Outbox>>, record: Record, keeps_true_values: bool) -> Self {
        Self {
            outbox,
            lines: Vec::new(),
            record: Arc::new(record.into()),
            keeps_true_values,
            noted: Vec::new(),
        }
    }

    /// Ends a round, with or without a report of these `readings`. It never waits for a reader.
    pub(crate) fn put(&mut self, released: Option<Released<'_>>, readings: &[Option<Reading>]) -> Result<()> {
        let Some(released) = released else {
            return self.outbox.as_ref().map_or(Ok(()), |outbox| outbox.push(None));
        };
        let start = self.noted.len();
        write_line(released, &mut self.noted)?;
        match &self.outbox {
            Some(_) => add_key(&mut self.noted, "task", &released.report.task)?,
            None => self.lines.extend(&self.noted[start..]),
        }
        if self.keeps_true_values {
            add_key(&mut self.noted, "true_values", &true_values(released.sources(), readings))?;
        }
        let Some(outbox) = self.outbox.clone() else { return Ok(()) };
        self.write_record()?;
        outbox.push(Some(released.report))
    }

    /// Ends a slot of a secure task, with the reports that are then due.
    pub(crate) fn put_shares(
        &mut self,
        plan: &Plan,
        slot: Span,
        readings: &[Option<Reading>],
        reports: &[Report],
    ) -> Result<()> {
        if self.keeps_true_values {
            let true_values = true_values(plan.sources(), readings);
            self.note(&sent::Slot { of_task: plan.task(), time: slot.start as u32, true_values })?;
        }
        for report in reports {
            let secure = plan.sum_of(report).map(|sum| Secure {
                field: sum.field.name().into(),
                only_counts: sum.encoding == Encoding::Counts,
                above: sum.above,
            });
            self.note(&Sent {
                seq: report.seq,
                time: report.time,
                slot: report.slot.map(Length::seconds),
                task: report.task,
                epsilon: report.cost().get(),
                values: Values::new(),
                no_value: Vec::new(),
                true_values: None,
                secure,
            })?;
        }
        self.write_record()?;
        let outbox = self.outbox.as_ref().context("secure sums need a fleet")?;
        reports.iter().try_for_each(|report| outbox.push(Some(report)))
    }

    pub(crate) fn has_lines(&self) -> bool {
        !self.lines.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.lines.len() >= BUFFER_BYTES
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        if !self.has_lines() {
            return Ok(());
        }
        self.write_record()?;
        let written = io::stdout().write_all(&self.lines);
        self.lines.clear();
        written.context("cannot write to standard output")
    }

    fn note(&mut self, line: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.noted, line)?;
        self.noted.push(b'\n');
        Ok(())
    }

    /// Before a report leaves, so that none leaves unrecorded.
    fn write_record(&mut self) -> Result<()> {
        let written = self.record.locked().add(&self.noted);
        self.noted.clear();
        written
    }
}

/// `sources` are fields, each with its index among the `readings`.
fn true_values<'a>(
    sources: impl Iterator<Item = (&'a Field, usize)>,
    readings: &[Option<Reading>],
) -> Values {
    sources
        .map(|(field, index)| {
            (field.name().into(), sent::true_value(field, readings.get(index).copied().flatten()))
        })
        .collect()
}

/// Adds to the object on the last of some lines.
fn add_key(lines: &mut Vec<u8>, key: &str, value: &impl Serialize) -> Result<()> {
    lines.truncate(lines.len() - "}\n".len());
    write!(lines, ",\"{key}\":")?;
    serde_json::to_writer(&mut *lines, value)?;
    Ok(lines.write_all(b"}\n")?)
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
    /// The chance that its slot had, unless all had the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    chance: Option<f64>,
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
        chance: released.report.chance.map(Chance::get),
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
