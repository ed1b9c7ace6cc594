//! What a sensor file's name and folder say of its values. The units are those of the kernel's
//! `hwmon/sysfs-interface`, `ABI/testing/sysfs-bus-iio`, `power/power_supply_class` and `w1/slaves/w1_therm`.

use std::path::{Path, PathBuf};

use super::{file_name, read_small};

/// A quantity, the unit that it is given in, and how many of the kernel's make one.
#[derive(Debug, Clone, Copy)]
pub(super) struct Measure {
    pub quantity: &'static str,
    pub unit: &'static str,
    pub per_unit: f64,
}

/// A prefix of the kernel's file names, and its measure's parts.
type Entry = (&'static str, &'static str, &'static str, f64);

const HWMON: [Entry; 7] = [
    ("temp", "temperature", "°C", 1e3),
    ("humidity", "humidity", "%", 1e3),
    ("in", "voltage", "V", 1e3),
    ("curr", "current", "A", 1e3),
    ("power", "power", "W", 1e6),
    ("energy", "energy", "J", 1e6),
    ("fan", "fan", "rpm", 1.0),
];
/// The items of an hwmon channel that are in its unit; others are flags, intervals and the like.
const HWMON_ITEMS: [&str; 15] = [
    "input",
    "average",
    "lowest",
    "highest",
    "input_lowest",
    "input_highest",
    "average_lowest",
    "average_highest",
    "min",
    "max",
    "lcrit",
    "crit",
    "emergency",
    "cap",
    "target",
];
const IIO: [Entry; 21] = [
    ("temp", "temperature", "°C", 1e3),
    ("humidityrelative", "humidity", "%", 1e3),
    ("pressure", "pressure", "kPa", 1.0),
    ("voltage", "voltage", "V", 1e3),
    ("altvoltage", "voltage", "V", 1e3),
    ("current", "current", "A", 1e3),
    ("power", "power", "W", 1e3),
    ("energy", "energy", "J", 1.0),
    ("illuminance", "light", "lx", 1.0),
    ("concentration", "concentration", "%", 1.0),
    ("massconcentration", "particles", "µg/m³", 1.0),
    ("resistance", "resistance", "Ω", 1.0),
    ("capacitance", "capacitance", "nF", 1.0),
    ("distance", "distance", "m", 1.0),
    ("velocity", "velocity", "m/s", 1.0),
    ("accel", "acceleration", "m/s²", 1.0),
    ("gravity", "gravity", "m/s²", 1.0),
    ("anglvel", "rotation", "rad/s", 1.0),
    ("angl", "angle", "rad", 1.0),
    ("incli", "inclination", "°", 1.0),
    ("magn", "magnetism", "G", 1.0),
];
const POWER_SUPPLY: [Entry; 8] = [
    ("temp", "temperature", "°C", 10.0),
    ("voltage", "voltage", "V", 1e6),
    ("current", "current", "A", 1e6),
    ("power", "power", "W", 1e6),
    ("charge", "charge", "Ah", 1e6),
    ("energy", "energy", "Wh", 1e6),
    ("capacity", "capacity", "%", 1.0),
    ("time", "time", "s", 1.0),
];
/// Files of a power supply that begin like a quantity, and are settings or words.
const NOT_QUANTITIES: [&str; 4] = ["charge_control", "charge_type", "charge_behaviour", "capacity_level"];
/// The family codes of 1-wire thermometers.
const ONE_WIRE_FAMILIES: [&str; 5] = ["10-", "22-", "28-", "3b-", "42-"];

/// How to turn a file's number into a value.
#[derive(Debug, Default)]
pub(super) struct Interface {
    pub measure: Option<Measure>,
    /// For a raw IIO channel, the files with what to add and then to multiply by.
    pub offset: Option<PathBuf>,
    pub scale: Option<PathBuf>,
    pub lacks_scale: bool,
    /// An hwmon channel's flag that it must not be trusted.
    pub fault: Option<PathBuf>,
    pub is_one_wire: bool,
}

impl Interface {
    /// A link is followed, since an owner may give a sensor a name of their own.
    pub(super) fn of(path: &Path) -> Self {
        let real = path.canonicalize().map(|real| Self::by_name(&real)).unwrap_or_default();
        if real.measure.is_some() { real } else { Self::by_name(path) }
    }

    fn by_name(path: &Path) -> Self {
        let name = file_name(path);
        let folder = path.parent().unwrap_or(path);
        let is_probe = ONE_WIRE_FAMILIES.iter().any(|family| file_name(folder).starts_with(family));
        let measure = if folder.parent().map(file_name) == Some("power_supply") {
            let is_quantity = !NOT_QUANTITIES.iter().any(|other| name.starts_with(other));
            let kind = name
                .trim_start_matches("constant_charge_")
                .trim_start_matches("input_")
                .trim_start_matches("charge_term_");
            look_up(&POWER_SUPPLY, first_word(kind)).filter(|_| is_quantity)
        } else if name == "w1_slave" || (name == "temperature" && is_probe) {
            return Self { measure: look_up(&HWMON, "temp"), is_one_wire: true, ..Self::default() };
        } else if let Some(channel) = name.strip_prefix("in_") {
            return Self::of_iio(path, channel);
        } else if let Some((channel, item)) = name.split_once('_') {
            return Self::of_hwmon(path, channel, item);
        } else {
            look_up(&HWMON, name).filter(|_| name == "temp")
        };
        Self { measure, ..Self::default() }
    }

    fn of_hwmon(path: &Path, channel: &str, item: &str) -> Self {
        let kind = channel.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_channel = item == "input" || (kind != channel && HWMON_ITEMS.contains(&item));
        let measure = look_up(&HWMON, kind).filter(|_| is_channel);
        Self {
            measure,
            fault: Some(path.with_file_name(format!("{channel}_fault"))).filter(|fault| fault.is_file()),
            is_one_wire: measure.is_some()
                && read_small(&path.with_file_name("name")).is_ok_and(|name| name == "w1_slave_temp"),
            ..Self::default()
        }
    }

    /// A channel is `TYPE[INDEX][-TYPE[INDEX]][_NAME]…`, and its file ends in `_input` or `_raw`.
    fn of_iio(path: &Path, file: &str) -> Self {
        let measure = look_up(&IIO, first_word(file));
        let Some(channel) = file.strip_suffix("_raw") else {
            return Self { measure: measure.filter(|_| file.ends_with("_input")), ..Self::default() };
        };
        // An attribute is one channel's, or shared by its type, by all inputs or by the device.
        let words: Vec<&str> = channel.split('_').collect();
        let shared_type: String = words[0].chars().filter(|c| !c.is_ascii_digit()).collect();
        let stems = |length: usize| {
            [words[0], &shared_type].map(|kind| [&["in", kind], &words[1..length], &[""]].concat().join("_"))
        };
        let stems: Vec<String> =
            (1..=words.len()).rev().flat_map(stems).chain(["in_".into(), String::new()]).collect();
        let sibling = |attribute| {
            stems
                .iter()
                .map(|stem| path.with_file_name(format!("{stem}{attribute}")))
                .find(|file| file.is_file())
        };
        let scale = sibling("scale");
        Self { measure, offset: sibling("offset"), lacks_scale: scale.is_none(), scale, ..Self::default() }
    }
}

/// Whether a path leads into sysfs, wherever that is mounted or copied.
pub(super) fn is_in_sys(path: &Path) -> bool {
    let is_top = |folder: &Path| {
        matches!(file_name(folder), "class" | "bus" | "devices")
            && folder.parent().map(file_name) == Some("sys")
    };
    let real = path.canonicalize().unwrap_or(path.into());
    real.starts_with("/sys") || real.ancestors().any(is_top)
}

fn look_up(entries: &[Entry], prefix: &str) -> Option<Measure> {
    entries.iter().find(|entry| entry.0 == prefix).map(|&(_, quantity, unit, per_unit)| Measure {
        quantity,
        unit,
        per_unit,
    })
}

fn first_word(name: &str) -> &str {
    name.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default()
}
