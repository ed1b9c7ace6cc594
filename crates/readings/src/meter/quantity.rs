//! What a meter's codes measure, for an owner who need not know them.

use crate::{Record, unit::Unit};

/// Each quantity's name, the units to give it in, whether it is a running total, and the ways to make it of codes.
type Known = (&'static str, &'static [&'static str], bool, &'static [&'static [&'static str]]);

const KNOWN: [Known; 5] = [
    (
        "power",
        &["W", "VA"],
        false,
        &[&["1-0:16.7.0"], &["1-0:1.7.0"], &["1-0:15.7.0"], &["SINSTS"], &["PAPP"]],
    ),
    (
        "energy",
        &["kWh"],
        true,
        &[
            &["1-0:1.8.0"],
            &["1-0:1.8.1", "1-0:1.8.2", "1-0:1.8.3", "1-0:1.8.4"],
            &["1-0:1.8.1", "1-0:1.8.2"],
            &["1-0:1.8.1"],
            &["EAST"],
            &["BASE"],
            &["HCHC", "HCHP"],
            &["EJPHN", "EJPHPM"],
            &["BBRHCJB", "BBRHPJB", "BBRHCJW", "BBRHPJW", "BBRHCJR", "BBRHPJR"],
        ],
    ),
    ("power_out", &["W", "VA"], false, &[&["1-0:2.7.0"], &["SINSTI"]]),
    ("energy_out", &["kWh"], true, &[&["1-0:2.8.0"], &["1-0:2.8.1", "1-0:2.8.2"], &["1-0:2.8.1"], &["EAIT"]]),
    (
        "gas",
        &["m³"],
        true,
        &[
            &["0-1:24.2.3"],
            &["0-2:24.2.3"],
            &["0-1:24.2.1"],
            &["0-2:24.2.1"],
            &["0-3:24.2.1"],
            &["0-4:24.2.1"],
            &["0-1:24.3.0"],
            &["0-2:24.3.0"],
        ],
    ),
];
/// The M-Bus device type of a gas meter, from EN 13757-3.
const GAS_METER: u8 = 3;

/// Something that a meter measures.
#[derive(Debug, Clone, PartialEq)]
pub struct Quantity {
    /// A name for its field.
    pub name: &'static str,
    /// The codes whose values add up to it.
    pub codes: &'static [&'static str],
    /// What their sum is multiplied by, to be in `unit`.
    pub scale: f64,
    /// Its unit.
    pub unit: &'static str,
    /// Whether it is a running total.
    pub is_register: bool,
    /// Its value in the frame.
    pub value: f64,
}

impl Quantity {
    pub(crate) fn all_in(frame: &Record) -> Vec<Self> {
        let find = |&(name, units, is_register, ways): &Known| {
            ways.iter().filter(|codes| name != "gas" || is_of_gas(frame, codes[0])).find_map(|&codes| {
                let parts: Vec<_> =
                    codes.iter().map(|code| Unit::split(frame.get(code)?)).collect::<Option<_>>()?;
                let (unit, scale) =
                    units.iter().find_map(|&unit| Some((unit, parts[0].1.size_in(Unit::parse(unit)?)?)))?;
                let sum: f64 =
                    parts.iter().map(|(number, _)| number.parse::<f64>().ok()).sum::<Option<_>>()?;
                Some(Self { name, codes, scale, unit, is_register, value: sum * scale })
            })
        };
        KNOWN.iter().filter(|_| frame.shape.is_coded).filter_map(find).collect()
    }
}

/// Whether nothing says that the device on a code's channel is another than a gas meter.
fn is_of_gas(frame: &Record, code: &str) -> bool {
    let channel = code.split(':').next().unwrap_or_default();
    frame.get(&format!("{channel}:24.1.0")).is_none_or(|device| device.parse() == Ok(GAS_METER))
}
