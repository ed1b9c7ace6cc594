//! Units of measure, as they follow a column's name or a number.

use std::fmt;

/// Units that take a prefix such as `k`.
const METRIC: [&str; 18] =
    ["W", "Wh", "VA", "VAh", "var", "varh", "V", "A", "Ah", "J", "Pa", "bar", "Hz", "g", "l", "m", "s", "Ω"];
/// The rest, each with its other spellings.
const PLAIN: [&[&str]; 22] = [
    &["°C", "C", "degC", "deg C", "deg_C", "° C", "ºC", "℃", "celsius"],
    &["°F", "F", "degF", "deg F", "deg_F", "° F", "ºF", "℉", "fahrenheit"],
    &["K", "kelvin"],
    &["%", "%RH", "% RH", "pct", "percent"],
    &["°", "deg"],
    &["ppm"],
    &["ppb"],
    &["lx", "lux"],
    &["dB"],
    &["dBA"],
    &["dBm"],
    &["µg/m³", "μg/m³", "ug/m3", "µg/m3", "μg/m3", "ugm3"],
    &["mg/m³", "mg/m3"],
    &["m³", "m3"],
    &["m/s"],
    &["km/h", "kmh"],
    &["mph"],
    &["W/m²", "W/m2"],
    &["rpm"],
    &["bpm"],
    &["mmHg"],
    &["inHg"],
];
const PREFIXES: [(&str, f64); 10] = [
    ("", 1.0),
    ("k", 1e3),
    ("K", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("h", 1e2),
    ("c", 1e-2),
    ("m", 1e-3),
    ("µ", 1e-6),
    ("u", 1e-6),
];

/// A unit, such as the kilowatt.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Unit {
    prefix: (&'static str, f64),
    base: &'static str,
}

impl Unit {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let plain = PLAIN
            .iter()
            .find(|spellings| spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(text)));
        let metric = |&prefix: &(&'static str, f64)| {
            let rest = text.strip_prefix(prefix.0)?;
            let rest = if rest.eq_ignore_ascii_case("watts") || rest.eq_ignore_ascii_case("watt") {
                "W"
            } else {
                rest
            };
            METRIC.into_iter().find(|base| base.eq_ignore_ascii_case(rest)).map(|base| Self { prefix, base })
        };
        plain
            .map(|spellings| Self { prefix: PREFIXES[0], base: spellings[0] })
            .or_else(|| PREFIXES.iter().find_map(metric))
    }

    /// A cell such as `21.5 °C`, as its number and its unit.
    pub(crate) fn split(cell: &str) -> Option<(&str, Self)> {
        const LONGEST: usize = 12;
        let ends = cell.char_indices().skip(1).filter(|&(at, _)| cell.len() - at <= LONGEST);
        ends.map(|(at, _)| cell.split_at(at)).find_map(|(number, unit)| {
            let unit =
                number.ends_with(|c: char| c.is_ascii_digit()).then(|| Self::parse(unit.trim_start()))??;
            Some((number, unit))
        })
    }

    /// How many of `other` make one of this; `None` if they measure different things.
    pub(crate) fn size_in(self, other: Self) -> Option<f64> {
        (self.base == other.base).then_some(self.prefix.1 / other.prefix.1)
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.prefix.0, self.base)
    }
}
