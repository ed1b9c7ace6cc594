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
                // A password among the arguments would show in process lists.
                let roots = dir.join("authorities.pem");
                let mut dump = Command::new("pg_dump");
                dump.envs(Target::parse(url)?.environment(&roots)?);
                let output = dump
                    .args(["--format=custom", "--no-password", "--file"])
                    .arg(dir.join("edge.dump"))
                    .output();
                let _ = std::fs::remove_file(roots);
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
