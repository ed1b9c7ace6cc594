//! The source of readings: a file, a stream, sensors, or the home's own broker.

mod choice;
mod health;
mod sensor_watch;
mod subscription;

use std::sync::Arc;

use alpine_diagnostics::Throttle;
use alpine_privacy::Reading;
use alpine_protocol::Field;
use alpine_readings::{Column, Counts, Format, Lines, Origin, Picker, Selection, Sensor, Table, Times};
use anyhow::Result;

use self::subscription::Subscription;
pub(super) use self::{
    choice::{Choice, choose},
    health::Health,
    sensor_watch::SensorWatch,
};
use crate::internal::config::Config;

pub(super) struct Input {
    source: Source,
    is_stream: bool,
    fields: Vec<Field>,
    /// The numbers of the last row.
    row: Vec<Option<f64>>,
    /// For each field, what its values are multiplied by.
    scales: Vec<f64>,
    health: Arc<Health>,
}

enum Source {
    Table(Box<Table>, Option<Times>),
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
        let is_stream = !choice.is_file() && !matches!(choice, Choice::Sensors(_));
        let selection = settings.selection();
        let column = |field| Column::of(field).named(settings.source_of(field));
        let time_columns = settings.time_column.iter().flat_map(|names| names.split(',')).map(Column::time);
        let columns = settings.fields.iter().map(column).chain(time_columns).collect();
        let source = match choice {
            Choice::Sensors(sensors) => {
                let watch = health.sensors.clone();
                Source::Sensors(Sensors { sensors, selection, watch, warnings: Throttle::warnings() })
            }
            Choice::Broker(address) => {
                let picker = Picker::new(address.to_string(), columns, &selection, settings.decimal);
                Source::Broker(Subscription::start(&address, settings, picker)?.into())
            }
            Choice::Table(path) => {
                let format = Format { columns: settings.columns.clone(), decimal: settings.decimal };
                let table = Table::selecting(&path, Lines::open(&path)?, &format, &selection, columns)?;
                let times = settings
                    .time_column
                    .as_ref()
                    .map(|_| Times::new(settings.time_format, settings.time_zone.clone()));
                Source::Table(table.into(), times)
            }
        };
        let scales = settings
            .fields
            .iter()
            .map(|field| settings.scale.get(field.name()).copied().unwrap_or(1.0))
            .collect();
        Ok(Self { source, is_stream, fields: settings.fields.clone(), row: Vec::new(), scales, health })
    }

    /// Gives a reading for each field, or `None` for one that is missing. Gives no time at the end.
    pub(super) fn read(&mut self, readings: &mut Vec<Option<Reading>>) -> Result<Option<Time>> {
        let time = self.next_row()?;
        readings.clear();
        readings
            .extend(self.row.iter().zip(&self.fields).map(|(value, field)| Reading::new((*value)?, field)));
        Ok(time)
    }

    /// The next row as bare numbers, for the owner's eyes. Only `preview` may call this.
    pub(super) fn disclose_for_preview(&mut self) -> Result<Option<(Time, Vec<Option<f64>>)>> {
        Ok(self.next_row()?.map(|time| (time, self.row.clone())))
    }

    fn next_row(&mut self) -> Result<Option<Time>> {
        let row = &mut self.row;
        let time = match &mut self.source {
            Source::Table(table, None) => table.read(row)?.then_some(Time::Now),
            Source::Table(table, Some(times)) => read_timed(table, row, times)?,
            Source::Broker(subscription) => subscription.read(row).map(|()| Some(Time::Now))?,
            Source::Sensors(sensors) => Some(sensors.read(row)),
        };
        if time.is_none() {
            self.health.conclude();
            return Ok(None);
        }
        for (value, scale) in row.iter_mut().zip(&self.scales) {
            *value = value.map(|value| value * scale);
        }
        self.health.note(row);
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
        match &self.source {
            Source::Table(table, _) => format!("{}, as {}", table.name(), table.form()),
            Source::Broker(subscription) => format!("the messages of {}", subscription.picker.source()),
            Source::Sensors(_) => "sensors".into(),
        }
    }

    /// Where the field with this index was found.
    pub(super) fn origin(&self, field: usize) -> Option<Origin> {
        let Source::Sensors(Sensors { sensors, .. }) = &self.source else {
            return self.picker()?.origin(field);
        };
        let sensor = sensors.get(field)?;
        Some(Origin { column: sensor.path().display().to_string(), unit: sensor.unit().map(Into::into) })
    }

    fn picker(&self) -> Option<&Picker> {
        match &self.source {
            Source::Table(table, _) => Some(table.picker()),
            Source::Broker(subscription) => Some(&subscription.picker),
            Source::Sensors(_) => None,
        }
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

fn read_timed(table: &mut Table, row: &mut Vec<Option<f64>>, times: &mut Times) -> Result<Option<Time>> {
    let was_said = times.assumed_utc();
    let time = table.read_timed(row, times)?;
    if times.assumed_utc() && !was_said {
        tracing::info!("the times name no zone, so they are read as UTC; --time-zone says otherwise");
    }
    Ok(time.map(Time::Recorded))
}
