//! One connection to SQLite or PostgreSQL. The store writes SQL that both accept, with `$1` for
//! parameters; users' text is only ever a parameter.

use std::{collections::BTreeMap, error::Error, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use rusqlite::types::{Assign, ValueRef};
use tokio_postgres::types::{IsNull, ToSql, Type, private::BytesMut, to_sql_checked};

use super::{
    postgres::Postgres,
    rows::{FromRow, Value, values},
};
use crate::internal::records::TerminalId;

/// A connection to the store. Its public methods, in the files beside this one, each read or write typed rows.
pub struct Session {
    pub(super) backend: Backend,
    /// In a transaction, what is to be done if it commits.
    deferred: Option<Vec<Box<dyn FnOnce() + Send>>>,
}

pub(super) enum Backend {
    Sqlite(rusqlite::Connection),
    Postgres(Box<Postgres>),
}

impl Session {
    pub(super) fn sqlite(path: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(128);
        // FULL: a receipt says that a report survives a power cut. What is deleted is overwritten, for the sake of shares.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
             PRAGMA journal_size_limit = 67108864",
        )?;
        Ok(Self { backend: Backend::Sqlite(connection), deferred: None })
    }

    pub(super) fn postgres(url: &str) -> Result<Self> {
        Ok(Self { backend: Backend::Postgres(Postgres::connect(url)?.into()), deferred: None })
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(&self.backend, Backend::Postgres(..))
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(&self.backend, Backend::Postgres(session) if session.is_closed())
    }

    /// Runs statements that have no parameters and no result.
    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        match &mut self.backend {
            Backend::Sqlite(connection) => Ok(connection.execute_batch(sql)?),
            Backend::Postgres(session) => session.script(sql),
        }
    }

    /// Runs one of the `.sql` files, in the words of this database.
    pub(super) fn create_tables(&mut self, sql: &str) -> Result<()> {
        let (key, no_rowid) = if self.is_postgres() {
            ("BIGSERIAL PRIMARY KEY", "")
        } else {
            ("INTEGER PRIMARY KEY", "WITHOUT ROWID")
        };
        self.script(&sql.replace("SERIAL_KEY", key).replace("NO_ROWID", no_rowid))
    }

    /// Runs a statement that only PostgreSQL needs, such as a lock.
    pub(super) fn on_postgres(&mut self, sql: &str) -> Result<()> {
        if self.is_postgres() { self.script(sql) } else { Ok(()) }
    }

    pub(super) fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()> {
        self.query::<()>(sql, parameters).map(drop)
    }

    pub(super) fn query<T: FromRow>(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<T>> {
        self.query_map(sql, parameters, |row| row)
    }

    pub(super) fn first<T: FromRow>(&mut self, sql: &str, parameters: &[Value]) -> Result<Option<T>> {
        Ok(self.query(sql, parameters)?.into_iter().next())
    }

    /// What `keep` takes from each row.
    pub(super) fn query_map<T: FromRow, U>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        mut keep: impl FnMut(T) -> U,
    ) -> Result<Vec<U>> {
        match &mut self.backend {
            Backend::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(&sql.replace('$', "?"))?;
                let parameters = rusqlite::params_from_iter(parameters);
                statement.query_and_then(parameters, |row| from_sqlite(row).map(&mut keep))?.collect()
            }
            Backend::Postgres(session) => {
                let parameters: Vec<_> =
                    parameters.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
                session.query(sql, &parameters)?.iter().map(|row| from_postgres(row).map(&mut keep)).collect()
            }
        }
    }

    /// Runs a statement with no result over many rows; see [`Self::many`].
    pub(super) fn execute_many<const N: usize>(&mut self, sql: &str, rows: &[[Value; N]]) -> Result<()> {
        self.many::<N, ()>(sql, rows).map(drop)
    }

    /// Runs `sql` over many rows at once, which stand in it as `VALUES {}` or `IN ({})`.
    pub(super) fn many<const N: usize, T: FromRow>(
        &mut self,
        sql: &str,
        mut rows: &[[Value; N]],
    ) -> Result<Vec<T>> {
        if let Backend::Postgres(session) = &mut self.backend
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
            return session.query(&sql, &parameters)?.iter().map(from_postgres).collect();
        }
        let mut results = Vec::new();
        while !rows.is_empty() {
            // A few fixed sizes keep the prepared statements few.
            let size = [256, 64, 16, 4, 1].into_iter().find(|&size| size <= rows.len()).unwrap_or(1);
            let tuple = |row: usize| {
                format!("({})", (1..=N).map(|i| format!("${}", row * N + i)).collect::<Vec<_>>().join(","))
            };
            let sql = sql.replace("{}", &(0..size).map(tuple).collect::<Vec<_>>().join(","));
            results.extend(self.query(&sql, rows[..size].as_flattened())?);
            rows = &rows[size..];
        }
        Ok(results)
    }

    /// Reads the rows of these terminals, by their first column, and locks them in `tables`. The order is
    /// that of their keys, so that replicas queue instead of deadlocking.
    pub(super) fn lock_rows<T: FromRow>(
        &mut self,
        sql: &str,
        tables: &str,
        mut terminals: Vec<TerminalId>,
    ) -> Result<BTreeMap<TerminalId, T>> {
        terminals.sort_unstable();
        terminals.dedup();
        let keys: Vec<_> = terminals.into_iter().map(|id| values![id]).collect();
        let sql =
            if self.is_postgres() { &format!("{sql} ORDER BY terminal FOR UPDATE OF {tables}") } else { sql };
        Ok(self.many::<1, (TerminalId, T)>(sql, &keys)?.into_iter().collect())
    }

    /// Commits what `work` does, or if it fails, none of it.
    pub(super) fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.script(if self.is_postgres() { "BEGIN" } else { "BEGIN IMMEDIATE" })?;
        self.deferred = Some(Vec::new());
        let outcome = work(self).and_then(|value| self.script("COMMIT").map(|()| value));
        self.deferred.take().into_iter().flatten().filter(|_| outcome.is_ok()).for_each(|deed| deed());
        outcome.inspect_err(|_| drop(self.script("ROLLBACK")))
    }

    /// Does something only if the transaction, should there be one, commits.
    pub(super) fn once_committed(&mut self, deed: impl FnOnce() + Send + 'static) {
        match &mut self.deferred {
            Some(deferred) => deferred.push(Box::new(deed)),
            None => deed(),
        }
    }
}

/// The pattern for `LOWER(…) LIKE LOWER(…) ESCAPE '!'` that finds `text` anywhere. The database lowers both
/// sides, since SQLite knows the cases of ASCII alone.
pub(super) fn containing(text: &str) -> String {
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}

/// Reads a row through `cell`. An error names the column that it came up in.
fn read_row<T: FromRow>(cell: impl Fn(usize) -> Result<Value>, name: impl Fn(usize) -> String) -> Result<T> {
    let mut read = 0;
    let row = T::read(&mut || {
        read += 1;
        cell(read - 1)
    });
    row.with_context(|| format!("the column `{}` of a stored row is not what it should be", name(read - 1)))
}

fn from_sqlite<T: FromRow>(row: &rusqlite::Row<'_>) -> Result<T> {
    let cell = |column| {
        Ok(match row.get_ref(column)? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(integer) => integer.into(),
            ValueRef::Text(text) => str::from_utf8(text)?.into(),
            ValueRef::Blob(bytes) => bytes.into(),
            ValueRef::Real(_) => bail!("it holds a real number"),
        })
    };
    read_row(cell, |column| row.as_ref().column_name(column).unwrap_or_default().into())
}

fn from_postgres<T: FromRow>(row: &tokio_postgres::Row) -> Result<T> {
    let cell = |column: usize| {
        let value = match *row.columns().get(column).context("it is missing")?.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(column)?.map(Value::Integer),
            Type::BOOL => row.try_get::<_, Option<bool>>(column)?.map(|flag| Value::Integer(flag.into())),
            Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(column)?.map(Value::Bytes),
            _ => row.try_get::<_, Option<String>>(column)?.map(Value::Text),
        };
        Ok(value.unwrap_or(Value::Null))
    };
    read_row(cell, |column| row.columns().get(column).map_or("", |column| column.name()).into())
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

/// A condition that `column` holds the parameter `pattern`, whatever the case of its letters. That must be [`sought`] of `text`.
///
/// `LOWER` knows only ASCII in SQLite, and in PostgreSQL under the locale C.
pub(super) fn holds(column: &str, pattern: &str, text: &str) -> String {
    const MAX_LETTERS: usize = 32;
    let letters: std::collections::BTreeSet<_> =
        text.to_lowercase().chars().filter(|c| !c.is_ascii() && c.is_alphabetic()).collect();
    let lower = |column, letter: char| match letter.to_uppercase().len() {
        1 => format!("REPLACE({column}, '{}', '{letter}')", letter.to_uppercase()),
        _ => column,
    };
    format!(
        "LOWER({}) LIKE {pattern} ESCAPE '!'",
        letters.into_iter().take(MAX_LETTERS).fold(column.to_owned(), lower)
    )
}

pub(super) fn sought(text: &str) -> String {
    containing(&text.trim().to_lowercase())
}
