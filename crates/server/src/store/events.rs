//! The log of decisions and incidents, and who caused each.

use std::{cell::RefCell, collections::BTreeMap, fmt::Display};

use alpine_protocol::Name;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    Session,
    sql::{Row, containing, values},
};

const SELECT: &str = "SELECT id, time, grp, kind, message, actor FROM events";

thread_local! {
    /// Whose request this thread works on, and whether that has led to an event yet.
    static ACTOR: RefCell<Option<(Name, bool)>> = const { RefCell::new(None) };
}

/// A decision or an incident, with its cause.
#[derive(Debug, Serialize, ToSchema)]
pub struct Event {
    /// Rises with each event.
    pub id: i64,
    /// Seconds since 1970.
    pub time: u64,
    /// The group that it concerns; empty for the whole edge.
    pub group: String,
    /// A word for scripts, such as `feedback` or `halted`.
    pub kind: String,
    /// What happened, and why.
    pub message: String,
}

/// An event, and who caused it.
#[derive(Debug, Serialize, ToSchema)]
pub struct Entry {
    /// The event.
    #[serde(flatten)]
    pub event: Event,
    /// The name of the API token that asked for it; none for the edge's own doing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
}

/// Which events to list.
#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct EventFilter {
    /// Only those of this group.
    pub group: String,
    /// Only these kinds, with commas between them.
    pub kind: String,
    /// Only those whose message, or whose token's name, contains this.
    pub search: String,
}

/// Does `work`, whose events all carry the name `actor`. Also returns whether there was any.
pub fn acting_as<T>(actor: Name, work: impl FnOnce() -> T) -> (T, bool) {
    struct Reset;

    impl Drop for Reset {
        fn drop(&mut self) {
            ACTOR.set(None);
        }
    }

    ACTOR.set(Some((actor, false)));
    let _reset = Reset;
    let value = work();
    (value, ACTOR.with_borrow(|actor| matches!(actor, Some((_, true)))))
}

impl Session<'_> {
    /// Records an event, in the store and in the log.
    pub fn log(&mut self, group: Option<&Name>, kind: &str, message: impl Display) -> Result<()> {
        let group = group.map_or("", Name::as_str);
        let message = message.to_string();
        let by = ACTOR.with_borrow_mut(|actor| {
            let (name, has_logged) = actor.as_mut()?;
            *has_logged = true;
            Some(name.to_string())
        });
        tracing::info!(group, kind, by, "{message}");
        self.0.execute(
            "INSERT INTO events (time, grp, kind, message, actor) VALUES ($1, $2, $3, $4, $5)",
            &values![alpine_privacy::unix_time(), group, kind, message, by.unwrap_or_default()],
        )
    }

    /// Up to `limit` events older than event `before`, newest first.
    pub fn events(&mut self, before: i64, limit: u32) -> Result<Vec<Event>> {
        Ok(self
            .entries(&EventFilter::default(), before, limit)?
            .into_iter()
            .map(|entry| entry.event)
            .collect())
    }

    /// Like [`Self::events`], for those that pass a filter.
    pub fn entries(&mut self, filter: &EventFilter, before: i64, limit: u32) -> Result<Vec<Entry>> {
        let sql = format!(
            "{SELECT} WHERE id < $1 AND ($2 = '' OR grp = $2) AND ($3 = ',,' OR $3 LIKE '%,' || kind || ',%') \
             AND LOWER(message || ' ' || actor) LIKE LOWER($4) ESCAPE '!' ORDER BY id DESC LIMIT $5"
        );
        let EventFilter { group, kind, search } = filter;
        self.0.query(
            &sql,
            &values![before, &group[..], format!(",{kind},"), containing(search), limit],
            entry,
        )
    }

    /// The first `limit` events of one kind from the time `since` on.
    pub fn entries_since(&mut self, kind: &str, since: u64, limit: u32) -> Result<Vec<Entry>> {
        let sql = format!("{SELECT} WHERE kind = $1 AND time >= $2 ORDER BY time, id LIMIT $3");
        self.0.query(&sql, &values![kind, since, limit], entry)
    }

    /// When each group last had an event of `kind`.
    pub fn last_times(&mut self, kind: &str) -> Result<BTreeMap<String, u64>> {
        let sql = "SELECT grp, MAX(time) FROM events WHERE kind = $1 GROUP BY grp";
        Ok(self
            .0
            .query(sql, &values![kind], |row| Ok((row.text(0)?.into(), row.integer(1)?)))?
            .into_iter()
            .collect())
    }
}

fn entry(row: Row) -> Result<Entry> {
    let event = Event {
        id: row.integer(0)?,
        time: row.integer(1)?,
        group: row.text(2)?.into(),
        kind: row.text(3)?.into(),
        message: row.text(4)?.into(),
    };
    Ok(Entry { event, by: Some(row.text(5)?).filter(|actor| !actor.is_empty()).map(Into::into) })
}
