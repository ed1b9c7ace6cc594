//! Linux sensor files, in natural units: thermal zones, hwmon, IIO, power supplies and 1-wire probes.

mod abi;
mod pin;
mod survey;

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};

use self::abi::{Interface, Measure};
pub use self::{pin::Pin, survey::Found};

/// What a 1-wire thermometer gives, in thousandths of a degree, before its first conversion and with
/// too little power.
const NOT_CONVERTED: [f64; 3] = [85_000.0, 127_937.0, 127_938.0];

/// A file that holds one current value.
#[derive(Debug)]
pub struct Sensor {
    path: PathBuf,
    interface: Interface,
    /// What it must stay, and the folder that holds `sys`.
    pinned: Option<(Pin, PathBuf)>,
}

impl Sensor {
    /// Opens a sensor file, whose name and folder give its unit. It need not have a value yet.
    pub fn open(path: &Path) -> Result<Self> {
        let cannot_read = || format!("cannot read the sensor {}", path.display());
        ensure!(
            !File::open(path).and_then(|file| file.metadata()).with_context(cannot_read)?.is_dir(),
            "{}: it is a folder",
            cannot_read()
        );
        Ok(Self { path: path.into(), interface: Interface::of(path), pinned: None })
    }

    /// Opens the sensor that has this pin, and follows it if the kernel numbers it anew.
    #[doc(hidden)]
    pub fn pinned(pin: Pin, root: &Path) -> Result<Self> {
        let sensor = Self::open(&pin.find(root)?)?;
        Ok(Self { pinned: Some((pin, root.into())), ..sensor })
    }

    /// Whether `path` is one of the kernel's sensor files, rather than a table.
    pub fn is_sensor_file(path: &Path) -> bool {
        let name = file_name(path);
        let has_the_name = name == "temp" || name.ends_with("_input") || name.ends_with("_raw");
        let is_one_value = || read_small(path).map_or(true, |text| !text.contains(char::is_whitespace));
        let interface = Interface::of(path);
        let is_known = interface.measure.is_some() || has_the_name;
        path.is_file() && (abi::is_in_sys(path) || interface.is_one_wire || (is_known && is_one_value()))
    }

    /// A temperature sensor under `root`'s `sys`, and whether it may measure the machine itself. One of
    /// a kind that is known to measure a room is preferred, and then one that answers.
    pub fn find_temperature(root: &Path) -> Option<(Self, bool)> {
        let thermometers = Found::under(root).into_iter().filter(|found| found.quantity == "temperature");
        let candidates =
            thermometers.map(|found| ((!found.is_of_a_room, found.sensor.read().is_err()), found.sensor));
        let usable = candidates.filter(|(rank, _)| *rank != (true, true));
        usable.min_by_key(|(rank, _)| *rank).map(|((is_unknown, _), sensor)| (sensor, is_unknown))
    }

    /// The current value. An error never quotes the file, which may hold a reading.
    pub fn read(&self) -> Result<f64> {
        if let Some((pin, root)) =
            self.pinned.as_ref().filter(|(pin, _)| Pin::of(&self.path).as_ref() != Some(pin))
        {
            return Self::open(&pin.find(root)?)?.read();
        }
        self.convert().with_context(|| format!("cannot read the sensor {}", self.path.display()))
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The unit of its values, if the kernel's interface gives one.
    pub fn unit(&self) -> Option<&'static str> {
        self.interface.measure.filter(|_| !self.interface.lacks_scale).map(|measure| measure.unit)
    }

    /// Whether it is a file of the kernel's with no known unit.
    pub fn has_unknown_unit(&self) -> bool {
        self.unit().is_none() && abi::is_in_sys(&self.path)
    }

    fn convert(&self) -> Result<f64> {
        let Interface { measure, offset, scale, fault, is_one_wire, .. } = &self.interface;
        let text = read_small(&self.path)?;
        let raw = if text.contains("crc=") { scratchpad(&text)? } else { number(&text)? };
        ensure!(
            !is_one_wire || !NOT_CONVERTED.contains(&raw),
            "the probe has not converted a temperature; check its power"
        );
        ensure!(
            fault.as_ref().is_none_or(|fault| read_small(fault).is_ok_and(|flag| flag == "0")),
            "its driver reports a fault"
        );
        // A driver may change its range as it goes, so these are read each time.
        let sibling = |file: &Option<PathBuf>, default| {
            file.as_ref().map_or(Ok(default), |file| number(&read_small(file)?))
        };
        Ok((raw + sibling(offset, 0.0)?) * sibling(scale, 1.0)?
            / measure.map_or(1.0, |Measure { per_unit, .. }| per_unit))
    }
}

/// The trimmed text at the start of a one-value file.
pub fn read_small(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    File::open(path)?.take(256).read_to_string(&mut text)?;
    Ok(text.trim().into())
}

fn number(text: &str) -> Result<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite()).context("it does not hold a number")
}

/// A `w1_slave` file: nine bytes and whether their checksum holds, then the same bytes and `t=`.
fn scratchpad(text: &str) -> Result<f64> {
    let Some((checked, converted)) = text.split_once('\n') else { bail!("it is cut short") };
    ensure!(checked.trim_end().ends_with("YES"), "its checksum fails; check the wiring");
    // A line that is held low reads as zeros, whose checksum holds.
    ensure!(!checked.starts_with(&"00 ".repeat(9)), "the probe does not answer; check the wiring");
    number(converted.rsplit_once("t=").map_or("", |(_, temperature)| temperature))
}

fn file_name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// A folder's entries, in order.
fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
