//! The source of readings: a file, a stream, a meter's port, sensors, an address to ask, or the home's own broker.

mod choice;
mod health;
mod port;
mod recording;
mod sensor_watch;
mod serial;
mod subscription;
mod web;

use std::{ops::Range, path::Path, sync::Arc};

use alpine_diagnostics::Throttle;
use alpine_privacy::{Reading, internal::Entry};
use alpine_protocol::{Field, internal::Position};
use alpine_readings::{Column, Counts, Lines, Origin, Picker, Selection, Sensor, Table};
use anyhow::Result;

pub(super) use self::{
    choice::{Choice, choose, choose_port},
    health::Health,
    port::Port,
    sensor_watch::SensorWatch,
};
use self::{
    recording::{Check, Recording},
    subscription::Subscription,
    web::Web,
};
use crate::internal::config::Config;

pub(super) struct Input {
    source: Source,
    is_stream: bool,
    fields: Vec<Sourced>,
    /// The numbers of the last row: for each column, and for each field.
    cells: Vec<Option<f64>>,
    row: Vec<Option<f64>>,
    health: Arc<Health>,
}

/// A field, and how it is made of the columns.
struct Sourced {
    field: Field,
    /// The columns that it is the sum of, or a place's latitude and longitude.
    columns: Range<usize>,
    scale: f64,
}

enum Source {
    Table(Box<Table>),
    Recording(Box<Recording>),
    Web(Box<Web>),
    Broker(Box<Subscription>),
    Sensors(Sensors),
}

struct Sensors {
    sensors: Vec<Sensor>,
    selection: Selection,
    watch: Arc<SensorWatch>,
    warnings: Throttle,
}

/// When a row was read.
#[derive(Clone, Copy)]
pub(crate) enum Time {
    Now,
    /// By its time column, in seconds since 1970.
    Recorded(i64),
}

impl Input {
    /// Opens a source, which for a stream waits for its first line.
    pub(super) fn open(choice: Choice, settings: &Config, health: Arc<Health>) -> Result<Self> {
        let is_stream = choice.is_stream();
        let selection = settings.selection();
        let mut columns = Vec::new();
        let mut fields = Vec::new();
        for field in &settings.fields {
            let (first, scale) = (columns.len(), settings.scale_of(field));
            columns.extend(settings.columns_of(field)?);
            fields.push(Sourced { field: field.clone(), columns: first..columns.len(), scale });
        }
        let cells = vec![None; columns.len()];
        columns.extend(settings.time_column.iter().flat_map(|names| names.split(',')).map(Column::time));
        let source = match choice {
            Choice::Sensors(sensors) => {
                let watch = health.sensors.clone();
                Source::Sensors(Sensors { sensors, selection, watch, warnings: Throttle::warnings() })
            }
            Choice::Broker(address) => {
                let picker = Picker::new(address.to_string(), columns, &selection, settings.decimal);
                Source::Broker(Subscription::start(&address, settings, picker)?.into())
            }
            Choice::Web(url) => {
                let picker = Picker::new(web::name(&url).into(), columns, &selection, settings.decimal);
                Source::Web(Web::new(url, settings, picker)?.into())
            }
            Choice::Table(path) => {
                Source::of_lines(&path, Lines::open(&path)?, settings, columns, is_stream)?
            }
            Choice::Port(port) => {
                Source::of_lines(port.to_string().as_ref(), port.listen()?, settings, columns, is_stream)?
            }
        };
        Ok(Self { source, is_stream, fields, cells, row: Vec::new(), health })
    }

    /// Gives what the next row says of each field, and when. Gives no time at the end.
    pub(super) fn read(&mut self, entries: &mut Vec<Entry>) -> Result<Option<Time>> {
        let time = self.next_row()?;
        let is_mentioned = |column| match &self.source {
            Source::Recording(recording) => recording.mentions(column),
            Source::Web(web) if web.is_down => true,
            _ => self.picker().is_none_or(|picker| picker.mentions(column)),
        };
        let entry = |(value, Sourced { field, columns, .. }): (&Option<f64>, &Sourced)| match value
            .and_then(|value| Reading::new(value, field))
        {
            Some(reading) => Entry::Value(reading),
            None if columns.clone().any(is_mentioned) => Entry::Unknown,
            None => Entry::Silent,
        };
        entries.clear();
        entries.extend(self.row.iter().zip(&self.fields).map(entry));
        Ok(time)
    }

    /// The next row as bare numbers, for the owner's eyes. Only `preview` may call this.
    pub(super) fn disclose_for_preview(&mut self) -> Result<Option<(Time, Vec<Option<f64>>)>> {
        Ok(self.next_row()?.map(|time| (time, self.row.clone())))
    }

    fn next_row(&mut self) -> Result<Option<Time>> {
        let row = &mut self.cells;
        let time = match &mut self.source {
            Source::Table(table) => table.read(row)?.then_some(Time::Now),
            Source::Recording(recording) => recording.read(row)?.map(Time::Recorded),
            Source::Web(web) => web.read(row, row.len()).map(|()| Some(Time::Now))?,
            Source::Broker(subscription) => subscription.read(row).map(|()| Some(Time::Now))?,
            Source::Sensors(sensors) => Some(sensors.read(row)),
        };
        if time.is_none() {
            self.health.conclude();
            return Ok(None);
        }
        let value = |Sourced { field, columns, scale }: &Sourced| match row[columns.clone()] {
            [latitude, longitude] if field.grid().is_some() => {
                Position::new(latitude?, longitude?).map(Position::packed)
            }
            ref parts => Some(parts.iter().copied().sum::<Option<f64>>()? * scale),
        };
        self.row.clear();
        self.row.extend(self.fields.iter().map(value));
        self.health.note(&self.row);
        Ok(time)
    }

    /// Whether its rows come when they come, rather than wait until they are asked for.
    pub(super) fn is_stream(&self) -> bool {
        self.is_stream
    }

    /// What became of its rows so far.
    pub(super) fn counts(&self) -> Counts {
        self.picker().map(Picker::counts).unwrap_or_default()
    }

    pub(super) fn describe(&self) -> String {
        let of_table = |table: &Table| format!("{}, as {}", table.name(), table.form());
        match &self.source {
            Source::Table(table) => of_table(table),
            Source::Recording(recording) => of_table(&recording.table),
            Source::Web(web) => format!("the answers of {}", web.picker.source()),
            Source::Broker(subscription) => format!("the messages of {}", subscription.picker.source()),
            Source::Sensors(_) => "sensors".into(),
        }
    }

    /// Where the field with this index was found.
    pub(super) fn origin(&self, field: usize) -> Option<Origin> {
        let Source::Sensors(Sensors { sensors, .. }) = &self.source else {
            return self.picker()?.origin(self.fields.get(field)?.columns.start);
        };
        let sensor = sensors.get(field)?;
        Some(Origin { column: sensor.path().display().to_string(), unit: sensor.unit().map(Into::into) })
    }

    fn picker(&self) -> Option<&Picker> {
        match &self.source {
            Source::Table(table) => Some(table.picker()),
            Source::Recording(recording) => Some(recording.table.picker()),
            Source::Web(web) => Some(&web.picker),
            Source::Broker(subscription) => Some(&subscription.picker),
            Source::Sensors(_) => None,
        }
    }
}

impl Source {
    fn of_lines(
        path: &Path,
        lines: Lines,
        settings: &Config,
        columns: Vec<Column>,
        is_stream: bool,
    ) -> Result<Self> {
        let table = Table::selecting(path, lines, &settings.format(), &settings.selection(), columns)?;
        let check = settings.has_slots().then_some(if is_stream { Check::Stream } else { Check::File });
        Ok(match settings.times() {
            Some(times) => Self::Recording(Recording::new(table, times, check).into()),
            None => Self::Table(table.into()),
        })
    }
}

impl Sensors {
    /// A sensor that fails is left out of the row.
    fn read(&mut self, row: &mut Vec<Option<f64>>) -> Time {
        row.clear();
        for (field, sensor) in self.sensors.iter().enumerate() {
            let value = sensor.read();
            self.watch.note(field, &value);
            if let Err(error) = &value
                && self.warnings.admit()
            {
                tracing::warn!("{error:#}; its field is left out until it is back");
            }
            row.push(value.ok().filter(|&value| !self.selection.is_missing(value)));
        }
        Time::Now
    }
}
