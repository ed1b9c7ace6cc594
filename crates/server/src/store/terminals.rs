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
const GENERATION: &str = "(SELECT value FROM meta WHERE key = 'generation')";
/// How many terminals are read at once where all are wanted.
const PAGE: u32 = 1000;

/// A terminal that is on the roster, or no longer.
type RosterChange = (Name, Option<Member>);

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
        let sql = format!(
            "INSERT INTO terminals (id, name, grp, label, retired, status, status_time, changed) \
             VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM terminals), $1, $2, $3, 0, '{{}}', 0, {GENERATION}) \
             ON CONFLICT (name) DO UPDATE SET grp = excluded.grp, label = excluded.label, retired = 0, \
             changed = excluded.changed RETURNING id"
        );
        let id: TerminalId =
            self.first(&sql, &values![name, group, label])?.context("the terminal was not stored")?;
        let sql = "INSERT INTO progress (terminal, stored, reports, steps, last_step, last_time) \
                   VALUES ($1, $2, 0, 0, 0, 0) ON CONFLICT DO NOTHING";
        self.execute(sql, &values![id, Vec::new()])?;
        self.execute("INSERT INTO identities VALUES ($1, '{}') ON CONFLICT DO NOTHING", &values![id])?;
        let stored = self.first("SELECT stored FROM progress WHERE terminal = $1", &values![id])?;
        Ok(stored.as_ref().map_or(0, Ranges::end))
    }

    /// Takes a terminal off the roster, keeping its reports. Returns whether it was on it.
    pub fn retire(&mut self, name: &Name) -> Result<bool> {
        let sql = format!(
            "UPDATE terminals SET retired = 1, changed = {GENERATION} WHERE name = $1 AND retired = 0 RETURNING id"
        );
        Ok(self.first::<()>(&sql, &values![name])?.is_some())
    }

    pub fn roster(&mut self) -> Result<Vec<(Name, Member)>> {
        let sql = "SELECT name, id, grp FROM terminals WHERE retired = 0";
        self.query_map(sql, &[], |(name, id, group)| (name, Member { id, group }))
    }

    /// The terminals that were enrolled, moved or retired after `generation`, each as it is now. `None` if only the
    /// whole roster can tell.
    pub fn roster_since(&mut self, generation: u64) -> Result<Option<Vec<RosterChange>>> {
        if self.meta("roster_reset")? > generation || generation == 0 {
            return Ok(None);
        }
        let sql = "SELECT name, id, grp, retired FROM terminals WHERE changed > $1";
        let change = |(name, id, group, retired): (_, _, _, u8)| {
            (name, (retired == 0).then_some(Member { id, group }))
        };
        self.query_map(sql, &values![generation], change).map(Some)
    }

    /// Has every replica read the whole roster again.
    pub(super) fn reset_roster(&mut self) -> Result<()> {
        self.execute(&format!("UPDATE meta SET value = {GENERATION} WHERE key = 'roster_reset'"), &[])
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

    /// The next terminals on the roster, in the order of their keys, and where to go on from if there may be more.
    pub fn page_of_terminals(&mut self, after: TerminalId) -> Result<(Vec<Terminal>, Option<TerminalId>)> {
        self.page("retired = 0", "", after)
    }

    /// What `keep` takes from every terminal on the roster, or from every one in `group`.
    pub fn each_terminal<T>(
        &mut self,
        group: Option<&Name>,
        mut keep: impl FnMut(Terminal) -> T,
    ) -> Result<Vec<T>> {
        let mut kept = Vec::new();
        self.each_page("retired = 0", group.map_or("", Name::as_str), |_, page| {
            kept.extend(page.into_iter().map(&mut keep));
            Ok(())
        })?;
        Ok(kept)
    }

    /// Visits every terminal, retired ones too, a page at a time.
    pub fn visit_terminals_ever(
        &mut self,
        visit: impl FnMut(&mut Self, Vec<Terminal>) -> Result<()>,
    ) -> Result<()> {
        self.each_page("TRUE", "", visit)
    }

    fn each_page(
        &mut self,
        condition: &str,
        group: &str,
        mut visit: impl FnMut(&mut Self, Vec<Terminal>) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(TerminalId::BEFORE_ALL);
        while let Some(after) = next {
            let page;
            (page, next) = self.page(condition, group, after)?;
            visit(self, page)?;
        }
        Ok(())
    }

    fn page(
        &mut self,
        condition: &str,
        group: &str,
        after: TerminalId,
    ) -> Result<(Vec<Terminal>, Option<TerminalId>)> {
        // PostgreSQL does not work the other two bounds out, and would read those tables from their start for each page.
        let later = "id > $2 AND progress.terminal > $2 AND identities.terminal > $2";
        let sql =
            select(&format!("{condition} AND ($1 = '' OR grp = $1) AND {later} ORDER BY id LIMIT {PAGE}"));
        let page: Vec<Terminal> = self.query(&sql, &values![group, after])?;
        let next = page.get(PAGE as usize - 1).map(|last| last.id);
        Ok((page, next))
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
