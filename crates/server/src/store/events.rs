//! The log of decisions and incidents.

use std::collections::BTreeMap;

use alpine_protocol::Name;
use anyhow::Result;

use super::{
    Session,
    rows::{columns, values},
    sql::{holds, sought},
};
use crate::internal::records::{Act, Event, EventFilter};

struct EventRow {
    id: i64,
    time: u64,
    grp: String,
    kind: String,
    message: String,
    actor: String,
}
columns!(EVENT for EventRow { id, time, grp, kind, message, actor });

impl EventRow {
    fn event(self) -> Event {
        let Self { id, time, grp, kind, message, actor } = self;
        Event { id, time, group: grp, kind, message, by: Some(actor).filter(|actor| !actor.is_empty()) }
    }
}

impl Session {
    /// Records an event, in the store and in the log.
    pub fn add_event(&mut self, act: &Act, group: Option<&Name>, kind: &str, message: String) -> Result<()> {
        let [group, by] = [group, act.by.as_ref()].map(|name| name.map(Name::as_str));
        let group = group.unwrap_or_default();
        act.has_logged.set(true);
        let line = (group.to_owned(), kind.to_owned(), by.map(String::from), message.clone());
        self.once_committed(move || {
            let (group, kind, by, message) = line;
            tracing::info!(group, kind, by, "{message}");
        });
        let sql = "INSERT INTO events (time, grp, kind, message, actor) VALUES ($1, $2, $3, $4, $5)";
        self.execute(sql, &values![act.now, group, kind, message, by.unwrap_or_default()])
    }

    /// Up to `limit` events that pass a filter and are older than event `before`, newest first.
    pub fn events(&mut self, filter: &EventFilter, before: i64, limit: u32) -> Result<Vec<Event>> {
        let EventFilter { group, kind, search } = filter;
        let name =
            Some(search.trim()).filter(|name| name.len() > 2 && name.starts_with('`') && name.ends_with('`'));
        let without_groups = "REPLACE(message, 'group ' || $6, '')";
        let sql = format!(
            "SELECT {EVENT} FROM events WHERE id < $1 AND ($2 = '' OR grp = $2) AND ($3 = ',,' OR $3 LIKE '%,' || kind || ',%') \
             AND {} AND ($6 = '' OR REPLACE({without_groups}, $6, '') <> {without_groups}) ORDER BY id DESC LIMIT $5",
            holds("message || ' ' || actor", "$4", search)
        );
        let parameters =
            values![before, &group[..], format!(",{kind},"), sought(search), limit, name.unwrap_or_default()];
        self.query_map(&sql, &parameters, EventRow::event)
    }

    /// The first `limit` events of one kind from the time `since` on.
    pub fn events_since(&mut self, kind: &str, since: u64, limit: u32) -> Result<Vec<Event>> {
        let sql =
            format!("SELECT {EVENT} FROM events WHERE kind = $1 AND time >= $2 ORDER BY time, id LIMIT $3");
        self.query_map(&sql, &values![kind, since, limit], EventRow::event)
    }

    /// The first `limit` events after the id `after` that are of these kinds, which commas separate.
    pub fn events_after(&mut self, kinds: &str, after: i64, limit: u32) -> Result<Vec<Event>> {
        let sql = format!(
            "SELECT {EVENT} FROM events WHERE id > $1 AND $2 LIKE '%,' || kind || ',%' ORDER BY id LIMIT $3"
        );
        self.query_map(&sql, &values![after, format!(",{kinds},"), limit], EventRow::event)
    }

    /// The id of the last event from before `time`; 0 if there is none.
    pub fn last_event_before(&mut self, time: u64) -> Result<i64> {
        Ok(self
            .first("SELECT id FROM events WHERE time < $1 ORDER BY id DESC LIMIT 1", &values![time])?
            .unwrap_or(0))
    }

    /// When each group last had an event of `kind`.
    pub fn last_times(&mut self, kind: &str) -> Result<BTreeMap<String, u64>> {
        let sql = "SELECT grp, MAX(time) FROM events WHERE kind = $1 GROUP BY grp";
        self.query(sql, &values![kind]).map(BTreeMap::from_iter)
    }
}
