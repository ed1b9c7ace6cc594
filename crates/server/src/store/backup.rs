//! A consistent copy of a store, taken while it is in use.

use std::{path::Path, process::Command};

use anyhow::{Context, Result, ensure};

use super::{Location, Store, postgres::Target, rows::values};

impl Store {
    /// Writes a copy into the new folder `dir`: `edge.sqlite`, or pg_dump's `edge.dump`.
    pub fn back_up(&self, dir: &Path) -> Result<()> {
        match &self.location {
            Location::Sqlite(_) => self.read(|db| {
                db.execute("VACUUM INTO $1", &values![dir.join("edge.sqlite").to_string_lossy().as_ref()])
            }),
            Location::Postgres(url) => {
                let mut dump = Command::new("pg_dump");
                let mut url = url::Url::parse(url).context("the database is not given as a URL")?;
                // A password among the arguments would show in process lists.
                if let Some(password) = Target::parse(url.as_str())?.config.get_password() {
                    dump.env("PGPASSWORD", String::from_utf8_lossy(password).as_ref());
                    url.set_password(None).ok();
                }
                let output = dump
                    .args(["--format=custom", "--dbname", url.as_str(), "--file"])
                    .arg(dir.join("edge.dump"))
                    .output();
                let output = output.context("cannot run pg_dump; install postgresql-client")?;
                ensure!(
                    output.status.success(),
                    "pg_dump failed: {}",
                    String::from_utf8_lossy(&output.stderr)
                );
                Ok(())
            }
        }
    }
}
