//! Stores for tests, on SQLite and, where `ALPINE_TEST_POSTGRES` names a server, on PostgreSQL.

use anyhow::Result;

use super::{Location, Session, Store, rows::values};

/// Runs `test` on an empty store of each kind.
pub(crate) fn on_each_database(name: &str, test: impl Fn(Store, &Location)) {
    let folder = tempfile::tempdir().unwrap();
    let mut locations = vec![Location::Sqlite(folder.path().join("edge.sqlite"))];
    match std::env::var("ALPINE_TEST_POSTGRES") {
        Ok(server) => {
            let mut admin = Session::postgres(&format!("{server}/postgres")).unwrap();
            admin.script(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).unwrap();
            admin.script(&format!("CREATE DATABASE {name}")).unwrap();
            locations.push(Location::Postgres(format!("{server}/{name}")));
        }
        Err(_) => {
            assert!(std::env::var_os("CI").is_none(), "CI must set ALPINE_TEST_POSTGRES");
            let _ = std::io::Write::write_all(
                &mut std::io::stderr(),
                b"skipped on PostgreSQL: ALPINE_TEST_POSTGRES is not set\n",
            );
        }
    }
    for location in locations {
        test(Store::open(location.clone()).unwrap(), &location);
    }
}

impl Store {
    pub fn run_sql(&self, sql: &str) {
        self.note(|db| db.script(sql)).unwrap();
    }

    pub fn run_sql_with_bytes(&self, sql: &str, bytes: Vec<u8>) {
        self.note(|db| db.execute(sql, &values![bytes])).unwrap();
    }

    pub fn select_numbers(&self, sql: &str) -> Result<Vec<Option<u32>>> {
        self.read(|db| db.query(sql, &[]))
    }
}
