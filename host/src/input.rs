//! Chooses the source of readings, and reads it.

use std::{
    fs,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use alpine_diagnostics::Throttle;
use alpine_protocol::Field;
use alpine_readings::{Column, Format, Sensor, Table, Times};
use anyhow::{Context, Result, bail, ensure};

use crate::config::Config;

/// A source that is chosen but not opened, since opening a stream waits for its first line.
pub enum Choice {
    Table(PathBuf),
    Sensors(Vec<Sensor>),
}

pub enum Input {
    /// Rows wait until they are asked for.
    File(Table, Option<Times>),
    /// Rows come when they come.
    Stream(Table, Option<Times>),
    Sensors(Vec<Sensor>, Throttle),
}

/// When a row was read.
#[derive(Clone, Copy)]
pub enum Time {
    Now,
    /// By its time column, in seconds since 1970.
    Recorded(i64),
}

impl Choice {
    /// Whether its rows wait until they are asked for.
    pub fn is_file(&self) -> bool {
        matches!(self, Self::Table(path) if path != Path::new("-") && path.is_file())
    }

    /// Refuses a source whose readings would be filed under the wrong times.
    pub fn check_times(&self, settings: &Config) -> Result<()> {
        let has_times = settings.time_column.is_some();
        ensure!(
            !has_times || matches!(self, Self::Table(_)),
            "a sensor has no --time-column; it is read by the clock"
        );
        let has_slots = settings.budget.is_some() || settings.slot.is_some();
        ensure!(
            has_times || !has_slots || !self.is_file() || settings.period.is_some(),
            "a file is read at once, so all of it would fall in one slot; name its times with --time-column, \
             or replay it by the clock with --period"
        );
        Ok(())
    }
}

/// Picks the source, and names the field of a sensor that it picks by itself.
pub fn choose(settings: &mut Config) -> Result<Choice> {
    ensure!(
        settings.input.is_none() || settings.sensors.is_empty(),
        "give either an input or sensors, not both"
    );
    if !settings.sensors.is_empty() {
        settings.validate()?;
        let open = |field: &Field| {
            Sensor::open(
                settings
                    .sensors
                    .get(field.name())
                    .with_context(|| format!("the field `{}` has no --sensor", field.name()))?,
            )
        };
        return settings.fields.iter().map(open).collect::<Result<_>>().map(Choice::Sensors);
    }
    let sensor = match &settings.input {
        Some(path) if Sensor::is_sensor_file(path) => Sensor::open(path)?,
        Some(path) => return Ok(Choice::Table(path.clone())),
        None if fs::metadata("/dev/stdin").is_ok_and(|stdin| !stdin.file_type().is_char_device()) => {
            return Ok(Choice::Table("-".into()));
        }
        None => default_sensor(settings)?,
    };
    ensure!(
        settings.fields.len() <= 1,
        "a sensor file holds one field; for more, give --sensor NAME=FILE for each"
    );
    settings.input = Some(sensor.path().into());
    Ok(Choice::Sensors(vec![sensor]))
}

fn default_sensor(settings: &mut Config) -> Result<Sensor> {
    let wants_temperature = settings.fields.iter().all(|field| field.name().to_lowercase().contains("temp"));
    let Some((sensor, internal)) =
        Sensor::find_temperature(settings.system_root()).filter(|_| wants_temperature)
    else {
        bail!(
            "there is no --input, nothing is piped in, and no sensor was found. This works:\n  \
             printf 'temperature\\n21.5\\n22.0\\n' | alpine-host --field temperature:0:50"
        );
    };
    tracing::info!("no --input: reading {}", sensor.path().display());
    if internal {
        tracing::warn!(
            "this sensor is inside the machine, so it follows the load, which ε reveals; prefer --sensor"
        );
    }
    if settings.fields.is_empty() {
        settings.fields.push("temperature:-20:100".parse()?);
    }
    Ok(sensor)
}

impl Input {
    pub fn open(choice: Choice, settings: &Config) -> Result<Self> {
        let is_file = choice.is_file();
        Ok(match choice {
            Choice::Sensors(sensors) => Self::Sensors(sensors, Throttle::warnings()),
            Choice::Table(path) => {
                let format = Format { columns: settings.columns.clone(), decimal: settings.decimal };
                let time_columns =
                    settings.time_column.iter().flat_map(|names| names.split(',')).map(Column::time);
                let columns = settings.fields.iter().map(Column::of).chain(time_columns).collect();
                let table = Table::open(&path, &format, columns)?;
                let times = settings
                    .time_column
                    .as_ref()
                    .map(|_| Times::new(settings.time_format, settings.time_zone.clone()));
                if is_file { Self::File(table, times) } else { Self::Stream(table, times) }
            }
        })
    }

    /// Reads a value for each field; `None` at the end. A sensor that fails is left out of the row.
    pub fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<Option<Time>> {
        match self {
            Self::File(table, None) | Self::Stream(table, None) => Ok(table.read(row)?.then_some(Time::Now)),
            Self::File(table, Some(times)) | Self::Stream(table, Some(times)) => {
                let was_said = times.assumed_utc();
                let time = table.read_timed(row, times)?;
                if times.assumed_utc() && !was_said {
                    tracing::info!(
                        "the times name no zone, so they are read as UTC; --time-zone says otherwise"
                    );
                }
                Ok(time.map(Time::Recorded))
            }
            Self::Sensors(sensors, warnings) => {
                row.clear();
                for sensor in sensors {
                    let value = sensor.read();
                    if let Err(error) = &value
                        && warnings.admit()
                    {
                        tracing::warn!("{error:#}; its field is left out until it is back");
                    }
                    row.push(value.ok());
                }
                Ok(Some(Time::Now))
            }
        }
    }

    pub fn malformed(&self) -> u64 {
        match self {
            Self::File(table, _) | Self::Stream(table, _) => table.malformed(),
            Self::Sensors(..) => 0,
        }
    }
}
