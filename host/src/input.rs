//! Chooses the source of readings, and reads it.

use std::{
    fs,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use alpine_diagnostics::Throttle;
use alpine_protocol::Field;
use alpine_readings::{Column, Format, Sensor, Table};
use anyhow::{Context, Result, bail, ensure};

use crate::config::Settings;

/// A source that is chosen but not opened, since opening a stream waits for its first line.
pub enum Choice {
    Table(PathBuf),
    Sensors(Vec<Sensor>),
}

pub enum Input {
    /// Rows wait until they are asked for.
    File(Table),
    /// Rows come when they come.
    Stream(Table),
    Sensors(Vec<Sensor>, Throttle),
}

/// Picks the source, and names the field of a sensor that it picks by itself.
pub fn choose(settings: &mut Settings) -> Result<Choice> {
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

fn default_sensor(settings: &mut Settings) -> Result<Sensor> {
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
    pub fn open(choice: Choice, settings: &Settings) -> Result<Self> {
        Ok(match choice {
            Choice::Sensors(sensors) => Self::Sensors(sensors, Throttle::warnings()),
            Choice::Table(path) => {
                let format = Format { columns: settings.columns.clone(), decimal: settings.decimal };
                let table = Table::open(&path, &format, settings.fields.iter().map(Column::of).collect())?;
                if path != Path::new("-") && path.is_file() { Self::File(table) } else { Self::Stream(table) }
            }
        })
    }

    /// Reads a value for each field; `false` at the end. A sensor that fails is left out of the row.
    pub fn read(&mut self, row: &mut Vec<Option<f64>>) -> Result<bool> {
        match self {
            Self::File(table) | Self::Stream(table) => table.read(row),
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
                Ok(true)
            }
        }
    }

    pub fn malformed(&self) -> u64 {
        match self {
            Self::File(table) | Self::Stream(table) => table.malformed(),
            Self::Sensors(..) => 0,
        }
    }
}
