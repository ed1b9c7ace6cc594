//! A wanted column, and how its cells become numbers.

use alpine_protocol::{Field, Scale};

use crate::number::{self, Numbers};

/// A column to read.
#[derive(Debug, Clone)]
pub struct Column {
    pub(crate) name: String,
    pub(crate) kind: Kind,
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
        Self { name: name.as_ref().trim().into(), kind: Kind::Number }
    }

    /// A column that reads as 1 where it holds one of `texts`, and as 0 elsewhere.
    pub fn one_of(name: &str, texts: Vec<String>) -> Self {
        Self { name: name.trim().into(), kind: Kind::OneOf(texts) }
    }

    /// A column with the rows' times, for [`Table::read_timed`](crate::Table::read_timed). A date and a time
    /// of day can be two such columns.
    pub fn time(name: &str) -> Self {
        Self { name: name.trim().into(), kind: Kind::Time }
    }

    /// The column that holds `field`.
    pub fn of(field: &Field) -> Self {
        let kind = match field.scale() {
            &Scale::Numeric { low, high } => Kind::Reading(low, high),
            Scale::Categorical(labels) => Kind::Category(labels.clone()),
        };
        Self { name: field.name().into(), kind }
    }

    pub(crate) fn is_numeric(&self) -> bool {
        matches!(self.kind, Kind::Number | Kind::Reading(..))
    }

    /// Reads a cell. Where that takes a guess, it says which in `doubt`.
    pub(crate) fn parse(
        &self,
        cell: &str,
        numbers: &mut Numbers,
        doubt: &mut Option<&'static str>,
    ) -> Result<Option<f64>, String> {
        let find =
            |texts: &[String], cell: &str| texts.iter().position(|text| text.eq_ignore_ascii_case(cell));
        let parsed = match &self.kind {
        Kind::Number => numbers.parse(cell),
        &Kind::Reading(low, high) => numbers.parse_reading(cell, low..=high, doubt),
        Kind::Time => Ok(None),
        Kind::Category(labels) => Ok(match find(labels, cell) {
            None if number::is_missing_category(cell) => None,
            // A row that was left out would tell that its category is none of those listed.
            listed => listed.or_else(|| find(labels, "*")).or_else(|| {
                *doubt = Some("has a category that is not listed, which counts as a listed one taken at random; list `*` to count such ones");
                Some(rand::random_range(0..labels.len()))
            }),
        }
        .map(|index| index as f64)),
        Kind::OneOf(texts) if find(texts, cell).is_none() && number::is_missing(cell) => Ok(None),
        Kind::OneOf(texts) => Ok(Some(find(texts, cell).is_some().into())),
    };
        parsed.map_err(|why| format!("`{}` {why}", self.name))
    }
}
