//! One connection to SQLite or PostgreSQL. The store writes SQL that both accept, with `$1` for
//! parameters; users' text is only ever a parameter.

use std::{collections::HashMap, error::Error, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use postgres::types::{IsNull, ToSql, Type, private::BytesMut, to_sql_checked};
use rusqlite::types::{Assign, ValueRef};
use serde::de::DeserializeOwned;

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

/// A row of a result.
pub struct Row(Vec<Value>);

impl Row {
    pub fn integer<T: TryFrom<i64>>(&self, column: usize) -> Result<T> {
        let integer =
            if let Value::Integer(integer) = self.0[column] { T::try_from(integer).ok() } else { None };
        integer
            .with_context(|| format!("column {column} of a stored row is not the integer that it should be"))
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
    Postgres(Box<postgres::Client>, HashMap<String, postgres::Statement>),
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

    /// TLS follows the URL's `sslmode`, and checks the server against the system's certificates.
    /// Without `sslmode=require` the connection is plain.
    pub fn postgres(url: &str) -> Result<Self> {
        let mut config: postgres::Config =
            url.parse().context("the database must be postgres://USER@HOST/NAME")?;
        config.connect_timeout(Duration::from_secs(10)).keepalives_idle(Duration::from_secs(10));
        if let Some(password) = std::env::var("PGPASSWORD").ok().filter(|_| config.get_password().is_none()) {
            config.password(password);
        }
        let mut client = if config.get_ssl_mode() == postgres::config::SslMode::Require {
            let mut roots = rustls::RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            let tls = rustls::ClientConfig::builder_with_provider(crate::tls::provider())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
            config.connect(tokio_postgres_rustls::MakeRustlsConnect::new(tls))?
        } else {
            config.connect(postgres::NoTls)?
        };
        // A replica whose machine vanishes must not keep its locks for hours.
        client.batch_execute(
            "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3",
        )?;
        Ok(Self::Postgres(Box::new(client), HashMap::new()))
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(..))
    }

    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Postgres(client, _) if client.is_closed())
    }

    /// Runs statements that have no parameters and no result.
    pub fn script(&mut self, sql: &str) -> Result<()> {
        match self {
            Self::Sqlite(connection) => Ok(connection.execute_batch(sql)?),
            Self::Postgres(client, _) => Ok(client.batch_execute(sql)?),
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
            Self::Postgres(client, prepared) => {
                if !prepared.contains_key(sql) {
                    prepared.insert(sql.into(), client.prepare(sql)?);
                }
                let parameters: Vec<_> =
                    parameters.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
                let rows = client.query(&prepared[sql], &parameters)?;
                rows.iter()
                    .map(|row| {
                        read(Row((0..row.len())
                            .map(|column| from_postgres(row, column))
                            .collect::<Result<_>>()?))
                    })
                    .collect()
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

    /// Runs `sql` over many rows at once, with its `{}` replaced by their `($1, $2), ($3, $4), …`.
    pub fn many<const N: usize, T>(
        &mut self,
        sql: &str,
        mut rows: &[[Value; N]],
        mut read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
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

    /// Commits what `work` does, or if it fails, none of it.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.script(if self.is_postgres() { "BEGIN" } else { "BEGIN IMMEDIATE" })?;
        let outcome = work(self).and_then(|value| self.script("COMMIT").map(|()| value));
        outcome.inspect_err(|_| drop(self.script("ROLLBACK")))
    }
}

fn from_sqlite(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned().into(),
        ValueRef::Blob(bytes) => bytes.into(),
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
    }
}

fn from_postgres(row: &postgres::Row, column: usize) -> Result<Value> {
    let value = match *row.columns()[column].type_() {
        Type::INT8 => row.try_get::<_, Option<i64>>(column)?.map(Value::Integer),
        Type::BOOL => row.try_get::<_, Option<bool>>(column)?.map(|flag| Value::Integer(flag.into())),
        Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(column)?.map(Value::Bytes),
        _ => row.try_get::<_, Option<String>>(column)?.map(Value::Text),
    };
    Ok(value.unwrap_or(Value::Null))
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
