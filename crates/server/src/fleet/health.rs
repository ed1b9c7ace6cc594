//! Whether a terminal does its job, and if not, why. Nothing here rests on a reading's value.

use std::time::{Duration, UNIX_EPOCH};

use alpine_diagnostics::printable;
use alpine_protocol::Field;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{TaskRecord, View, Wanted};
use crate::store::Dossier;

/// Two heartbeats and a margin, in seconds.
const HEARD_WITHIN: u64 = 660;
/// Without slots, a terminal is silent after this many periods, or seconds if that is longer.
const SILENCE: (u64, u64) = (10, 900);
/// The limit of the spool of a terminal of release 0.1, unless its owner has changed it.
const USUAL_SPOOL: u64 = 100_000;

/// A terminal's state, with its reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// The first of the states that applies.
    pub state: State,
    /// Why, in words. It may quote the terminal.
    pub reason: String,
}

/// How a terminal is doing.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Another device uses its name, or one is not heard.
    Conflict,
    /// It has never been heard from.
    New,
    /// Its connection has ended.
    Stopped,
    /// It has missed its heartbeats.
    Offline,
    /// It cannot take the edge's instructions.
    OutOfStep,
    /// The broker refuses its messages.
    BrokerRefuses,
    /// It takes no readings, because too many reports await a receipt.
    SpoolFull,
    /// Its owner offers none of the task's fields.
    NoFields,
    /// A sensor does not answer.
    DeadSensor,
    /// It has given up its group's release.
    Faulty,
    /// A report is overdue.
    Silent,
    /// None of these.
    Ok,
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

impl State {
    /// Whether the terminal is connected, as far as is known.
    pub fn is_present(dossier: &Dossier, now: u64) -> bool {
        absence(dossier, now).is_none()
    }
}

impl View {
    /// The health of a terminal at `now`, in seconds since 1970.
    pub fn health(&self, dossier: &Dossier, now: u64) -> Health {
        let conflict = dossier.identity.conflict(now).map(|conflict| (State::Conflict, conflict.to_string()));
        let wanted = self.wanted(&dossier.terminal.name);
        let task = wanted.and_then(|wanted| wanted.task.as_ref()).filter(|task| !task.fields.is_empty());
        let has_it = |_: &&TaskRecord| {
            wanted.is_some_and(|wanted| self.numbers_of(wanted).contains(&dossier.terminal.status.task))
        };
        let (state, reason) = conflict
            .or_else(|| absence(dossier, now))
            .or_else(|| self.misstep(dossier))
            .or_else(|| obstruction(dossier))
            .or_else(|| unserved(dossier, task.filter(has_it)?))
            .or_else(|| failure(dossier, wanted?))
            .or_else(|| silence(dossier, task?, now))
            .unwrap_or_else(|| (State::Ok, if task.is_some() { "" } else { "its group has no task" }.into()));
        Health { state, reason }
    }

    fn misstep(&self, dossier: &Dossier) -> Option<Finding> {
        let Dossier { terminal, position, .. } = dossier;
        let blockage = self.blockage(&terminal.name, position);
        let refusal = terminal.status.notice.as_ref().filter(|notice| notice.starts_with("refused a"));
        let reason = if blockage.trust > 0 || position.has.trust > self.trust() {
            let delegation = position.has.trust;
            format!(
                "it has delegation {delegation}, which this database has lost; run `alpine-edge trust rotate`"
            )
        } else if blockage.release > 0 {
            "it gets its group's release once no other is on trial or awaits approval".into()
        } else {
            // Anyone can send it something to refuse. That matters only if it goes without.
            let goes_without =
                self.lack_at(&terminal.name, position) != [0; 4] || terminal.status.spooled > 0;
            printable(refusal.filter(|_| goes_without)?, 512)
        };
        Some((State::OutOfStep, reason))
    }
}

type Finding = (State, String);

fn absence(Dossier { terminal, identity, .. }: &Dossier, now: u64) -> Option<Finding> {
    let Some(seen) = terminal.last_seen else {
        let reason = match identity.token_expiry() {
            _ if identity.key().is_some() => "it has joined, but its host has not run yet",
            Some(expiry) if now > expiry => "its token has expired unused",
            _ => "no device has joined with its token yet",
        };
        return Some((State::New, reason.into()));
    };
    // Reports take another way through the edge than a will, and can be stored just after it.
    match identity.gone.filter(|&gone| seen <= gone + 60) {
        Some(gone) => {
            let reason =
                format!("its connection ended at {}: its host has stopped, or its link is down", date(gone));
            Some((State::Stopped, reason))
        }
        None => (now > seen + HEARD_WITHIN)
            .then(|| (State::Offline, format!("it was last heard at {}", date(seen)))),
    }
}

fn obstruction(Dossier { terminal, condition, .. }: &Dossier) -> Option<Finding> {
    let spooled = terminal.status.spooled;
    if condition.as_ref().is_some_and(|condition| condition.broker_refuses) {
        return Some((State::BrokerRefuses, "the broker refuses some of its messages; check the ACL".into()));
    }
    let is_full = condition.as_ref().map_or(spooled >= USUAL_SPOOL, |condition| condition.spool_full);
    is_full.then(|| (State::SpoolFull, format!("{spooled} reports await a receipt, so it takes no readings")))
}

fn unserved(Dossier { terminal, condition, .. }: &Dossier, task: &TaskRecord) -> Option<Finding> {
    let all: Vec<_> = task.fields.iter().map(Field::to_string).collect();
    // A terminal of release 0.1 says so only in words.
    let refuses_all = || {
        let words = format!("asks for {}, which the owner does not offer", all.join(", "));
        terminal.status.notice.as_ref().is_some_and(|notice| notice.ends_with(&words))
    };
    if condition.as_ref().map_or_else(refuses_all, |condition| condition.fields == 0) {
        return Some((State::NoFields, format!("its owner offers none of the fields of task {}", task.id)));
    }
    let dead = Some(&condition.as_ref()?.dead_sensors).filter(|dead| !dead.is_empty())?;
    Some((State::DeadSensor, format!("the sensor for {} does not answer", printable(&dead.join(", "), 512))))
}

fn failure(Dossier { terminal, .. }: &Dossier, Wanted { group, .. }: &Wanted) -> Option<Finding> {
    let failure = terminal.status.failure.as_ref();
    let failure = failure
        .filter(|failure| failure.release > 0 && [group.live, group.trial].contains(&failure.release))?;
    Some((
        State::Faulty,
        format!("it gave up release {}: {}", failure.release, printable(&failure.reason, 512)),
    ))
}

fn silence(dossier: &Dossier, task: &TaskRecord, now: u64) -> Option<Finding> {
    let Dossier { terminal, pacing, condition, identity, last_report, .. } = dossier;
    let period = task.period_ms.max(condition.as_ref().map_or(0, |condition| condition.period_ms)) / 1000;
    // The slot that is picked may be the first of one window and the last of the next.
    let by_slots = pacing.map_or(0, |pacing| 2 * pacing.window().seconds() + pacing.slot.seconds());
    let patience = period.saturating_mul(SILENCE.0).max(by_slots.into()).max(SILENCE.1);
    let since = task.created.max(last_report.unwrap_or(0)).max(identity.started.unwrap_or(0));
    let cause = match terminal.status.withheld {
        0 => "its input gives no values".into(),
        withheld => format!("it has withheld {withheld}, for want of budget or of a checked table"),
    };
    (now > since.saturating_add(patience)).then(|| {
        (State::Silent, format!("it is connected, but has not reported since {}: {cause}", date(since)))
    })
}

/// Seconds since 1970 as an RFC 3339 time.
pub(super) fn date(time: u64) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.min(u32::MAX.into())))
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{Length, Name, Pacing, Split, Status, Summary};

    use super::*;
    use crate::store::Terminal;

    const DAY: u64 = 86_400;

    fn task() -> TaskRecord {
        let fields = vec!["x:0:1".parse().unwrap()];
        let group = Name::default_group();
        TaskRecord {
            id: 1,
            name: String::new(),
            group,
            fields,
            period_ms: 2000,
            split: Split::Even,
            created: DAY,
        }
    }

    fn dossier(status: Status) -> Dossier {
        let group = Name::default_group();
        let terminal = Terminal {
            name: group.clone(),
            group,
            label: String::new(),
            status,
            last_seen: Some(DAY),
            reports: 0,
            epsilon: None,
            spent: 0.0,
        };
        Dossier {
            id: 1,
            terminal,
            pacing: None,
            condition: None,
            identity: Default::default(),
            position: Default::default(),
            last_status: Some(DAY),
            last_report: None,
            reported_release: 0,
        }
    }

    #[test]
    fn silence_is_judged_by_the_terminals_own_pace() {
        let mut dossier = dossier(Status::default());
        let is_silent = |dossier: &Dossier, seconds| silence(dossier, &task(), DAY + seconds).is_some();
        assert_eq!([900, 901].map(|seconds| is_silent(&dossier, seconds)), [false, true]);
        dossier.pacing =
            Some(Pacing { budget: "4/day".parse().ok(), slot: Length::HOUR, summary: Summary::Mean });
        assert_eq!([2 * DAY, 3 * DAY].map(|seconds| is_silent(&dossier, seconds)), [false, true]);
        assert_eq!([660, 661].map(|seconds| State::is_present(&dossier, DAY + seconds)), [true, false]);
    }

    #[test]
    fn a_terminal_of_release_0_1_is_judged_by_what_its_status_has() {
        let notice = Some("task 1 asks for x:0:1, which the owner does not offer".into());
        let dossier = dossier(Status { notice, spooled: USUAL_SPOOL, ..Status::default() });
        let found = [unserved(&dossier, &task()), obstruction(&dossier)].map(|finding| finding.unwrap().0);
        assert_eq!(found, [State::NoFields, State::SpoolFull]);
    }
}
