//! Rows as Rust types. A cell that does not hold what its type needs is an error, never a default.

use alpine_protocol::{Mark, Name};
use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;

use crate::internal::{lineage::Ranges, records::TerminalId};

/// A parameter or a cell.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Value {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::internal::store::rows::Value::from($value)),*] };
}
pub(super) use values;

/// Gives a row's next cell.
pub(super) type Cells<'a> = dyn FnMut() -> Result<Value> + 'a;

/// What is read from one cell of a row, or from several that follow one another.
pub(super) trait FromRow: Sized {
    fn read(cells: &mut Cells<'_>) -> Result<Self>;
}

/// A cell that holds a document.
pub(super) struct Json<T>(pub T);

/// Names the columns that hold a struct's fields, for queries, and reads the struct from them.
macro_rules! columns {
    ($list:ident for $type:ident { $first:ident $(, $field:ident)* $(,)? }) => {
        const $list: &str = concat!(stringify!($first) $(, ", ", stringify!($field))*);

        impl $crate::internal::store::rows::FromRow for $type {
            fn read(cells: &mut $crate::internal::store::rows::Cells<'_>) -> anyhow::Result<Self> {
                use $crate::internal::store::rows::FromRow;
                Ok(Self { $first: FromRow::read(cells)?, $($field: FromRow::read(cells)?),* })
            }
        }
    };
}
pub(super) use columns;

macro_rules! parameters {
    ($($type:ty: $value:pat => $made:expr;)+) => {$(
        impl From<$type> for Value {
            fn from($value: $type) -> Self {
                $made
            }
        }
    )+};
}

parameters! {
    i64: integer => Self::Integer(integer);
    u64: integer => Self::Integer(integer.try_into().unwrap_or(i64::MAX));
    u32: integer => Self::Integer(integer.into());
    u8: integer => Self::Integer(integer.into());
    Option<u32>: integer => integer.map_or(Self::Null, Into::into);
    TerminalId: TerminalId(id) => id.into();
    Mark: Mark(mark) => Self::Integer(mark.into());
    &str: text => Self::Text(text.into());
    String: text => Self::Text(text);
    &Name: name => name.as_str().into();
    &[u8]: bytes => Self::Bytes(bytes.into());
    Vec<u8>: bytes => Self::Bytes(bytes);
}

macro_rules! cells {
    ($($type:ty: $($cell:pat => $value:expr),+;)+) => {$(
        impl FromRow for $type {
            fn read(cells: &mut Cells<'_>) -> Result<Self> {
                match cells()? {
                    $($cell => Ok($value),)+
                    other => bail!("it holds {}", other.kind()),
                }
            }
        }
    )+};
}

cells! {
    i64: Value::Integer(integer) => integer;
    u64: Value::Integer(integer) => integer.try_into()?;
    u32: Value::Integer(integer) => integer.try_into()?;
    u8: Value::Integer(integer) => integer.try_into()?;
    Option<u32>: Value::Integer(integer) => Some(integer.try_into()?), Value::Null => None;
    TerminalId: Value::Integer(id) => Self(id.try_into()?);
    Mark: Value::Integer(mark) => Self(mark.try_into()?);
    String: Value::Text(text) => text;
    Name: Value::Text(text) => text.parse()?;
    Vec<u8>: Value::Bytes(bytes) => bytes;
    Ranges: Value::Bytes(bytes) => Self::decode(&bytes);
}

impl<T: DeserializeOwned> FromRow for Json<T> {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        serde_json::from_str(&String::read(cells)?).map(Self).context("a stored document is damaged")
    }
}

macro_rules! tuples {
    ($(($($part:ident),*))+) => {$(
        impl<$($part: FromRow),*> FromRow for ($($part,)*) {
            fn read(_cells: &mut Cells<'_>) -> Result<Self> {
                Ok(($($part::read(_cells)?,)*))
            }
        }
    )+};
}
tuples!(()(A, B)(A, B, C)(A, B, C, D));

impl Value {
    fn kind(&self) -> &'static str {
        match self {
            Self::Null => "nothing",
            Self::Integer(_) => "an integer",
            Self::Text(_) => "text",
            Self::Bytes(_) => "bytes",
        }
    }
}
