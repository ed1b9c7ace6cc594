//! Takes in what terminals send: each report once, and each status once it is known to be theirs.

use std::{
    collections::{BTreeMap, HashMap},
    ops::RangeInclusive,
    sync::Arc,
};

use alpine_protocol::{
    Mark, Name, Seal, TerminalKey,
    internal::{Received, Report, StatusMessage},
};
use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{change::Change, replica::Replica, sums::filed};
use crate::internal::{
    clock,
    lineage::{Alias, Conflict, Heard, Identity, Novelty, Progress, Rules},
    records::{Act, Member, TerminalId},
    store::{Document, NewReport, Store},
};

pub struct Intake {
    pub(super) replica: Arc<Replica>,
    pub(super) requires_keys: bool,
}

/// A report that has arrived.
pub struct Arrival {
    pub terminal: TerminalId,
    pub report: Report,
    /// Not yet checked.
    pub seal: Option<Seal>,
}

/// A message that has arrived on the status topic of a terminal on the roster.
pub struct Statement {
    pub name: Name,
    pub member: Member,
    pub received: Received,
}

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

#[derive(Serialize, Deserialize)]
struct SureTime {
    time: u64,
}

impl Document for SureTime {
    const KIND: &'static str = "sure-time";
}

/// The reports of one transaction.
struct Batch<'a> {
    terminals: BTreeMap<TerminalId, (Identity, Progress)>,
    /// The task that each number is an alias of, if it is one.
    aliases: HashMap<u32, Option<u32>>,
    /// The new reports, of which so many are in the store already.
    new: Vec<NewReport<'a>>,
    written: usize,
}

impl Intake {
    /// Durably stores the reports that are their terminals', and new. Returns each one's fate.
    pub fn store_reports(&self, act: &Act, arrivals: &[Arrival]) -> Result<Vec<Fate>> {
        store_reports(&self.replica.store, act, arrivals, self.requires_keys)
    }

    /// Judges messages in the order of their arrival, and records the statuses that are believed.
    pub fn hear(&self, act: &Act, statements: &[Statement]) -> Result<Vec<Heard>> {
        hear(&self.replica.store, act, statements, self.requires_keys)
    }

    /// Adds the newly stored reports to the counts.
    pub fn count(&self) -> Result<()> {
        self.replica.store.count()
    }

    /// Deletes what is from before `cutoff`, for as long as it may `go_on`. Returns how many reports went.
    pub fn expire(&self, act: &Act, cutoff: u64, go_on: impl FnMut() -> bool) -> Result<usize> {
        self.count()?;
        self.replica.store.expire(cutoff..act.now + clock::TOLERANCE, go_on)
    }

    /// The time that has surely come. A leap is believed if it `is_confirmed`; else it is made up for at twice the pace of
    /// the seconds that have `passed`.
    pub(crate) fn sure_time(&self, act: &Act, is_confirmed: bool, passed: u64) -> Result<u64> {
        self.replica.note(act, |change| {
            let known = change.get::<SureTime>("")?.map_or(act.now, |known| known.time);
            let time = if is_confirmed || act.now <= known + clock::TOLERANCE {
                act.now
            } else {
                known + 2 * passed
            };
            change.put("", &SureTime { time: time.max(known) }).map(|()| time)
        })
    }

    /// Adds `seconds` to the arrival of what came at `times` of a clock that was behind, and counts it where it belongs.
    pub(crate) fn correct_times(&self, act: &Act, times: RangeInclusive<u64>, seconds: u64) -> Result<()> {
        self.replica.note(act, |change| {
            let moved = change.postpone_arrivals(times, seconds)?;
            change.log(
                None,
                "clock",
                format_args!("{moved} reports that were counted at a wrong time are moved to the right one"),
            )
        })
    }

    pub fn requires_keys(&self) -> bool {
        self.requires_keys
    }
}

pub(crate) fn store_reports(
    store: &Store,
    act: &Act,
    arrivals: &[Arrival],
    requires_keys: bool,
) -> Result<Vec<Fate>> {
    let rules = Rules { now: act.now, requires_keys };
    store.note(|session| {
        let change = &mut Change { session, act };
        let before = change.lock_for_reports(arrivals.iter().map(|arrival| arrival.terminal).collect())?;
        let keys: HashMap<_, _> = before
            .iter()
            .map(|(id, (identity, _))| (id, identity.key().map(TerminalKey::fingerprint)))
            .collect();
        let stored = |arrival: &Arrival, is_new| Fate::Stored {
            is_new,
            sealed: keys[&arrival.terminal].zip(arrival.seal.map(|seal| seal.mark)),
        };
        let mut batch =
            Batch { terminals: before.clone(), aliases: HashMap::new(), new: Vec::new(), written: 0 };
        let mut fates = vec![Fate::Dropped("not authenticated"); arrivals.len()];
        let mut suspects = Vec::new();
        for (arrival @ Arrival { terminal, report, seal }, fate) in arrivals.iter().zip(&mut fates) {
            let Some((identity, progress)) = batch.terminals.get_mut(terminal) else { continue };
            if !identity.has_sent(&report.encode(), *seal, rules) {
                continue;
            }
            if progress.meet(identity, report, act.now) {
                *fate = batch.add(change, arrival).map(|()| stored(arrival, true))?;
            } else {
                suspects.push((arrival, fate));
            }
        }
        // After the others, among which a suspect's original may be.
        for (arrival, fate) in suspects {
            *fate = match batch.compare(change, arrival)? {
                Novelty::TooMany => Fate::Dropped("too many"),
                novelty => stored(arrival, novelty != Novelty::Copy),
            };
        }

        let rows = || batch.terminals.iter().map(|(&id, after)| (id, &before[&id], after));
        change
            .put_progress(rows().filter(|(_, old, new)| old.1 != new.1).map(|(id, _, new)| (id, &new.1)))?;
        change
            .put_identities(rows().filter(|(_, old, new)| old.0 != new.0).map(|(id, _, new)| (id, &new.0)))?;
        filed::file_reports(change, &batch.new, act.now)?;
        batch.write(change).map(|()| fates)
    })
}

pub(crate) fn hear(
    store: &Store,
    act: &Act,
    statements: &[Statement],
    requires_keys: bool,
) -> Result<Vec<Heard>> {
    store.note(|session| {
        let change = &mut Change { session, act };
        let before =
            change.lock_for_statuses(statements.iter().map(|statement| statement.member.id).collect())?;
        let mut terminals = before.clone();
        let mut latest = BTreeMap::new();
        let mut outcomes = Vec::new();
        for Statement { name, member, received } in statements {
            let heard =
                terminals.get_mut(&member.id).map_or_else(Heard::default, |(identity, has_status)| {
                    let is_first = !*has_status && !latest.contains_key(&member.id);
                    identity.take_in(received, is_first, Rules { now: act.now, requires_keys })
                });
            if let Some(conflict) = heard.conflict {
                log_conflict(change, name, &member.group, conflict)?;
            }
            if let (Some(position), StatusMessage::Status(status)) = (&heard.position, &received.message) {
                let failed = status.failure.as_ref().map(|failure| failure.release);
                latest.insert(
                    member.id,
                    (&**status, failed.filter(|&release| release > position.floor.release)),
                );
            }
            outcomes.push(heard);
        }
        let changed = terminals.iter().filter(|(id, after)| before[id] != **after);
        change.put_identities(changed.map(|(&id, (identity, _))| (id, identity)))?;
        change.put_statuses(latest, act.now).map(|()| outcomes)
    })
}

impl<'a> Batch<'a> {
    fn add(&mut self, change: &mut Change<'_>, arrival: &'a Arrival) -> Result<()> {
        let Arrival { terminal, report, .. } = arrival;
        let (identity, progress) = self.terminals.get_mut(terminal).expect("its report was authenticated");
        let task = match self.aliases.get(&report.task) {
            _ if !progress.add(identity, report) => Some(0),
            Some(&task) => task,
            None => {
                let task = change.get::<Alias>(report.task)?.map(|alias| alias.task);
                *self.aliases.entry(report.task).or_insert(task)
            }
        };
        self.new.push(NewReport { terminal: *terminal, report, mark: arrival.mark(), task });
        Ok(())
    }

    fn write(&mut self, change: &mut Change<'_>) -> Result<()> {
        let (from, now) = (std::mem::replace(&mut self.written, self.new.len()), change.act.now);
        change.add_reports(&self.new[from..], now)
    }

    /// Adds a report whose sequence number was stored before, if it is another one.
    fn compare(&mut self, change: &mut Change<'_>, arrival: &'a Arrival) -> Result<Novelty> {
        let (Arrival { terminal, report, .. }, now) = (arrival, change.act.now);
        self.write(change)?;
        let namesakes = change.namesakes(*terminal, report)?;
        let (identity, progress) = self.terminals.get_mut(terminal).expect("its report was authenticated");
        let novelty = progress.compare(identity, report, arrival.mark(), &namesakes, now);
        if let Novelty::New(conflict) = novelty {
            if let Some(conflict) = conflict
                && let Some((name, group)) = change.name_of(*terminal)?
            {
                log_conflict(change, &name, &group, conflict)?;
            }
            self.add(change, arrival)?;
        }
        Ok(novelty)
    }
}

impl Arrival {
    fn mark(&self) -> Mark {
        self.seal.map_or(Mark::NONE, |seal| seal.mark)
    }
}

fn log_conflict(change: &mut Change<'_>, name: &Name, group: &Name, conflict: Conflict) -> Result<()> {
    change.log(Some(group), "conflict", format_args!("the terminal `{name}`: {conflict}"))
}
