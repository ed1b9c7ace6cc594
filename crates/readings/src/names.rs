//! The names of columns, however people spell them.

use unicode_normalization::UnicodeNormalization;

use crate::unit::Unit;

/// The signal that a trace's column stands for, so that a detector trained on a trace finds the
/// same quantities among the live probes.
pub fn channel_signal(column: &str) -> String {
    let slug = slug(column);
    let name = match slug.strip_prefix("channel-").unwrap_or(&slug) {
        "link-quality" | "linkquality" => "quality",
        "ping" | "ping-delay" | "ping-latency" | "latency" | "delay" => "rtt",
        other => other,
    };
    format!("channel.{name}")
}

/// A column's name in lower case, with `-` between its words.
pub fn slug(column: &str) -> String {
    let lower = column.to_lowercase();
    lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
}

/// Whether two names differ only in letter case, spaces and punctuation.
pub fn is_same_name(a: &str, b: &str) -> bool {
    a == b || Some(key(a)).filter(|key| !key.is_empty()) == Some(key(b))
}

/// Whether a table's reader could take `column` for the one that is `wanted`.
pub fn could_name(column: &str, wanted: &str) -> bool {
    Wanted::new(wanted).likeness(column).is_some()
}

/// A name to look for.
#[derive(Debug, Clone)]
pub(crate) struct Wanted {
    pub name: String,
    key: String,
}

/// How closely a name matches, closest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    Exact,
    Loose,
    WithoutUnit,
}

impl Wanted {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.trim().into(), key: key(name) }
    }

    pub(crate) fn likeness(&self, name: &str) -> Option<Likeness> {
        let is_alike = |name: &str| !self.key.is_empty() && key(name) == self.key;
        if name == self.name {
            Some(Likeness::Exact)
        } else if is_alike(name) {
            Some(Likeness::Loose)
        } else {
            let plain = without_brackets(name);
            (is_alike(&plain) || without_unit(&plain).any(is_alike)).then_some(Likeness::WithoutUnit)
        }
    }

    /// How it matches a meter's code. An OBIS code is also found without its medium and channel, as `1.8.0`.
    pub(crate) fn likeness_of_code(&self, code: &str) -> Option<Likeness> {
        let name = self.name.trim_end_matches("*255");
        let is_short_form = code.split_once(':').is_some_and(|(_, short)| short == name);
        code.eq_ignore_ascii_case(name)
            .then_some(Likeness::Exact)
            .or(is_short_form.then_some(Likeness::Loose))
    }

    /// The closest match of any ending of a path such as `ENERGY.Power` or `home/hall/temperature`.
    pub(crate) fn likeness_of_ending(&self, path: &str) -> Option<Likeness> {
        let starts = path.match_indices(['.', '/']).map(|(at, _)| at + 1).chain([0]);
        starts.filter_map(|start| self.likeness(&path[start..])).min()
    }
}

/// The unit that a column's name gives, as in `Temp (°C)` or `power_kW`.
pub(crate) fn unit_of(name: &str) -> Option<Unit> {
    let bracketed = name.split(['(', '[']).skip(1).filter_map(|rest| rest.split([')', ']']).next());
    let plain = without_brackets(name);
    let last_word = without_unit(&plain)
        .last()
        .map(|base| plain[base.len()..].trim_start_matches(is_separator).trim_start_matches("in "));
    bracketed.chain(last_word).find_map(|text| Unit::parse(text.trim()))
}

/// Text in lower case, with one way to write each accent and no wide letters or digits.
pub(crate) fn plain_form(text: &str) -> String {
    if text.is_ascii() {
        text.to_ascii_lowercase()
    } else {
        text.nfkc().flat_map(char::to_lowercase).collect()
    }
}

/// A name's letters and digits. A number's `.0` is no part of it, so that `PM1.0` is never `pm10`.
fn key(name: &str) -> String {
    let mut key = String::new();
    for word in plain_form(name).split(|c: char| !c.is_alphanumeric()) {
        let is_fraction = word.starts_with('0') && !word[1..].starts_with(|c: char| c.is_ascii_digit());
        let skipped = usize::from(is_fraction && key.ends_with(|c: char| c.is_ascii_digit()));
        key.push_str(&word[skipped..]);
    }
    key
}

fn without_brackets(name: &str) -> String {
    let mut depth = 0_usize;
    let is_outside = |c: &char| {
        let before = depth;
        depth = (depth + usize::from(matches!(c, '(' | '['))).saturating_sub(matches!(c, ')' | ']').into());
        before == 0 && depth == 0
    };
    name.chars().filter(is_outside).collect::<String>().trim_end().into()
}

/// A name without each ending that is a unit. Any single letter counts as one, so that `temp_a`
/// is never taken for amperes while `temp_b` is passed over.
fn without_unit(name: &str) -> impl Iterator<Item = &str> {
    name.rmatch_indices(is_separator).take(3).map(|(at, _)| at).filter_map(|at| {
        let last = name[at + 1..].trim_start_matches(is_separator);
        let is_letter = last.len() == 1 && last.starts_with(|c: char| c.is_ascii_alphabetic());
        (is_letter || Unit::parse(last).is_some())
            .then(|| name[..at].trim_end_matches(is_separator).trim_end_matches(" in"))
    })
}

fn is_separator(c: char) -> bool {
    matches!(c, ' ' | '_' | ',' | '/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_whatever_its_spelling_and_unit() {
        for (column, wanted) in [
            ("Link_Quality", "linkquality"),
            ("PM10.0", "pm10"),
            ("pm1_0", "pm1"),
            ("PM2.5 (µg/m³)", "pm25"),
            ("Temp, °C (LGR S/N: 1, SEN S/N: 1)", "temp"),
            ("temperature_C", "temperature"),
            ("Power in kW", "power"),
            ("wind m/s", "wind"),
            ("T/°C", "t"),
            ("RH [%]", "rh"),
        ] {
            assert!(could_name(column, wanted), "{column}");
        }
        for (column, wanted) in
            [("PM1.0", "pm10"), ("pm1_0", "pm10"), ("temp_max", "temp"), ("temp_2", "temp"), ("%", "°")]
        {
            assert!(!could_name(column, wanted), "{column}");
        }
    }
}
