//! A blocking connection to PostgreSQL that gives up on a server that has stopped answering.

mod anyone;
mod target;

use std::{collections::HashMap, time::Duration};

use anyhow::{Result, anyhow, bail};
pub(super) use target::Target;
use tokio::{
    runtime::Runtime,
    time::{sleep, timeout},
};
use tokio_postgres::{Client, Row, SimpleQueryMessage, Statement, error::Severity, types::ToSql};

/// How often a slow statement is asked after, and how long that may take.
const PROBE: Duration = Duration::from_secs(5);
/// A statement is lost once the server has said this often that it is not working on it.
const IDLE_PROBES: u32 = 4;

/// A replica whose machine vanishes or freezes must not keep its locks for hours. And a receipt says that
/// a report survives a power cut, whatever the server's default.
const SETTINGS: &str = "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3; \
    SET idle_in_transaction_session_timeout = '60s'; SET default_transaction_isolation = 'read committed'; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Postgres {
    /// The longest that a statement may take. Without it, one may take as long as the server works on it.
    pub limit: Option<Duration>,
    client: Client,
    prepared: HashMap<String, Statement>,
    target: Target,
    /// The id of the server's process for this session.
    backend: i32,
    is_broken: bool,
    runtime: Runtime,
}

impl Postgres {
    pub(super) fn connect(url: &str) -> Result<Self> {
        let mut session = Self::connect_plainly(url)?;
        session.script(SETTINGS)?;
        session.limit = None;
        Ok(session)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_broken || self.client.is_closed()
    }

    /// Runs statements that have no parameters.
    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        self.wait(async |client| client.batch_execute(sql).await)
    }

    pub(super) fn query(&mut self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>> {
        if !self.prepared.contains_key(sql) {
            let statement = self.wait(async |client| client.prepare(sql).await)?;
            self.prepared.insert(sql.into(), statement);
        }
        let statement = self.prepared[sql].clone();
        self.wait(async |client| client.query(&statement, parameters).await)
    }

    /// A session that has set nothing, which a pooler could pass on to its other clients.
    fn connect_plainly(url: &str) -> Result<Self> {
        let target = Target::parse(url)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(target.connect())?;
        let prepared = HashMap::new();
        let mut session =
            Self { limit: Some(PROBE), client, prepared, target, backend: 0, is_broken: false, runtime };
        session.backend = session.current_backend()?;
        Ok(session)
    }

    fn current_backend(&mut self) -> Result<i32> {
        let answer = self.wait(async |client| first_cell(client, "SELECT pg_backend_pid()").await)?;
        Ok(answer.unwrap_or_default().parse()?)
    }

    fn wait<T>(
        &mut self,
        statement: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        if self.is_broken {
            bail!("the connection to the database is broken");
        }
        let answer = self.runtime.block_on(async {
            tokio::select! {
                biased;
                answer = statement(&self.client) => Some(answer),
                () = until_lost(&self.target, self.backend, self.limit) => None,
            }
        });
        let ends_the_session = |error: &tokio_postgres::Error| {
            error.as_db_error().is_none_or(|error| error.parsed_severity() != Some(Severity::Error))
        };
        self.is_broken = answer.as_ref().is_none_or(|answer| answer.as_ref().is_err_and(ends_the_session));
        Ok(answer.ok_or_else(|| anyhow!("the database does not answer"))??)
    }
}

/// Refuses a pooler that lends one session to several clients, since leadership is a session's lock.
///
/// Such a pooler either gives a second client the first one's session, or the first another each time.
pub(super) fn refuse_shared_sessions(url: &str) -> Result<()> {
    let mut first = Postgres::connect_plainly(url)?;
    let second = Postgres::connect_plainly(url)?;
    if second.backend == first.backend
        || [first.current_backend()?, first.current_backend()?] != [first.backend; 2]
    {
        bail!(
            "it is behind a pooler that shares sessions, such as PgBouncer with pool_mode = transaction or \
             statement. The edge keeps a lock and prepared statements in each session, so connect to \
             PostgreSQL itself, or set pool_mode = session"
        );
    }
    Ok(())
}

/// Ends when a statement will not be answered. A slow one is told from a lost one by asking the server.
async fn until_lost(target: &Target, backend: i32, limit: Option<Duration>) {
    if let Some(limit) = limit {
        return sleep(limit).await;
    }
    let mut idle = 0;
    while idle < IDLE_PROBES {
        sleep(PROBE).await;
        let sql = format!("SELECT state FROM pg_stat_activity WHERE pid = {backend}");
        match timeout(PROBE, async { anyhow::Ok(first_cell(&target.connect().await?, &sql).await?) }).await {
            Ok(Ok(Some(state))) if !state.starts_with("idle") => idle = 0,
            // A server with no room for the question may yet be working.
            Ok(_) => idle += 1,
            Err(_) => return,
        }
    }
}

async fn first_cell(client: &Client, sql: &str) -> Result<Option<String>, tokio_postgres::Error> {
    Ok(client.simple_query(sql).await?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(Into::into),
        _ => None,
    }))
}
