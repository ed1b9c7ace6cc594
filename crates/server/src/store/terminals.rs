//! The roster, and what is known of each terminal.

use alpine_protocol::{Announcement, Epsilon, Name, Pacing, Status};
use anyhow::Result;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Ranges, Session, Store,
    sql::{Row, values},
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

/// A terminal, and how it spaces its reports.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct PacedTerminal {
    /// The terminal.
    #[serde(flatten)]
    pub terminal: Terminal,
    /// Its budget and its slots. A terminal that has them is silent between reports, but for its status.
    pub pacing: Option<Pacing>,
}

const SELECT: &str = "SELECT name, grp, label, status, status_time, last_time, reports, last_step, steps \
                      FROM terminals JOIN progress ON id = terminal WHERE retired = 0";

fn terminal(row: Row) -> Result<Terminal> {
    Ok(paced_terminal(row)?.terminal)
}

fn paced_terminal(row: Row) -> Result<PacedTerminal> {
    let Announcement { status, pacing, .. } = row.json(3)?;
    let terminal = Terminal {
        name: row.text(0)?.parse()?,
        group: row.text(1)?.parse()?,
        label: row.text(2)?.into(),
        status,
        last_seen: Some(row.integer::<u64>(4)?.max(row.integer(5)?)).filter(|&time| time > 0),
        reports: row.integer(6)?,
        epsilon: Epsilon::from_step(row.integer(7)?).map(Epsilon::get),
        spent: row.integer::<u64>(8)? as f64 / f64::from(Epsilon::STEPS_PER_UNIT),
    };
    Ok(PacedTerminal { terminal, pacing })
}

impl Session<'_> {
    /// Puts a terminal on the roster, or updates it. Returns the lowest sequence number that is
    /// above all of its stored ones.
    pub fn enrol(&mut self, name: &Name, group: &Name, label: &str) -> Result<u64> {
        let sql = "INSERT INTO terminals VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM terminals), $1, $2, $3, 0, '{}', 0) \
                   ON CONFLICT (name) DO UPDATE SET grp = excluded.grp, label = excluded.label, retired = 0 RETURNING id";
        let id: i64 = self
            .0
            .first(sql, &values![name.as_str(), group.as_str(), label], |row| row.integer(0))?
            .unwrap_or(0);
        self.0.execute(
            "INSERT INTO progress VALUES ($1, $2, 0, 0, 0, 0) ON CONFLICT DO NOTHING",
            &values![id, Vec::new()],
        )?;
        let stored =
            self.0.first("SELECT stored FROM progress WHERE terminal = $1", &values![id], |row| {
                Ok(Ranges::decode(row.bytes(0)?))
            })?;
        Ok(stored.and_then(|ranges| ranges.0.last().map(|&(_, last)| last + 1)).unwrap_or(0))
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
        Ok(self.paced_terminal(name)?.map(|paced| paced.terminal))
    }

    /// One terminal, with its pacing.
    pub fn paced_terminal(&mut self, name: &Name) -> Result<Option<PacedTerminal>> {
        self.0.first(&format!("{SELECT} AND name = $1"), &values![name.as_str()], paced_terminal)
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
        Ok(self.paced_terminals(group, text, after, limit)?.into_iter().map(|paced| paced.terminal).collect())
    }

    /// Like [`Self::terminals`], with each one's pacing.
    pub fn paced_terminals(
        &mut self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<PacedTerminal>> {
        let pattern =
            format!("%{}%", text.to_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_"));
        let sql = format!(
            "{SELECT} AND ($1 = '' OR grp = $1) AND LOWER(name || ' ' || label) LIKE $2 ESCAPE '!' AND name {0} > $3 ORDER BY name {0} LIMIT $4",
            self.bytewise()
        );
        self.0.query(&sql, &values![group.map_or("", Name::as_str), pattern, after, limit], paced_terminal)
    }

    /// Every terminal, or every one in `group`.
    pub fn all_terminals(&mut self, group: Option<&Name>) -> Result<Vec<Terminal>> {
        self.0.query(
            &format!("{SELECT} AND ($1 = '' OR grp = $1)"),
            &values![group.map_or("", Name::as_str)],
            terminal,
        )
    }
}

impl Store {
    /// Records what terminals have said of themselves at `now`. `statuses` is sorted by id, so that
    /// replicas lock rows in the same order.
    pub fn record_statuses<'a>(
        &self,
        statuses: impl Iterator<Item = (i64, &'a Status)>,
        now: u64,
    ) -> Result<()> {
        self.record_announcements(
            statuses
                .map(|(id, status)| (id, Announcement { status: status.clone(), ..Announcement::default() })),
            now,
        )
    }

    /// Like [`Self::record_statuses`], with all that was announced.
    pub fn record_announcements(
        &self,
        statuses: impl Iterator<Item = (i64, Announcement)>,
        now: u64,
    ) -> Result<()> {
        self.write(|db| {
            for (id, status) in statuses {
                db.execute(
                    "UPDATE terminals SET status = $1, status_time = $2 WHERE id = $3",
                    &values![serde_json::to_string(&status)?, now, id],
                )?;
            }
            Ok(())
        })
    }
}
