//! A wanted column, and how its cells become numbers.

use alpine_protocol::{Field, Scale};

use crate::{
    names::{Wanted, plain_form},
    number::{self, Numbers},
    unit::Unit,
};

const UNLISTED: &str = "has a category that is not listed, which counts as a listed one taken at random; list `*` to count such ones";
const MIXED_UNITS: &str =
    "has numbers in a larger or smaller unit than before, which are converted to the first";

/// A column to read.
#[derive(Debug, Clone)]
pub struct Column {
    pub(crate) wanted: Wanted,
    pub(crate) kind: Kind,
    /// The unit that its values are given in: the first that a name or a cell has shown.
    pub(crate) unit: Option<Unit>,
    /// The unit in the name that it now goes by.
    pub(crate) named_unit: Option<Unit>,
    /// The guess that reading its last cell took.
    pub(crate) doubt: Option<&'static str>,
}

#[derive(Debug, Clone)]
pub(crate) enum Kind {
    Number,
    /// A field's number, with its range. How large it is must not decide whether it is read.
    Reading(f64, f64),
    /// Read as its index.
    Category(Vec<String>),
    /// Read as 1 if it is among these, and else as 0.
    OneOf(Vec<String>),
    /// The row's time, or a part of it. It has no place in the row.
    Time,
}

impl Column {
    /// A column of numbers.
    pub fn number(name: impl AsRef<str>) -> Self {
        Self::new(name.as_ref(), Kind::Number)
    }

    /// A column that reads as 1 where it holds one of `texts`, and as 0 elsewhere.
    pub fn one_of(name: &str, texts: Vec<String>) -> Self {
        Self::new(name, Kind::OneOf(texts))
    }

    /// A column with the rows' times, for [`Table::read_timed`](crate::Table::read_timed). A date and a time
    /// of day can be two such columns.
    pub fn time(name: &str) -> Self {
        Self::new(name, Kind::Time)
    }

    /// The column that holds `field`.
    pub fn of(field: &Field) -> Self {
        let kind = match field.scale() {
            &Scale::Numeric { low, high } => Kind::Reading(low, high),
            Scale::Categorical(labels) => Kind::Category(labels.clone()),
        };
        Self::new(field.name(), kind)
    }

    /// The same, under another name or path in the input.
    #[must_use]
    pub fn named(self, name: &str) -> Self {
        Self { wanted: Wanted::new(name), ..self }
    }

    /// The same, for values that are later multiplied by `scale`. The range's ends are then others in the input.
    #[doc(hidden)]
    #[must_use]
    pub fn scaled(self, scale: f64) -> Self {
        let Kind::Reading(low, high) = self.kind else { return self };
        let (low, high) = (low / scale, high / scale);
        Self { kind: Kind::Reading(low.min(high), low.max(high)), ..self }
    }

    fn new(name: &str, kind: Kind) -> Self {
        Self { wanted: Wanted::new(name), kind, unit: None, named_unit: None, doubt: None }
    }

    pub(crate) fn name(&self) -> &str {
        &self.wanted.name
    }

    pub(crate) fn is_numeric(&self) -> bool {
        matches!(self.kind, Kind::Number | Kind::Reading(..))
    }

    pub(crate) fn is_time(&self) -> bool {
        matches!(self.kind, Kind::Time)
    }

    #[inline]
    pub(crate) fn parse(&mut self, cell: &str, numbers: &mut Numbers) -> Result<Option<f64>, &'static str> {
        match &self.kind {
            Kind::Number | Kind::Reading(..) => match self.number_in(cell, numbers) {
                Ok(number) => self.convert(number, self.named_unit),
                Err(why) => {
                    let (number, unit) = Unit::split(cell).ok_or(why)?;
                    let number = self.number_in(number, numbers)?;
                    self.convert(number, Some(unit))
                }
            },
            Kind::Category(labels) => {
                let find = |cell: &str| labels.iter().position(|label| label.eq_ignore_ascii_case(cell));
                let find_alike = |cell: &str| {
                    let plain = plain_form(cell.trim_end_matches('.'));
                    labels.iter().position(|label| plain_form(label) == plain)
                };
                let index = match find(cell) {
                    None if number::is_missing_category(cell) => return Ok(None),
                    listed => listed.or_else(|| find_alike(cell)).or_else(|| find("*")),
                };
                // A row that was left out would tell that its category is none of those listed.
                self.doubt = index.is_none().then_some(UNLISTED);
                Ok(Some(index.unwrap_or_else(|| rand::random_range(0..labels.len())) as f64))
            }
            Kind::OneOf(texts) => {
                let is_listed = number::is_among(cell, texts);
                Ok((is_listed || !number::is_missing(cell)).then_some(is_listed.into()))
            }
            Kind::Time => Ok(None),
        }
    }

    /// A number in `unit`, as one in the column's.
    #[inline]
    pub(crate) fn convert(
        &mut self,
        number: Option<f64>,
        unit: Option<Unit>,
    ) -> Result<Option<f64>, &'static str> {
        let Some(unit) = unit else { return Ok(number) };
        let size = unit.size_in(*self.unit.get_or_insert(unit)).ok_or("is in another unit than before")?;
        self.doubt = self.doubt.or((size != 1.0).then_some(MIXED_UNITS));
        Ok(number.map(|number| number * size))
    }

    #[inline]
    fn number_in(&mut self, text: &str, numbers: &mut Numbers) -> Result<Option<f64>, &'static str> {
        match self.kind {
            Kind::Reading(low, high) => numbers.parse_reading(text, low..=high, &mut self.doubt),
            _ => numbers.parse(text),
        }
    }
}
