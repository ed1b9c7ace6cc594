//! Records what terminals say of themselves, once it is known to be theirs.

use std::collections::BTreeMap;

use alpine_protocol::{Announcement, Bulletin, Name, Received, Rejection, Status};
use anyhow::Result;

use super::{
    Conflict, Doubt, Identity, Member, Numbers, Position, Rules, Session, Store,
    identity::Verdict,
    sql::{Connection, Value, values},
};

/// A bulletin that has arrived under the name of a terminal on the roster.
pub struct Hearing {
    /// The name.
    pub name: Name,
    /// The terminal.
    pub member: Member,
    /// The bulletin.
    pub received: Received,
}

/// What became of a bulletin.
#[derive(Debug, Default)]
pub struct Heard {
    /// Why it is not the terminal's.
    pub rejection: Option<Rejection>,
    /// Whether the device is to be told that it is accepted.
    pub awaits_answer: bool,
    /// Where the terminal stands, if this was its latest status.
    pub position: Option<Position>,
    /// The numbers that it holds, and that this database has lost.
    pub lost: Option<Numbers>,
}

/// A terminal's row, while it is locked.
struct Locked {
    before: Identity,
    identity: Identity,
    has_been_heard: bool,
}

impl Store {
    /// Judges bulletins in the order of their arrival, and records those that are believed.
    pub fn hear(&self, hearings: &[Hearing], rules: Rules) -> Result<Vec<Heard>> {
        self.write(|db| {
            let mut rows = lock(db, hearings)?;
            let mut latest = BTreeMap::new();
            let mut outcomes = Vec::new();
            for hearing in hearings {
                let Some(row) = rows.get_mut(&hearing.member.id) else {
                    outcomes.push(Heard::default());
                    continue;
                };
                let heard = row.hear(&mut Session(db), hearing, rules)?;
                if let (Some(position), Bulletin::Status(status)) =
                    (&heard.position, &hearing.received.bulletin)
                {
                    latest.insert(hearing.member.id, (status, position.floor));
                }
                outcomes.push(heard);
            }
            let changed = rows.iter().filter(|(_, row)| row.identity != row.before);
            Session(db).put_identities(changed.map(|(&id, row)| (id, &row.identity)))?;
            record(db, latest.into_iter().map(|(id, (status, floor))| row(id, status, floor, rules.now)))?;
            Ok(outcomes)
        })
    }

    /// Records statuses as they are, whoever sent them.
    pub fn record_statuses<'a>(
        &self,
        statuses: impl Iterator<Item = (i64, &'a Status)>,
        now: u64,
    ) -> Result<()> {
        let whole = |status: &Status| Announcement { status: status.clone(), ..Announcement::default() };
        let latest: BTreeMap<i64, &Status> = statuses.collect();
        self.write(|db| {
            record(
                db,
                latest.into_iter().map(|(id, status)| row(id, &whole(status), Numbers::default(), now)),
            )
        })
    }
}

impl Locked {
    fn hear(&mut self, session: &mut Session<'_>, hearing: &Hearing, rules: Rules) -> Result<Heard> {
        let Hearing { name, member, received } = hearing;
        let identity = &mut self.identity;
        let mut heard = Heard::default();
        match (identity.hear(received, rules), &received.bulletin) {
            (Verdict::Stale, _) => {}
            (Verdict::Rejected(rejection), _) => heard.rejection = Some(rejection),
            (Verdict::Believed { awaits_answer }, Bulletin::Status(status)) => {
                if !std::mem::replace(&mut self.has_been_heard, true) && received.sender.is_some() {
                    // This database has sent it nothing yet, so whatever it holds is from a lost one.
                    let ceiling = Numbers { trust: status.status.trust, ..Numbers::default() };
                    identity.lineage.begin_doubt(Doubt { ceiling, covers_reports: true });
                }
                heard.awaits_answer = awaits_answer;
                heard.lost = identity.lineage.settle(Numbers::held(status));
                heard.position = Some(Position::of(status, identity));
            }
            (Verdict::Believed { awaits_answer }, _) => heard.awaits_answer = awaits_answer,
        }
        let rivalry = identity.has_rival_runs().then_some(Conflict::Shared);
        if let Some(conflict) = heard.rejection.map(Conflict::Rejected).or(rivalry)
            && identity.note(conflict, rules.now)
        {
            session.log_conflict(name, &member.group, conflict)?;
        }
        Ok(heard)
    }
}

impl Session<'_> {
    pub(super) fn log_conflict(&mut self, name: &Name, group: &Name, conflict: Conflict) -> Result<()> {
        self.log(Some(group), "conflict", format_args!("the terminal `{name}`: {conflict}"))
    }
}

/// Locks the rows in the order of their keys, so that replicas queue instead of deadlocking.
fn lock(db: &mut Connection, hearings: &[Hearing]) -> Result<BTreeMap<i64, Locked>> {
    let sql = "SELECT terminal, body, status_time FROM identities JOIN terminals ON id = terminal \
               WHERE retired = 0 AND terminal IN ({})";
    db.lock_rows(sql, "identities", hearings.iter().map(|hearing| hearing.member.id), |row| {
        let identity: Identity = row.json(1)?;
        Ok(Locked { before: identity.clone(), identity, has_been_heard: row.integer::<u64>(2)? > 0 })
    })
}

fn row(id: i64, status: &Announcement, floor: Numbers, now: u64) -> Result<[Value; 4]> {
    let failed = status.status.failure.as_ref().map(|failure| failure.release);
    let failed = failed.filter(|&release| release > floor.release).unwrap_or(0);
    Ok(values![id, serde_json::to_string(status)?, now, failed])
}

fn record(db: &mut Connection, rows: impl Iterator<Item = Result<[Value; 4]>>) -> Result<()> {
    let sql = "WITH news (id, status, time, failed) AS (VALUES {}) \
               UPDATE terminals SET status = news.status, status_time = news.time, failed = news.failed \
               FROM news WHERE terminals.id = news.id";
    db.many(sql, &rows.collect::<Result<Vec<_>>>()?, |_| Ok(())).map(drop)
}
