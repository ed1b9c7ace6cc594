//! The quantities that terminals report.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{Error, Result, grid::Grid, require};

/// The most fields in one report.
pub const MAX_FIELDS: usize = 32;

/// A reported quantity, written `NAME:LOW:HIGH`, or `NAME:A|B|C` for categories. A place is written
/// `NAME:h3:LAT,LON:RESOLUTION:RINGS`, and has the cells of that grid as its categories.
#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    name: String,
    scale: Scale,
    grid: Option<Arc<Grid>>,
}

/// The values that a field can take.
#[derive(Debug, Clone, PartialEq)]
pub enum Scale {
    /// A number in a range.
    Numeric {
        /// The low end.
        low: f64,
        /// The high end, above `low`.
        high: f64,
    },
    /// One of 2 to 256 labels.
    Categorical(Vec<String>),
}

/// The inputs that a mechanism's table must cover.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Domain {
    /// How many inputs there are.
    pub levels: usize,
    /// Whether their order means nothing.
    pub categorical: bool,
}

impl Domain {
    /// The domain of every numeric field.
    pub const NUMERIC: Self = Self { levels: 64, categorical: false };
}

impl Field {
    /// Checks the name and the scale.
    pub fn new(name: &str, scale: Scale) -> Result<Self> {
        let is_label = |text: &str| {
            (1..=64).contains(&text.len())
                && text.trim() == text
                && !text.contains(|c: char| c.is_control() || c == ':' || c == '|')
        };
        require!(
            is_label(name),
            "a field's name must be 1 to 64 bytes, without `:`, `|` or control characters"
        );
        match &scale {
            &Scale::Numeric { low, high } => {
                require!(
                    low < high && low.abs() <= 1e15 && high.abs() <= 1e15,
                    "field `{name}`: the range {low} to {high} must rise, and lie within ±1e15"
                );
            }
            Scale::Categorical(labels) => {
                let distinct = |(i, label): (usize, &String)| {
                    !labels[..i].iter().any(|other| other.eq_ignore_ascii_case(label))
                };
                require!(
                    (2..=256).contains(&labels.len())
                        && labels.iter().all(|l| is_label(l))
                        && labels.iter().enumerate().all(distinct),
                    "field `{name}`: give 2 to 256 distinct categories of 1 to 64 bytes"
                );
            }
        }
        Ok(Self { name: name.into(), scale, grid: None })
    }

    /// Refuses a list that is empty, too long, or names a field twice.
    pub fn check_list<'a>(fields: impl IntoIterator<Item = &'a Self>) -> Result<()> {
        let mut names: Vec<String> = Vec::new();
        for field in fields {
            let name = field.name.to_lowercase();
            require!(!names.contains(&name), "field `{}` is given twice", field.name);
            require!(names.len() < MAX_FIELDS, "a report holds at most {MAX_FIELDS} fields");
            names.push(name);
        }
        require!(!names.is_empty(), "no field is given");
        Ok(())
    }

    /// The field's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The values that it can take.
    pub fn scale(&self) -> &Scale {
        &self.scale
    }

    /// Its grid, if it is a place.
    #[doc(hidden)]
    pub fn grid(&self) -> Option<&Grid> {
        self.grid.as_deref()
    }

    /// The inputs of its tables.
    pub fn domain(&self) -> Domain {
        match &self.scale {
            Scale::Numeric { .. } => Domain::NUMERIC,
            Scale::Categorical(labels) => Domain { levels: labels.len(), categorical: true },
        }
    }

    /// The ends of the range; for categories, the first and the last index.
    pub fn range(&self) -> (f64, f64) {
        match &self.scale {
            &Scale::Numeric { low, high } => (low, high),
            Scale::Categorical(labels) => (0.0, (labels.len() - 1) as f64),
        }
    }

    /// Where `value` lies in the range, clamped to [0, 1].
    pub fn to_unit(&self, value: f64) -> f64 {
        let (low, high) = self.range();
        ((value - low) / (high - low)).clamp(0.0, 1.0)
    }

    /// The value at position `unit` of the range, which may lie outside it.
    pub fn from_unit(&self, unit: f64) -> f64 {
        let (low, high) = self.range();
        low + unit * (high - low)
    }

    /// The category nearest to position `unit`, for a categorical field.
    pub fn label(&self, unit: f64) -> Option<&str> {
        let Scale::Categorical(labels) = &self.scale else { return None };
        Some(&labels[self.from_unit(unit.clamp(0.0, 1.0)).round() as usize])
    }
}

impl FromStr for Field {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let usage = || Error::Invalid(format!("{text:?} is not NAME:LOW:HIGH, or NAME:A|B|C for categories"));
        let number = |part: &str| part.parse().map_err(|_| usage());
        match text.split(':').map(str::trim).collect::<Vec<_>>()[..] {
            [name, ref parts @ ..] if parts.first() == Some(&"h3") => {
                let grid: Grid = parts.join(":").parse()?;
                let categories = Self::new(name, Scale::Categorical(grid.labels()))?;
                Ok(Self { grid: Some(grid.into()), ..categories })
            }
            [name, low, high] => Self::new(name, Scale::Numeric { low: number(low)?, high: number(high)? }),
            [name, labels] if labels.contains('|') => Self::new(
                name,
                Scale::Categorical(labels.split('|').map(|label| label.trim().into()).collect()),
            ),
            _ => Err(usage()),
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.scale, &self.grid) {
            (_, Some(grid)) => write!(f, "{}:{grid}", self.name),
            (Scale::Numeric { low, high }, _) => write!(f, "{}:{low}:{high}", self.name),
            (Scale::Categorical(labels), _) => write!(f, "{}:{}", self.name, labels.join("|")),
        }
    }
}

crate::serde_as_text!(Field);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_what_it_prints() {
        for text in ["Link Quality:-1.5:70", "door:open|shut", "place:h3:47.37,8.54:7:8"] {
            assert_eq!(text.parse::<Field>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn refuses_empty_and_infinite_ranges() {
        for text in ["t", "t:1:1", "t:5:0", "t:0:inf", "t:NaN:1", ":0:1", "t:a|A", "t:a"] {
            assert!(text.parse::<Field>().is_err(), "{text}");
        }
    }
}
