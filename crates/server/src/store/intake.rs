//! Stores each report once. A report is a copy only if the same bytes, from the same run, are stored.

use std::collections::{BTreeMap, HashMap, hash_map::Entry};

use alpine_protocol::{Mark, Name, Report, Seal, TerminalKey, Timing};
use anyhow::Result;

use super::{
    Alias, Conflict, Identity, REPORTS_LOCK, Ranges, Rules, Session, Store,
    sql::{Connection, Value, values},
};

/// The most different reports that one terminal can have with one time and sequence number.
const MAX_NAMESAKES: usize = 64;

/// A report that has arrived.
pub struct Arrival {
    /// Its terminal's key in the store.
    pub terminal: i64,
    /// The report.
    pub report: Report,
}

/// An [`Arrival`], with the rest of its message.
pub struct Delivery {
    /// The report.
    pub arrival: Arrival,
    /// What its time means.
    pub timing: Timing,
    /// Its seal, which is not yet checked.
    pub seal: Option<Seal>,
}

/// What became of a report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It is stored, and can have a receipt.
    Stored {
        /// Whether it was not stored before.
        is_new: bool,
        /// The fingerprint of the key that sealed it, and its mark.
        sealed: Option<(u32, Mark)>,
    },
    /// It is not stored, for this reason.
    Dropped(&'static str),
}

/// A terminal's rows, while they are locked.
struct Progress {
    stored: Ranges,
    reports: i64,
    steps: i64,
    last_step: u8,
    last_release: u32,
    expired_below: u64,
    expired_until: u32,
    /// Whether any report was the terminal's.
    is_heard: bool,
    before: Identity,
    identity: Identity,
    key: Option<u32>,
}

/// The work of one transaction.
struct Intake<'a> {
    db: &'a mut Connection,
    now: u64,
    /// The task that each number is an alias of, if it is one.
    aliases: HashMap<u32, Option<u32>>,
    rows: Vec<[Value; 7]>,
}

impl Store {
    /// Durably stores the reports that are new, and have no seal. Returns how many those were.
    pub fn ingest(&self, arrivals: &[Arrival], now: u64) -> Result<usize> {
        let whole = |Arrival { terminal, report }: &Arrival| Delivery {
            arrival: Arrival { terminal: *terminal, report: report.clone() },
            timing: Timing::default(),
            seal: None,
        };
        let deliveries: Vec<_> = arrivals.iter().map(whole).collect();
        let fates = self.take_in(&deliveries, Rules { now, requires_keys: false })?;
        Ok(fates.iter().filter(|fate| matches!(fate, Fate::Stored { is_new: true, .. })).count())
    }

    /// Durably stores the reports that are their terminals', and new. Returns each one's fate.
    pub fn take_in(&self, deliveries: &[Delivery], rules: Rules) -> Result<Vec<Fate>> {
        self.write(|db| {
            let mut terminals = lock(db, deliveries)?;

            let mut intake = Intake { db, now: rules.now, aliases: HashMap::new(), rows: Vec::new() };
            let mut fates = vec![Fate::Dropped("not authenticated"); deliveries.len()];
            let mut suspects = Vec::new();
            for (delivery, fate) in deliveries.iter().zip(&mut fates) {
                let Delivery { arrival: Arrival { terminal, report }, timing, seal } = delivery;
                let bytes = report.encode_timed(*timing);
                let Some(progress) = terminals.get_mut(terminal) else { continue };
                if !progress.identity.has_sent(&bytes, *seal, rules) {
                    continue;
                }
                progress.begin();
                if progress.stored.insert(report.seq) {
                    *fate = intake.add(progress, delivery, bytes)?;
                } else {
                    suspects.push((delivery, bytes, fate));
                }
            }
            // After the others, among which a suspect's original may be.
            for (delivery, bytes, fate) in suspects {
                if let Some(progress) = terminals.get_mut(&delivery.arrival.terminal) {
                    *fate = intake.compare(progress, delivery, bytes)?;
                }
            }
            save(intake.db, &terminals, rules.now)?;
            intake.flush()?;
            Ok(fates)
        })
    }
}

impl Progress {
    fn begin(&mut self) {
        self.is_heard = true;
        if self.key.is_some() && self.identity.inherited.is_none() {
            self.identity.inherited = Some(self.stored.end());
        }
    }

    fn fate(&self, delivery: &Delivery, is_new: bool) -> Fate {
        Fate::Stored { is_new, sealed: self.key.zip(delivery.seal.map(|seal| seal.mark)) }
    }
}

impl Intake<'_> {
    fn add(&mut self, progress: &mut Progress, delivery: &Delivery, bytes: Vec<u8>) -> Result<Fate> {
        let Arrival { terminal, report } = &delivery.arrival;
        let is_vouched = progress.identity.lineage.vouches_for(report);
        let task = if is_vouched { self.aliased(report.task)? } else { Some(0) };
        progress.reports += 1;
        progress.steps += i64::from(report.epsilon.step());
        progress.last_step = report.epsilon.step();
        progress.last_release = if is_vouched { report.release } else { 0 };
        let mark = u32::from(mark_of(delivery).0);
        self.rows.push(values![*terminal, report.seq, self.now, bytes, report.time, mark, task]);
        Ok(progress.fate(delivery, true))
    }

    /// Stores a report whose sequence number was stored before, unless it is a copy.
    fn compare(&mut self, progress: &mut Progress, delivery: &Delivery, bytes: Vec<u8>) -> Result<Fate> {
        let Arrival { terminal, report } = &delivery.arrival;
        self.flush()?;
        let sql = "SELECT report, mark FROM reports WHERE taken = $1 AND terminal = $2 AND seq = $3";
        let namesakes = self.db.query(sql, &values![report.time, *terminal, report.seq], |row| {
            Ok(row.bytes(0)? == bytes && Mark(row.integer(1)?).agrees_with(mark_of(delivery)))
        })?;
        let may_have_expired = report.seq < progress.expired_below && report.time <= progress.expired_until;
        if namesakes.contains(&true) || may_have_expired {
            return Ok(progress.fate(delivery, false));
        }
        if namesakes.len() >= MAX_NAMESAKES {
            return Ok(Fate::Dropped("too many"));
        }
        // Ranges that are full have closed gaps, and a new device's numbers may overlap the old one's.
        let is_explained = progress.stored.is_full() || Some(report.seq) < progress.identity.inherited;
        if !is_explained && progress.identity.note(Conflict::Shared, self.now) {
            self.log_conflict(*terminal)?;
        }
        self.add(progress, delivery, bytes)
    }

    fn log_conflict(&mut self, terminal: i64) -> Result<()> {
        let sql = "SELECT name, grp FROM terminals WHERE id = $1";
        let read = |row: super::sql::Row| Ok((row.text(0)?.parse::<Name>()?, row.text(1)?.parse()?));
        let Some((name, group)) = self.db.first(sql, &values![terminal], read)? else { return Ok(()) };
        Session(self.db).log_conflict(&name, &group, Conflict::Shared)
    }

    fn aliased(&mut self, number: u32) -> Result<Option<u32>> {
        Ok(match self.aliases.entry(number) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(Session(self.db).get(number)?.map(|alias: Alias| alias.task)),
        })
    }

    /// Readers of reports wait from here until the commit, so this comes as late as it can.
    fn flush(&mut self) -> Result<()> {
        if self.db.is_postgres() && !self.rows.is_empty() {
            self.db.script(&format!("SELECT pg_advisory_xact_lock_shared({REPORTS_LOCK})"))?;
        }
        let sql = "INSERT INTO reports (terminal, seq, received, report, taken, mark, task) VALUES {}";
        self.db.many(sql, &std::mem::take(&mut self.rows), |_| Ok(())).map(drop)
    }
}

fn mark_of(delivery: &Delivery) -> Mark {
    delivery.seal.map_or(Mark::NONE, |seal| seal.mark)
}

fn lock(db: &mut Connection, deliveries: &[Delivery]) -> Result<BTreeMap<i64, Progress>> {
    let sql = "SELECT terminal, stored, reports, steps, last_step, last_release, expired_below, expired_until, body \
               FROM identities JOIN progress USING (terminal) WHERE terminal IN ({})";
    let terminals = deliveries.iter().map(|delivery| delivery.arrival.terminal);
    db.lock_rows(sql, "identities, progress", terminals, |row| {
        let identity: Identity = row.json(8)?;
        Ok(Progress {
            stored: Ranges::decode(row.bytes(1)?),
            reports: row.integer(2)?,
            steps: row.integer(3)?,
            last_step: row.integer(4)?,
            last_release: row.integer(5)?,
            expired_below: row.integer(6)?,
            expired_until: row.integer(7)?,
            is_heard: false,
            key: identity.key().map(TerminalKey::fingerprint),
            before: identity.clone(),
            identity,
        })
    })
}

fn save(db: &mut Connection, terminals: &BTreeMap<i64, Progress>, now: u64) -> Result<()> {
    let heard = || terminals.iter().filter(|(_, progress)| progress.is_heard);
    let rows: Vec<_> = heard()
        .map(|(&id, p)| values![id, p.stored.encode(), p.reports, p.steps, p.last_step, now, p.last_release])
        .collect();
    let upsert = "INSERT INTO progress (terminal, stored, reports, steps, last_step, last_time, last_release) VALUES {} \
                  ON CONFLICT (terminal) DO UPDATE SET stored = excluded.stored, reports = excluded.reports, \
                  steps = excluded.steps, last_step = excluded.last_step, last_time = excluded.last_time, \
                  last_release = excluded.last_release";
    db.many(upsert, &rows, |_| Ok(()))?;
    let changed = heard().filter(|(_, progress)| progress.identity != progress.before);
    Session(db).put_identities(changed.map(|(&id, progress)| (id, &progress.identity)))
}
