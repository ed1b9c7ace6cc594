//! Chooses the source of readings.

use std::{
    fs,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use alpine_protocol::Field;
use alpine_readings::{Lines, Sensor, Table, internal::Pin};
use anyhow::{Context, Result, bail, ensure};
use tracing::subscriber::{NoSubscriber, with_default};
use url::Url;

use super::{Port, serial::Serial, subscription::Address, web};
use crate::internal::config::{BrokerAccess, Config, Framing};

/// A source that is chosen but not opened, since opening a stream waits for its first line.
pub(crate) enum Choice {
    Table(PathBuf),
    Port(Port),
    Web(Url),
    Broker(Address),
    /// One for each field.
    Sensors(Vec<Sensor>),
}

/// Picks the source, and names the field of a sensor that it picks by itself. Refuses settings that
/// contradict one another, or that source.
pub(crate) fn choose(settings: &mut Config) -> Result<Choice> {
    let choice = pick(settings)?;
    if settings.time_column.is_none() && settings.period.is_none() && choice.has_own_times(settings) {
        settings.time_column = Some("time".into());
    }
    settings.validate()?;
    let clocked = match choice {
        Choice::Table(_) | Choice::Port(_) => None,
        Choice::Web(_) => Some("polled address"),
        Choice::Broker(_) => Some("broker"),
        Choice::Sensors(_) => Some("sensor"),
    };
    if let Some(source) = clocked {
        ensure!(settings.time_column.is_none(), "a {source} has no --time-column; it is read by the clock");
    }
    let is_web = matches!(choice, Choice::Web(_));
    let unused = BrokerAccess { ca: settings.mqtt.ca.clone().filter(|_| !is_web), ..settings.mqtt.clone() };
    ensure!(
        matches!(choice, Choice::Broker(_)) || unused.is_empty(),
        "a password and certificates are for --input mqtt://HOST/TOPIC"
    );
    ensure!(is_web || settings.token_file.is_none(), "--token-file is for an --input of HTTP");
    ensure!(
        matches!(choice, Choice::Port(Port::Serial(..))) || settings.serial.is_none(),
        "--serial is for a serial port, and the --input is none, or is not plugged in"
    );
    if let Choice::Sensors(sensors) = &choice {
        ensure!(
            settings.from.is_empty() && settings.sum.is_empty() && settings.conditions.is_empty(),
            "a sensor file has one value, so it takes no --from, --sum or --where"
        );
        ensure!(
            settings.fields.iter().all(|field| field.grid().is_none()),
            "a sensor file has one value, and a place needs two"
        );
        let unscaled = sensors
            .iter()
            .zip(&settings.fields)
            .filter(|(_, field)| !settings.scale.contains_key(field.name()));
        for (sensor, field) in unscaled.filter(|(sensor, _)| sensor.has_unknown_unit()) {
            let file = sensor.path().display();
            tracing::warn!(
                "the unit of {file} is not known; check its values with `preview`, and set one with --scale {}=K",
                field.name()
            );
        }
    }
    Ok(choice)
}

impl Choice {
    /// Whether its rows wait until they are asked for.
    pub(crate) fn is_file(&self) -> bool {
        matches!(self, Self::Table(path) if path != Path::new("-") && path.is_file())
    }

    /// Whether its rows come when they come, rather than wait until they are asked for.
    pub(crate) fn is_stream(&self) -> bool {
        !self.is_file() && !self.is_polled()
    }

    /// Whether it has a current value at any time, and never ends.
    pub(crate) fn is_polled(&self) -> bool {
        matches!(self, Self::Sensors(_) | Self::Web(_))
    }

    /// Whether it is a file in a format that gives each row a time. What is wrong with it is said when it is read.
    fn has_own_times(&self, settings: &Config) -> bool {
        let Self::Table(path) = self else { return false };
        let open = || {
            let columns =
                settings.fields.iter().map(|field| settings.columns_of(field)).collect::<Result<Vec<_>>>()?;
            Table::selecting(
                path,
                Lines::open(path)?,
                &settings.format(),
                &settings.selection(),
                columns.concat(),
            )
        };
        self.is_file() && with_default(NoSubscriber::new(), || open().is_ok_and(Table::has_own_times))
    }

    /// Refuses a file whose readings would be filed under the wrong times.
    pub(crate) fn check_times(&self, settings: &Config) -> Result<()> {
        ensure!(
            settings.time_column.is_some()
                || !settings.has_slots()
                || !self.is_file()
                || settings.period.is_some(),
            "a file is read at once, so all of it would fall in one slot; name its times with --time-column, \
             or replay it by the clock with --period"
        );
        Ok(())
    }

    /// Refuses to read from the fleet's own broker, where the edge can read the same.
    pub(crate) fn check_apart_from(&self, fleets_broker: &str) -> Result<()> {
        ensure!(
            !matches!(self, Self::Broker(address) if address.is_at(fleets_broker)),
            "the --input is on the fleet's broker, where the edge can read the raw readings; have the devices \
             publish to a broker of your own"
        );
        Ok(())
    }
}

fn pick(settings: &mut Config) -> Result<Choice> {
    ensure!(
        settings.input.is_none() || settings.sensors.is_empty(),
        "give either an input or sensors, not both"
    );
    if !settings.sensors.is_empty() {
        settings.validate()?;
        let open = |field: &Field| {
            let file = settings.sensors.get(field.name());
            open_sensor(
                file.with_context(|| format!("the field `{}` has no --sensor", field.name()))?,
                settings.system_root(),
            )
        };
        return settings.fields.iter().map(open).collect::<Result<_>>().map(Choice::Sensors);
    }
    if let Some(port) =
        settings.input.as_deref().map(|input| choose_port(input, settings.serial)).transpose()?.flatten()
    {
        return Ok(Choice::Port(port));
    }
    if let Some(url) = settings.input.as_deref().and_then(Path::to_str).filter(|input| input.contains("://"))
    {
        return if url.starts_with("http") {
            web::parse(url).map(Choice::Web)
        } else {
            url.parse().map(Choice::Broker)
        };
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

/// The port that an input names, if it is one.
pub(crate) fn choose_port(input: &Path, framing: Option<Framing>) -> Result<Option<Port>> {
    let Some(address) = input.to_str().and_then(|input| input.strip_prefix("tcp://")) else {
        return Ok(Serial::is_at(input).then(|| Port::Serial(input.into(), framing)));
    };
    let address = address.trim_end_matches('/');
    ensure!(
        address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()),
        "a bridge's --input is tcp://HOST:PORT"
    );
    Ok(Some(Port::Bridge(address.into())))
}

fn open_sensor(setting: &Path, root: &Path) -> Result<Sensor> {
    if let Some(pin) = Pin::parse(setting) {
        return Sensor::pinned(pin, root);
    }
    if let Some(pin) = Pin::of(setting).filter(|pin| pin.find(root).is_ok()) {
        tracing::warn!("after a restart, {} may be another sensor; name it as {pin}", setting.display());
    }
    Sensor::open(setting)
}

fn default_sensor(settings: &mut Config) -> Result<Sensor> {
    let wants_temperature = settings.fields.iter().all(|field| field.name().to_lowercase().contains("temp"));
    let Some((sensor, is_unknown)) =
        Sensor::find_temperature(settings.system_root()).filter(|_| wants_temperature)
    else {
        bail!(
            "there is no --input, nothing is piped in, and no sensor was found. This works:\n  \
             printf 'temperature\\n21.5\\n22.0\\n' | alpine-host --field temperature:0:50"
        );
    };
    tracing::info!("no --input: reading {}", sensor.path().display());
    if is_unknown {
        tracing::warn!(
            "this is no known room sensor. If it is inside the machine, it follows the load, which ε reveals; \
             `alpine-host init` lists the others"
        );
    }
    if settings.fields.is_empty() {
        settings.fields.push("temperature:-20:100".parse()?);
    }
    Ok(sensor)
}
