//! One connection to SQLite or PostgreSQL. The store writes SQL that both accept, with `$1` for
//! parameters; users' text is only ever a parameter.

use std::{collections::BTreeMap, error::Error, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use rusqlite::types::{Assign, ValueRef};
use serde::de::DeserializeOwned;
use tokio_postgres::types::{IsNull, ToSql, Type, private::BytesMut, to_sql_checked};

use super::postgres::Postgres;

/// A parameter or a cell.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// A list of parameters.
macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::store::sql::Value::from($value)),*] };
}
pub(crate) use values;

macro_rules! convert {
    ($($type:ty => $variant:ident),+) => {
        $(impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        })+
    };
}
convert!(i64 => Integer, u32 => Integer, u8 => Integer, &str => Text, String => Text, &[u8] => Bytes, Vec<u8> => Bytes);

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        Self::Integer(value.try_into().unwrap_or(i64::MAX))
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// A row of a result.
pub struct Row(Vec<Value>);

impl Row {
    pub fn integer<T: TryFrom<i64>>(&self, column: usize) -> Result<T> {
        let integer =
            if let Value::Integer(integer) = self.0[column] { T::try_from(integer).ok() } else { None };
        integer
            .with_context(|| format!("column {column} of a stored row is not the integer that it should be"))
    }

    pub fn optional_integer<T: TryFrom<i64>>(&self, column: usize) -> Result<Option<T>> {
        (self.0[column] != Value::Null).then(|| self.integer(column)).transpose()
    }

    pub fn text(&self, column: usize) -> Result<&str> {
        if let Value::Text(text) = &self.0[column] {
            Ok(text)
        } else {
            bail!("column {column} of a stored row is not text")
        }
    }

    pub fn bytes(&self, column: usize) -> Result<&[u8]> {
        if let Value::Bytes(bytes) = &self.0[column] {
            Ok(bytes)
        } else {
            bail!("column {column} of a stored row is not bytes")
        }
    }

    pub fn json<T: DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_str(self.text(column)?).context("a stored document is damaged")
    }
}

pub enum Connection {
    Sqlite(rusqlite::Connection),
    Postgres(Box<Postgres>),
}

impl Connection {
    pub fn sqlite(path: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(128);
        // FULL: a receipt says that a report survives a power cut.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864",
        )?;
        Ok(Self::Sqlite(connection))
    }

    pub fn postgres(url: &str) -> Result<Self> {
        Ok(Self::Postgres(Postgres::connect(url)?.into()))
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(..))
    }

    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Postgres(session) if session.is_closed())
    }

    /// Runs statements that have no parameters and no result.
    pub fn script(&mut self, sql: &str) -> Result<()> {
        match self {
            Self::Sqlite(connection) => Ok(connection.execute_batch(sql)?),
            Self::Postgres(session) => session.script(sql),
        }
    }

    pub fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()> {
        self.query(sql, parameters, |_| Ok(())).map(drop)
    }

    pub fn query<T>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        mut read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        match self {
            Self::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(&sql.replace('$', "?"))?;
                let columns = statement.column_count();
                let rows = statement.query_and_then(rusqlite::params_from_iter(parameters), |row| {
                    read(Row((0..columns)
                        .map(|column| Ok(from_sqlite(row.get_ref(column)?)))
                        .collect::<Result<_>>()?))
                })?;
                rows.collect()
            }
            Self::Postgres(session) => {
                let parameters: Vec<_> =
                    parameters.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
                session.query(sql, &parameters)?.iter().map(|row| read(from_postgres(row)?)).collect()
            }
        }
    }

    pub fn first<T>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.query(sql, parameters, read)?.into_iter().next())
    }

    /// Runs `sql` over many rows at once, which stand in it as `VALUES {}` or `IN ({})`.
    pub fn many<const N: usize, T>(
        &mut self,
        sql: &str,
        mut rows: &[[Value; N]],
        mut read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        if let Self::Postgres(session) = self
            && !rows.is_empty()
        {
            // An array for each column: one statement, and one exchange with the server, for any number of rows.
            let columns: [Vec<&Value>; N] =
                std::array::from_fn(|column| rows.iter().map(|row| &row[column]).collect());
            let arrays: Vec<_> =
                columns.iter().zip(1..).map(|(column, n)| format!("${n}::{}[]", type_of(column))).collect();
            let arrays = arrays.join(", ");
            let sql = sql
                .replace("VALUES {}", &format!("SELECT * FROM unnest({arrays})"))
                .replace("IN ({})", &format!("= ANY({arrays})"));
            let parameters = columns.each_ref().map(|column| column as &(dyn ToSql + Sync));
            return session.query(&sql, &parameters)?.iter().map(|row| read(from_postgres(row)?)).collect();
        }
        let mut results = Vec::new();
        while !rows.is_empty() {
            // A few fixed sizes keep the prepared statements few.
            let size = [256, 64, 16, 4, 1].into_iter().find(|&size| size <= rows.len()).unwrap_or(1);
            let tuple = |row: usize| {
                format!("({})", (1..=N).map(|i| format!("${}", row * N + i)).collect::<Vec<_>>().join(","))
            };
            let sql = sql.replace("{}", &(0..size).map(tuple).collect::<Vec<_>>().join(","));
            results.extend(self.query(&sql, rows[..size].as_flattened(), &mut read)?);
            rows = &rows[size..];
        }
        Ok(results)
    }

    /// Reads the rows of these terminals, by their first column, and locks them in `tables`. The order is
    /// that of their keys, so that replicas queue instead of deadlocking.
    pub fn lock_rows<T>(
        &mut self,
        sql: &str,
        tables: &str,
        terminals: impl Iterator<Item = i64>,
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<BTreeMap<i64, T>> {
        let mut terminals: Vec<i64> = terminals.collect();
        terminals.sort_unstable();
        terminals.dedup();
        let keys: Vec<_> = terminals.into_iter().map(|id| values![id]).collect();
        let sql =
            if self.is_postgres() { &format!("{sql} ORDER BY terminal FOR UPDATE OF {tables}") } else { sql };
        Ok(self.many(sql, &keys, |row| Ok((row.integer(0)?, read(&row)?)))?.into_iter().collect())
    }

    /// Commits what `work` does, or if it fails, none of it.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.script(if self.is_postgres() { "BEGIN" } else { "BEGIN IMMEDIATE" })?;
        let outcome = work(self).and_then(|value| self.script("COMMIT").map(|()| value));
        outcome.inspect_err(|_| drop(self.script("ROLLBACK")))
    }
}

/// The pattern for `LOWER(…) LIKE LOWER(…) ESCAPE '!'` that finds `text` anywhere. The database lowers both
/// sides, since SQLite knows the cases of ASCII alone.
pub fn containing(text: &str) -> String {
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}

fn from_sqlite(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned().into(),
        ValueRef::Blob(bytes) => bytes.into(),
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
    }
}

fn from_postgres(row: &tokio_postgres::Row) -> Result<Row> {
    let cell = |column: usize| {
        let value = match *row.columns()[column].type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(column)?.map(Value::Integer),
            Type::BOOL => row.try_get::<_, Option<bool>>(column)?.map(|flag| Value::Integer(flag.into())),
            Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(column)?.map(Value::Bytes),
            _ => row.try_get::<_, Option<String>>(column)?.map(Value::Text),
        };
        Ok(value.unwrap_or(Value::Null))
    };
    (0..row.len()).map(cell).collect::<Result<_>>().map(Row)
}

/// PostgreSQL's type for a column of parameters. Only integers are ever all null.
fn type_of(column: &[&Value]) -> &'static str {
    match column.iter().find(|value| ***value != Value::Null) {
        Some(Value::Text(_)) => "TEXT",
        Some(Value::Bytes(_)) => "BYTEA",
        _ => "BIGINT",
    }
}

impl rusqlite::ToSql for Value {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => parameter.assign_null(),
            Self::Integer(integer) => parameter.assign_int(*integer),
            Self::Text(text) => rusqlite::ToSql::to_sql(text, parameter),
            Self::Bytes(bytes) => rusqlite::ToSql::to_sql(bytes, parameter),
        }
    }
}

impl ToSql for Value {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(integer) => integer.to_sql_checked(kind, out),
            // PostgreSQL's text cannot hold NUL.
            Self::Text(text) => text.replace('\0', "\u{fffd}").to_sql_checked(kind, out),
            Self::Bytes(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
