//! The roster, and what is known of each terminal.

use std::collections::HashSet;

use alpine_protocol::{Announcement, Condition, Epsilon, Name, Pacing, Status};
use anyhow::Result;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Doubt, Identity, Numbers, Ranges, Session,
    sql::{Row, containing, values},
};

/// A terminal on the roster.
#[derive(Debug, Clone)]
pub struct Member {
    /// Its key in the store.
    pub id: i64,
    /// Its group.
    pub group: Name,
}

/// A terminal, and its latest news.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Terminal {
    /// Its name.
    pub name: Name,
    /// Its group.
    pub group: Name,
    /// The operator's description of it.
    pub label: String,
    /// What it last said of itself.
    pub status: Status,
    /// When its last report or status arrived, in seconds since 1970.
    pub last_seen: Option<u64>,
    /// How many of its reports were stored.
    pub reports: u64,
    /// The ε of its last report.
    pub epsilon: Option<f64>,
    /// The ε of all its stored reports.
    pub spent: f64,
}

/// All that is known of a terminal.
pub struct Dossier {
    /// Its key in the store.
    pub id: i64,
    /// Its name, its status and its totals.
    pub terminal: Terminal,
    /// Its budget and its slots. A terminal that has them is silent between reports, but for its status.
    pub pacing: Option<Pacing>,
    /// What it says may keep it from reporting.
    pub condition: Option<Condition>,
    /// Its keys.
    pub identity: Identity,
    /// Where it stands among the edge's instructions.
    pub position: Position,
    /// When its last status arrived.
    pub last_status: Option<u64>,
    /// When its last report arrived.
    pub last_report: Option<u64>,
    /// The release under which it made that report.
    pub reported_release: u32,
}

/// What decides which instructions a terminal is sent.
#[derive(Debug, Clone, Default)]
pub struct Position {
    /// The numbers that it has accepted.
    pub has: Numbers,
    /// The numbers that it must be sent higher ones than.
    pub floor: Numbers,
    /// Set while it may be sent nothing but a request for its status.
    pub doubt: Option<Doubt>,
    /// The group that it checks instructions for, if that is no longer its own.
    pub first_group: Option<Name>,
}

impl Dossier {
    /// Whether it has said how it reports, and nothing limits what a whole day gives away.
    pub fn lacks_budget(&self) -> bool {
        self.last_status.is_some() && self.pacing.is_none_or(|pacing| pacing.budget.is_none())
    }
}

impl Position {
    pub(super) fn of(announcement: &Announcement, identity: &Identity) -> Self {
        let mut has = Numbers::accepted(&announcement.status);
        if announcement.withholds_timing {
            // It has its task from before this edge was upgraded, and needs it as it is signed now.
            has.task = 0;
        }
        let lineage = &identity.lineage;
        Self {
            has,
            floor: lineage.floor(),
            doubt: lineage.doubt(),
            first_group: identity.first_group.clone(),
        }
    }
}

const SELECT: &str = "SELECT name, grp, label, status, status_time, last_time, reports, last_step, steps, id, \
                      body, last_release FROM terminals JOIN progress ON progress.terminal = id \
                      JOIN identities ON identities.terminal = id";

const MATCHING: &str =
    "retired = 0 AND ($1 = '' OR grp = $1) AND LOWER(name || ' ' || label) LIKE LOWER($2) ESCAPE '!'";

fn dossier(row: Row) -> Result<Dossier> {
    let announcement = row.json(3)?;
    let identity = row.json(10)?;
    let position = Position::of(&announcement, &identity);
    let Announcement { status, pacing, condition, .. } = announcement;
    let time = |column| row.integer(column).map(|time: u64| Some(time).filter(|&time| time > 0));
    let last_status = time(4)?;
    let last_report = time(5)?;
    let terminal = Terminal {
        name: row.text(0)?.parse()?,
        group: row.text(1)?.parse()?,
        label: row.text(2)?.into(),
        status,
        last_seen: last_status.max(last_report),
        reports: row.integer(6)?,
        epsilon: Epsilon::from_step(row.integer(7)?).map(Epsilon::get),
        spent: row.integer::<u64>(8)? as f64 / f64::from(Epsilon::STEPS_PER_UNIT),
    };
    let id = row.integer(9)?;
    let reported_release = row.integer(11)?;
    Ok(Dossier {
        id,
        terminal,
        pacing,
        condition,
        identity,
        position,
        last_status,
        last_report,
        reported_release,
    })
}

impl Session<'_> {
    /// Puts a terminal on the roster, or updates it. Returns the lowest sequence number that is
    /// above all of its stored ones.
    pub fn enrol(&mut self, name: &Name, group: &Name, label: &str) -> Result<u64> {
        let sql = "INSERT INTO terminals (id, name, grp, label, retired, status, status_time) \
                   VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM terminals), $1, $2, $3, 0, '{}', 0) \
                   ON CONFLICT (name) DO UPDATE SET grp = excluded.grp, label = excluded.label, retired = 0 RETURNING id";
        let id: i64 = self
            .0
            .first(sql, &values![name.as_str(), group.as_str(), label], |row| row.integer(0))?
            .unwrap_or(0);
        self.0.execute(
            "INSERT INTO progress (terminal, stored, reports, steps, last_step, last_time) \
             VALUES ($1, $2, 0, 0, 0, 0) ON CONFLICT DO NOTHING",
            &values![id, Vec::new()],
        )?;
        self.0.execute("INSERT INTO identities VALUES ($1, '{}') ON CONFLICT DO NOTHING", &values![id])?;
        let stored =
            self.0.first("SELECT stored FROM progress WHERE terminal = $1", &values![id], |row| {
                Ok(Ranges::decode(row.bytes(0)?))
            })?;
        Ok(stored.map_or(0, |ranges| ranges.end()))
    }

    /// Takes a terminal off the roster, keeping its reports. Returns whether it was on it.
    pub fn retire(&mut self, name: &Name) -> Result<bool> {
        let sql = "UPDATE terminals SET retired = 1 WHERE name = $1 AND retired = 0 RETURNING id";
        Ok(self.0.first(sql, &values![name.as_str()], |_| Ok(()))?.is_some())
    }

    /// Every terminal on the roster.
    pub fn roster(&mut self) -> Result<Vec<(Name, Member)>> {
        self.0.query("SELECT name, id, grp FROM terminals WHERE retired = 0", &[], |row| {
            Ok((row.text(0)?.parse()?, Member { id: row.integer(1)?, group: row.text(2)?.parse()? }))
        })
    }

    /// One terminal.
    pub fn terminal(&mut self, name: &Name) -> Result<Option<Terminal>> {
        Ok(self.dossier(name)?.map(|dossier| dossier.terminal))
    }

    /// All that is known of one terminal.
    pub fn dossier(&mut self, name: &Name) -> Result<Option<Dossier>> {
        self.0.first(&format!("{SELECT} WHERE retired = 0 AND name = $1"), &values![name.as_str()], dossier)
    }

    /// Like [`Self::dossier`], for a terminal that may be retired.
    pub fn any_dossier(&mut self, name: &Name) -> Result<Option<Dossier>> {
        self.0.first(&format!("{SELECT} WHERE name = $1"), &values![name.as_str()], dossier)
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
        Ok(self.dossiers(group, text, after, limit)?.into_iter().map(|dossier| dossier.terminal).collect())
    }

    /// Like [`Self::terminals`], with all that is known of each.
    pub fn dossiers(
        &mut self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Dossier>> {
        let sql = format!(
            "{SELECT} WHERE {MATCHING} AND name {0} > $3 ORDER BY name {0} LIMIT $4",
            self.bytewise()
        );
        self.0.query(&sql, &values![group.map_or("", Name::as_str), containing(text), after, limit], dossier)
    }

    /// The names of all that [`Self::terminals`] finds.
    pub fn names(&mut self, group: Option<&Name>, text: &str) -> Result<HashSet<Name>> {
        let sql = format!("SELECT name FROM terminals WHERE {MATCHING}");
        let names =
            self.0.query(&sql, &values![group.map_or("", Name::as_str), containing(text)], |row| {
                Ok(row.text(0)?.parse()?)
            })?;
        Ok(names.into_iter().collect())
    }

    /// Every terminal, or every one in `group`.
    pub fn all_terminals(&mut self, group: Option<&Name>) -> Result<Vec<Terminal>> {
        self.each_dossier(group, |dossier| dossier.terminal)
    }

    /// What `keep` takes from the dossier of every terminal, or of every one in `group`.
    pub fn each_dossier<T>(
        &mut self,
        group: Option<&Name>,
        mut keep: impl FnMut(Dossier) -> T,
    ) -> Result<Vec<T>> {
        let sql = format!("{SELECT} WHERE retired = 0 AND ($1 = '' OR grp = $1)");
        self.0.query(&sql, &values![group.map_or("", Name::as_str)], |row| dossier(row).map(&mut keep))
    }

    /// Like [`Self::each_dossier`], with the retired terminals too.
    pub fn each_dossier_ever<T>(&mut self, mut keep: impl FnMut(Dossier) -> T) -> Result<Vec<T>> {
        self.0.query(SELECT, &[], |row| dossier(row).map(&mut keep))
    }

    /// How many of a group's terminals have given up `release`.
    pub fn failures(&mut self, group: &Name, release: u32) -> Result<usize> {
        let sql =
            "SELECT COUNT(*) FROM terminals WHERE failed > 0 AND failed = $1 AND grp = $2 AND retired = 0";
        Ok(self.0.first(sql, &values![release, group.as_str()], |row| row.integer(0))?.unwrap_or(0))
    }

    /// Keeps reports and statuses from changing any identity until the transaction ends. Call it before
    /// reading one that is to be changed.
    pub fn lock_identities(&mut self) -> Result<()> {
        if self.0.is_postgres() { self.0.script("LOCK TABLE identities IN EXCLUSIVE MODE") } else { Ok(()) }
    }

    /// Replaces the identities of the terminals with these keys.
    pub fn put_identities<'a>(
        &mut self,
        identities: impl IntoIterator<Item = (i64, &'a Identity)>,
    ) -> Result<()> {
        let row = |(id, identity)| Ok(values![id, serde_json::to_string::<Identity>(identity)?]);
        let rows: Vec<[_; 2]> =
            identities.into_iter().map(|entry: (i64, _)| row(entry)).collect::<Result<_>>()?;
        let sql =
            "INSERT INTO identities VALUES {} ON CONFLICT (terminal) DO UPDATE SET body = excluded.body";
        self.0.many(sql, &rows, |_| Ok(())).map(drop)
    }
}
