//! Names a sensor by what a restart does not change. The kernel numbers `hwmon1` and `iio:device0` in the order in
//! which their drivers happen to load.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};

use super::{entries, file_name, survey::driver_of};

/// The folders whose devices are numbered anew at each start, and what their names begin with.
const NUMBERED: [(&str, &str); 3] =
    [("class/hwmon", "hwmon"), ("bus/iio/devices", "iio:device"), ("class/thermal", "thermal_zone")];

/// `DRIVER@ADDRESS/FILE`, such as `sht3x@1-0044/temp1_input`. A device that is on no bus has an empty address.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pin {
    driver: String,
    address: String,
    file: String,
}

impl Pin {
    /// The pin that a setting holds, unless that is a path.
    pub fn parse(setting: &Path) -> Option<Self> {
        let (device, file) = setting.to_str()?.split_once('/').filter(|(_, file)| !file.contains('/'))?;
        let (driver, address) = device.split_once('@').filter(|_| !setting.exists())?;
        Some(Self { driver: driver.into(), address: address.into(), file: file.into() })
    }

    /// The pin of a sensor's file, if its folder has a number that may change.
    pub fn of(file: &Path) -> Option<Self> {
        let device = file.parent()?;
        NUMBERED.iter().find(|(_, start)| file_name(device).starts_with(start))?;
        // A class's device links to the one on the bus. An IIO device lies inside it.
        let on_bus = device.join("device").canonicalize().ok().or_else(|| {
            device
                .canonicalize()
                .ok()
                .filter(|_| device.is_symlink() && file_name(device).starts_with("iio"))?
                .parent()
                .map(Into::into)
        });
        let is_numbered = |name: &&str| NUMBERED.iter().any(|(_, start)| name.starts_with(start));
        let address = on_bus.as_deref().map(file_name).filter(|name| !is_numbered(name)).unwrap_or_default();
        Some(Self { driver: driver_of(device), address: address.into(), file: file_name(file).into() })
    }

    /// Where the file is now, under `root`'s `sys`.
    pub fn find(&self, root: &Path) -> Result<PathBuf> {
        let devices = NUMBERED.iter().flat_map(|(folder, _)| entries(&root.join("sys").join(folder)));
        let files = devices.map(|device| device.join(&self.file));
        let mut found: Vec<_> =
            files.filter(|file| file.exists() && Self::of(file).as_ref() == Some(self)).collect();
        match (found.pop(), found.is_empty()) {
            (Some(file), true) => Ok(file),
            (Some(_), false) => bail!("several sensors are {self}; name one by its path"),
            (None, _) => {
                bail!("no sensor is {self}; check its wiring and its driver, or run `alpine-host init` again")
            }
        }
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}/{}", self.driver, self.address, self.file)
    }
}
