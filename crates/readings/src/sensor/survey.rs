//! Lists a machine's sensors.

use std::path::Path;

use super::{Sensor, entries, file_name, read_small};

/// The starts of the names of drivers whose chips are made to measure the air around them. Any other
/// may be part of the machine, and follow its load.
const ROOM_DRIVERS: [&str; 28] = [
    "aht",
    "am2315",
    "bme",
    "bmp",
    "ccs811",
    "chipcap2",
    "dht",
    "dps310",
    "ds1621",
    "ens210",
    "hdc",
    "hih",
    "hs3001",
    "hts221",
    "htu",
    "lm75",
    "lps2",
    "mcp9808",
    "ms8607",
    "scd",
    "sgp",
    "sht",
    "si70",
    "sps30",
    "sts3",
    "tmp10",
    "tmp11",
    "w1_slave_temp",
];
const FOLDERS: [&str; 5] =
    ["bus/w1/devices", "bus/iio/devices", "class/hwmon", "class/thermal", "class/power_supply"];

/// A sensor of the machine's.
#[derive(Debug)]
pub struct Found {
    /// The sensor.
    pub sensor: Sensor,
    /// What it measures, as one word.
    pub quantity: &'static str,
    /// Its driver's or its device's name.
    pub driver: String,
    /// Whether it is of a kind that is known to measure a room.
    pub is_of_a_room: bool,
}

impl Found {
    /// Every sensor with a known unit under `root`'s `sys`, those of a room first.
    pub fn under(root: &Path) -> Vec<Self> {
        let devices = FOLDERS.iter().flat_map(|folder| entries(&root.join("sys").join(folder)));
        let mut found: Vec<Self> = devices.flat_map(|device| Self::of_device(&device)).collect();
        found.sort_by_key(|found| !found.is_of_a_room);
        found
    }

    fn of_device(device: &Path) -> Vec<Self> {
        let driver = driver_of(device);
        // The 1-wire bus has listed this probe already.
        if driver == "w1_slave_temp" && device.join("device/w1_slave").exists() {
            return Vec::new();
        }
        let files = entries(device).into_iter().filter(|file| is_current_value(file));
        let sensors: Vec<Sensor> = files
            .filter_map(|file| Sensor::open(&file).ok())
            .filter(|sensor| sensor.unit().is_some())
            .collect();
        // Some drivers give their bus address for a name, but no machine measures its own humidity.
        let is_telling = |sensor: &Sensor| {
            sensor.interface.is_one_wire
                || sensor.interface.measure.is_some_and(|measure| measure.quantity == "humidity")
        };
        let is_of_a_room =
            ROOM_DRIVERS.iter().any(|known| driver.starts_with(known)) || sensors.iter().any(is_telling);
        let describe = |sensor: Sensor| {
            Some(Self {
                quantity: sensor.interface.measure?.quantity,
                sensor,
                driver: driver.clone(),
                is_of_a_room,
            })
        };
        sensors.into_iter().filter_map(describe).collect()
    }
}

/// A device's driver, or else its own name.
pub(super) fn driver_of(device: &Path) -> String {
    let named = ["name", "type"].iter().find_map(|file| read_small(&device.join(file)).ok());
    named.unwrap_or_else(|| file_name(device).into())
}

/// Whether a file is the best one for its channel's current value, rather than a limit or a second form.
fn is_current_value(file: &Path) -> bool {
    let name = file_name(file);
    let has = |other: &str| file.with_file_name(other).exists();
    match name.rsplit_once('_') {
        _ if name == "w1_slave" => !has("temperature"),
        Some((channel, "raw" | "average")) => !has(&format!("{channel}_input")),
        Some((_, item)) => matches!(item, "input" | "now"),
        None => true,
    }
}
