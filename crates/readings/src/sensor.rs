//! Linux sensor files: thermal zones, hwmon and IIO, in natural units.

use std::{
    fs,
    fs::File,
    io,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

/// hwmon drivers that measure the machine itself, whose heat follows its load.
const SELF_MONITORS: [&str; 10] =
    ["acpitz", "amdgpu", "coretemp", "cpu", "k10temp", "nouveau", "nvme", "rp1", "soc", "zenpower"];

/// A file that holds one current value.
#[derive(Debug)]
pub struct Sensor {
    path: PathBuf,
    offset: f64,
    scale: f64,
}

impl Sensor {
    /// Opens a sensor file. Its name gives the unit: °C, %, V, A, W and J come out as such.
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let (mut offset, mut scale) = (0.0, unit(name));
        if let Some(channel) = name.strip_suffix("_raw") {
            // IIO gives `offset` and `scale` for one channel, or shared by all channels of its type.
            let shared = channel.trim_end_matches(|c: char| c.is_ascii_digit());
            let stems = [channel, shared, shared.rsplit_once('_').map_or(shared, |(stem, _)| stem)];
            let sibling = |suffix| {
                stems.iter().find_map(|stem| number(&path.with_file_name(format!("{stem}_{suffix}"))).ok())
            };
            offset = sibling("offset").unwrap_or(0.0);
            scale *= sibling("scale").unwrap_or(1.0);
        }
        let sensor = Self { path: path.into(), offset, scale };
        sensor.read().map(|_| sensor)
    }

    /// Whether `path` is one of the kernel's sensor files, rather than a table.
    pub fn is_sensor_file(path: &Path) -> bool {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        (path.starts_with("/sys") || name == "temp" || name.ends_with("_input") || name.ends_with("_raw"))
            && number(path).is_ok()
    }

    /// A temperature sensor under `root`'s `sys`, and whether it measures the machine itself. One
    /// that measures the surroundings is preferred.
    pub fn find_temperature(root: &Path) -> Option<(Self, bool)> {
        let devices = |class: &str| {
            let mut dirs: Vec<_> = fs::read_dir(root.join(class))
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .collect();
            dirs.sort();
            dirs.into_iter()
        };
        let is_internal = |dir: &Path| {
            let name = read_small(&dir.join("name")).unwrap_or_default();
            name.contains("thermal") || SELF_MONITORS.iter().any(|driver| name.starts_with(driver))
        };
        let iio = devices("sys/bus/iio/devices")
            .flat_map(|dir| ["in_temp_input", "in_temp_raw"].map(|file| (dir.join(file), false)));
        let hwmon = devices("sys/class/hwmon").map(|dir| (dir.join("temp1_input"), is_internal(&dir)));
        let thermal = devices("sys/class/thermal").map(|dir| (dir.join("temp"), true));
        let readable = iio
            .chain(hwmon)
            .chain(thermal)
            .filter_map(|(path, internal)| Some((Self::open(&path).ok()?, internal)));
        readable.min_by_key(|&(_, internal)| internal)
    }

    /// The current value.
    pub fn read(&self) -> Result<f64> {
        Ok((number(&self.path)? + self.offset) * self.scale)
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// The trimmed text at the start of a one-value file.
pub fn read_small(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    File::open(path)?.take(256).read_to_string(&mut text)?;
    Ok(text.trim().into())
}

fn number(path: &Path) -> Result<f64> {
    let text = read_small(path).with_context(|| format!("cannot read the sensor {}", path.display()))?;
    text.parse().ok().with_context(|| format!("the sensor {} does not hold a number", path.display()))
}

/// The kernel's unit for a file, from its sysfs ABI.
fn unit(name: &str) -> f64 {
    let kind = |name: &str| name.chars().take_while(char::is_ascii_alphabetic).collect::<String>();
    match (name.strip_prefix("in_").map(kind).as_deref(), kind(name).as_str()) {
        (Some("temp" | "humidityrelative" | "voltage" | "current" | "power"), _) => 1e-3,
        (None, "temp" | "humidity" | "in" | "curr") if name == "temp" || name.ends_with("_input") => 1e-3,
        (None, "power" | "energy") if name.ends_with("_input") => 1e-6,
        _ => 1.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scales_each_kind_and_prefers_the_surroundings() {
        let root = tempfile::tempdir().unwrap();
        let add = |file: &str, text: &str| {
            let path = root.path().join("sys").join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, text).unwrap();
            path
        };
        let found = || {
            Sensor::find_temperature(root.path()).map(|(sensor, internal)| (sensor.read().unwrap(), internal))
        };
        assert_eq!(found(), None);
        add("class/thermal/thermal_zone0/temp", "48000\n");
        assert_eq!(found(), Some((48.0, true)));
        add("bus/iio/devices/iio:device0/in_temp_offset", "-100");
        add("bus/iio/devices/iio:device0/in_temp_scale", "62.5");
        add("bus/iio/devices/iio:device0/in_temp_raw", "436");
        assert_eq!(found(), Some((21.0, false)));
        assert_eq!(
            Sensor::open(&add("class/hwmon/hwmon0/power1_input", "2000000")).unwrap().read().unwrap(),
            2.0
        );
    }
}
