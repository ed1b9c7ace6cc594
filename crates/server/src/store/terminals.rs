//! The roster, and what is known of each terminal.

use std::collections::{BTreeMap, HashSet};

use alpine_protocol::{Name, internal::Status};
use anyhow::{Context, Result};

use super::{
    Session,
    rows::{Cells, FromRow, Json, columns, values},
    sql::{holds, sought},
};
use crate::internal::{
    lineage::{Identity, Progress, Ranges},
    records::{Member, Terminal, TerminalId},
};

const TABLES: &str =
    "terminals JOIN progress ON progress.terminal = id JOIN identities ON identities.terminal = id";
fn matching(text: &str) -> String {
    format!("retired = 0 AND ($1 = '' OR grp = $1) AND {}", holds("name || ' ' || label", "$2", text))
}

struct TerminalRow {
    id: TerminalId,
    name: Name,
    grp: Name,
    label: String,
    status: Json<Status>,
    status_time: u64,
    body: Json<Identity>,
}
columns!(TERMINAL for TerminalRow { id, name, grp, label, status, status_time, body });
columns!(PROGRESS for Progress {
    stored, reports, steps, last_step, last_time, last_release, expired_below, expired_until
});

impl FromRow for Terminal {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        let (TerminalRow { id, name, grp, label, status, status_time, body }, progress) =
            FromRow::read(cells)?;
        let last_status = Some(status_time).filter(|&time| time > 0);
        Ok(Self { id, name, group: grp, label, status: status.0, last_status, identity: body.0, progress })
    }
}

fn select(condition: &str) -> String {
    format!("SELECT {TERMINAL}, {PROGRESS} FROM {TABLES} WHERE {condition}")
}

impl Session {
    /// Puts a terminal on the roster, or updates it. Returns the lowest sequence number that is
    /// above all of its stored ones.
    pub fn enrol(&mut self, name: &Name, group: &Name, label: &str) -> Result<u64> {
        let sql = "INSERT INTO terminals (id, name, grp, label, retired, status, status_time) \
                   VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM terminals), $1, $2, $3, 0, '{}', 0) \
                   ON CONFLICT (name) DO UPDATE SET grp = excluded.grp, label = excluded.label, retired = 0 RETURNING id";
        let id: TerminalId =
            self.first(sql, &values![name, group, label])?.context("the terminal was not stored")?;
        let sql = "INSERT INTO progress (terminal, stored, reports, steps, last_step, last_time) \
                   VALUES ($1, $2, 0, 0, 0, 0) ON CONFLICT DO NOTHING";
        self.execute(sql, &values![id, Vec::new()])?;
        self.execute("INSERT INTO identities VALUES ($1, '{}') ON CONFLICT DO NOTHING", &values![id])?;
        let stored = self.first("SELECT stored FROM progress WHERE terminal = $1", &values![id])?;
        Ok(stored.as_ref().map_or(0, Ranges::end))
    }

    /// Takes a terminal off the roster, keeping its reports. Returns whether it was on it.
    pub fn retire(&mut self, name: &Name) -> Result<bool> {
        let sql = "UPDATE terminals SET retired = 1 WHERE name = $1 AND retired = 0 RETURNING id";
        Ok(self.first::<()>(sql, &values![name])?.is_some())
    }

    pub fn roster(&mut self) -> Result<Vec<(Name, Member)>> {
        let sql = "SELECT name, id, grp FROM terminals WHERE retired = 0";
        self.query_map(sql, &[], |(name, id, group)| (name, Member { id, group }))
    }

    pub fn terminal(&mut self, name: &Name) -> Result<Option<Terminal>> {
        self.first(&select("retired = 0 AND name = $1"), &values![name])
    }

    /// One terminal, which may be retired.
    pub fn terminal_ever(&mut self, name: &Name) -> Result<Option<Terminal>> {
        self.first(&select("name = $1"), &values![name])
    }

    /// The name and the group of a terminal.
    pub fn name_of(&mut self, id: TerminalId) -> Result<Option<(Name, Name)>> {
        self.first("SELECT name, grp FROM terminals WHERE id = $1", &values![id])
    }

    /// Up to `limit` terminals after the name `after`: those in `group`, if one is given, whose name
    /// or label contains `text`.
    pub fn terminals(
        &mut self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Terminal>> {
        let name = self.bytewise("name");
        let sql = select(&format!("{} AND {name} > $3 ORDER BY {name} LIMIT $4", matching(text)));
        self.query(&sql, &values![group.map_or("", Name::as_str), sought(text), after, limit])
    }

    /// The names of all that [`Self::terminals`] finds.
    pub fn names(&mut self, group: Option<&Name>, text: &str) -> Result<HashSet<Name>> {
        let sql = format!("SELECT name FROM terminals WHERE {}", matching(text));
        self.query(&sql, &values![group.map_or("", Name::as_str), sought(text)]).map(HashSet::from_iter)
    }

    /// What `keep` takes from every terminal on the roster, or from every one in `group`.
    pub fn each_terminal<T>(
        &mut self,
        group: Option<&Name>,
        keep: impl FnMut(Terminal) -> T,
    ) -> Result<Vec<T>> {
        let sql = select("retired = 0 AND ($1 = '' OR grp = $1)");
        self.query_map(&sql, &values![group.map_or("", Name::as_str)], keep)
    }

    /// What `keep` takes from every terminal, retired ones too.
    pub fn each_terminal_ever<T>(&mut self, keep: impl FnMut(Terminal) -> T) -> Result<Vec<T>> {
        self.query_map(&select("TRUE"), &[], keep)
    }

    /// How many of a group's terminals have given up `release`.
    pub fn failures(&mut self, group: &Name, release: u32) -> Result<usize> {
        let sql =
            "SELECT COUNT(*) FROM terminals WHERE failed > 0 AND failed = $1 AND grp = $2 AND retired = 0";
        Ok(self.first::<u32>(sql, &values![release, group])?.unwrap_or(0) as usize)
    }

    /// Keeps reports and statuses from changing any identity until the transaction ends. Call it before
    /// reading one that is to be changed.
    pub fn lock_identities(&mut self) -> Result<()> {
        self.on_postgres("LOCK TABLE identities IN EXCLUSIVE MODE")
    }

    /// Locks those of these terminals that are on the roster. Gives each one's identity, and whether it has
    /// a status.
    pub fn lock_for_statuses(
        &mut self,
        ids: Vec<TerminalId>,
    ) -> Result<BTreeMap<TerminalId, (Identity, bool)>> {
        let sql = "SELECT terminal, body, status_time FROM identities JOIN terminals ON id = terminal \
                   WHERE retired = 0 AND terminal IN ({})";
        let rows = self.lock_rows::<(Json<Identity>, u64)>(sql, "identities", ids)?;
        Ok(rows.into_iter().map(|(id, (Json(identity), time))| (id, (identity, time > 0))).collect())
    }

    /// Locks these terminals. Gives each one's identity and progress.
    pub fn lock_for_reports(
        &mut self,
        ids: Vec<TerminalId>,
    ) -> Result<BTreeMap<TerminalId, (Identity, Progress)>> {
        let sql = format!(
            "SELECT terminal, body, {PROGRESS} FROM identities JOIN progress USING (terminal) WHERE terminal IN ({{}})"
        );
        let rows = self.lock_rows(&sql, "identities, progress", ids)?;
        Ok(rows.into_iter().map(|(id, (Json(identity), progress))| (id, (identity, progress))).collect())
    }

    /// Replaces these terminals' identities.
    pub fn put_identities<'a>(
        &mut self,
        identities: impl IntoIterator<Item = (TerminalId, &'a Identity)>,
    ) -> Result<()> {
        let rows =
            identities.into_iter().map(|(id, identity)| Ok(values![id, serde_json::to_string(identity)?]));
        let sql =
            "INSERT INTO identities VALUES {} ON CONFLICT (terminal) DO UPDATE SET body = excluded.body";
        self.execute_many(sql, &rows.collect::<Result<Vec<_>>>()?)
    }

    /// Replaces these terminals' progress, but for what has expired.
    pub fn put_progress<'a>(&mut self, all: impl Iterator<Item = (TerminalId, &'a Progress)>) -> Result<()> {
        let rows = all.map(|(id, p)| {
            values![id, p.stored.encode(), p.reports, p.steps, p.last_step, p.last_time, p.last_release]
        });
        let sql = "INSERT INTO progress (terminal, stored, reports, steps, last_step, last_time, last_release) VALUES {} \
                   ON CONFLICT (terminal) DO UPDATE SET stored = excluded.stored, reports = excluded.reports, \
                   steps = excluded.steps, last_step = excluded.last_step, last_time = excluded.last_time, \
                   last_release = excluded.last_release";
        self.execute_many(sql, &rows.collect::<Vec<_>>())
    }

    /// Replaces these terminals' statuses. Each comes with the release that it has given up, if any counts.
    pub fn put_statuses(
        &mut self,
        statuses: BTreeMap<TerminalId, (&Status, Option<u32>)>,
        now: u64,
    ) -> Result<()> {
        let rows = statuses.into_iter().map(|(id, (status, failed))| {
            Ok(values![id, serde_json::to_string(status)?, now, failed.unwrap_or(0)])
        });
        let sql = "WITH news (id, status, time, failed) AS (VALUES {}) \
                   UPDATE terminals SET status = news.status, status_time = news.time, failed = news.failed \
                   FROM news WHERE terminals.id = news.id";
        self.execute_many(sql, &rows.collect::<Result<Vec<_>>>()?)
    }
}
