//! Deletes all that is stored of a terminal, from the tables and then from their files.

use std::collections::BTreeMap;

use alpine_protocol::{Epsilon, Name, internal::Report};
use anyhow::{Result, ensure};

use super::{
    Session, Store, counts,
    filing::{BATCH, Filer, add_usage},
    rows::values,
    sql::containing,
};
use crate::internal::records::TerminalId;

/// The tables that hold names and labels.
const NAMING: &str = "terminals, identities, tags, events, documents";

impl Session {
    /// Deletes a terminal, with its reports, its counts and its tags.
    pub fn erase_terminal(&mut self, terminal: TerminalId) -> Result<()> {
        // As counting does, which must not add what it has read before.
        self.on_postgres("LOCK TABLE usage IN EXCLUSIVE MODE")?;
        self.reset_roster()?;
        self.take_out_of_usage(terminal)?;
        counts::forget(self, terminal)?;
        // SQLite would give the last id again, and cursors are past it. So that row stays, as nobody's and of no task.
        let blank = "UPDATE reports SET terminal = 0, seq = 0, received = 0, taken = 0, mark = 0, task = 0, report = $2 \
                     WHERE terminal = $1 AND id = (SELECT MAX(id) FROM reports)";
        self.execute(blank, &values![terminal, Report::of(0, 0, Epsilon::MIN, 0).encode()])?;
        let tables = ["reports", "tags", "progress", "identities"].map(|table| (table, "terminal"));
        tables.into_iter().chain([("senders", "sender"), ("terminals", "id")]).try_for_each(|(table, key)| {
            self.execute(&format!("DELETE FROM {table} WHERE {key} = $1"), &values![terminal])
        })
    }

    /// Deletes the events that are about a terminal, and takes its name out of the others.
    pub fn erase_from_events(&mut self, name: &Name) -> Result<()> {
        // A token, a group or an author may have the same name.
        let find = "SELECT id, message FROM events WHERE message LIKE $1 ESCAPE '!' AND kind NOT IN ('token', 'group', 'author')";
        let (quoted, in_a_path) = (format!("`{name}`"), format!("/{name}"));
        for (id, message) in self.query::<(u64, String)>(find, &values![containing(name.as_str())])? {
            let is_about_it =
                message.starts_with(&format!("the terminal {quoted}")) || message.ends_with(&in_a_path);
            if is_about_it {
                self.execute("DELETE FROM events WHERE id = $1", &values![id])?;
            } else {
                let without =
                    message.replace(&format!("the group {quoted}"), "\0").replace(&quoted, "(erased)");
                let without = without.replace('\0', &format!("the group {quoted}"));
                self.execute("UPDATE events SET message = $1 WHERE id = $2", &values![without, id])?;
            }
        }
        Ok(())
    }

    fn take_out_of_usage(&mut self, terminal: TerminalId) -> Result<()> {
        let counted = self.meta("counted")?;
        let (mut filer, mut usage, mut done) = (Filer::default(), BTreeMap::new(), 0);
        while done < counted {
            let batch = self.reports_of(terminal, done, BATCH)?;
            done = batch.last().map_or(counted, |stored| stored.id);
            for stored in
                batch.iter().filter(|stored| stored.id <= counted && stored.report.sharded.is_none())
            {
                if filer.file(self, stored)?.is_some() {
                    *usage.entry((stored.report.task, stored.report.epsilon.step())).or_default() -= 1;
                }
            }
        }
        add_usage(self, usage)?;
        self.execute("DELETE FROM usage WHERE reports <= 0", &[])
    }
}

impl Store {
    /// Writes the database's files anew, so that they hold nothing that was deleted. Writers wait meanwhile.
    pub fn scrub(&self) -> Result<()> {
        let _turn = self.writers_turn();
        self.read(|db| {
            if db.is_postgres() {
                db.script(&format!("VACUUM (FULL, ANALYZE) {NAMING}"))?;
                return db.script("VACUUM reports, counts");
            }
            db.script("VACUUM")?;
            let is_busy = db.first::<u32>("PRAGMA wal_checkpoint(TRUNCATE)", &[])? != Some(0);
            ensure!(!is_busy, "another program reads the database, so its log cannot be emptied yet");
            Ok(())
        })
    }
}
