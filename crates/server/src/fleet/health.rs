//! Whether a terminal does its job, and if not, why. Nothing here rests on a reading's value.

use alpine_diagnostics::printable;
use alpine_protocol::{
    Condition, Field,
    internal::{Status, Task},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::view::{View, Wanted};
use crate::internal::{
    clock,
    records::{Terminal, date},
};

/// A terminal is offline after two heartbeats and this many seconds.
const MARGIN: u64 = 60;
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
    /// Its owner has paused it.
    Paused,
    /// It cannot take the edge's instructions, or its clock is wrong.
    OutOfStep,
    /// The broker refuses its messages.
    BrokerRefuses,
    /// It takes no readings, because too many reports await a receipt.
    SpoolFull,
    /// It cannot serve its task: its owner offers none of the fields, or it cannot take part in those secure sums.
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

type Finding = (State, String);

/// The health of a terminal at `now`, in seconds since 1970.
pub fn of(terminal: &Terminal, view: &View, now: u64) -> Health {
    let status = &terminal.status;
    let conflict = terminal.identity.conflict(now).map(|conflict| (State::Conflict, conflict.to_string()));
    let wanted = view.wanted(&terminal.name);
    let task = wanted.and_then(|wanted| wanted.task.as_ref()).filter(|task| !task.fields.is_empty());
    let has_it = |_: &&Task| wanted.is_some_and(|wanted| wanted.task_numbers.contains(&status.task));
    let condition = status.condition.clone().unwrap_or_else(|| condition_under_0_1(status, task));
    let (state, reason) = conflict
        .or_else(|| absence(terminal, now).filter(|_| !status.paused))
        .or_else(|| pause(terminal, now))
        .or_else(|| misstep(terminal, view))
        .or_else(|| obstruction(&condition, status))
        .or_else(|| {
            task.filter(has_it)
                .and_then(|task| unserved(&condition, status, task).or_else(|| left_out(status, wanted?)))
        })
        .or_else(|| failure(status, wanted?))
        .or_else(|| wrong_clock(terminal))
        .or_else(|| silence(terminal, &condition, task?, now))
        .unwrap_or_else(|| (State::Ok, if task.is_some() { "" } else { "its group has no task" }.into()));
    Health { state, reason }
}

/// Whether the terminal is connected, as far as is known.
pub fn is_present(terminal: &Terminal, now: u64) -> bool {
    absence(terminal, now).is_none()
}

/// An owner who has paused a terminal may well switch it off too.
fn pause(terminal: &Terminal, now: u64) -> Option<Finding> {
    let besides = absence(terminal, now).map(|(_, reason)| format!(", and {reason}")).unwrap_or_default();
    terminal.status.paused.then(|| (State::Paused, format!("its owner has paused it{besides}")))
}

fn misstep(terminal: &Terminal, view: &View) -> Option<Finding> {
    let position = &terminal.position();
    let blockage = view.blockage(&terminal.name, position);
    let refusal = terminal.status.notice.as_ref().filter(|notice| notice.starts_with("refused a"));
    let reason = if blockage.trust > 0 || position.has.trust > view.trust() {
        let delegation = position.has.trust;
        format!(
            "it has delegation {delegation}, which this database has lost; run `alpine-edge trust rotate`"
        )
    } else if blockage.release > 0 {
        "it gets its group's release once no other is on trial or awaits approval".into()
    } else {
        // Anyone can send it something to refuse. That matters only if it goes without.
        let goes_without = !view.lack(&terminal.name, position).is_nothing() || terminal.status.spooled > 0;
        printable(refusal.filter(|_| goes_without)?, 512)
    };
    Some((State::OutOfStep, reason))
}

fn wrong_clock(terminal: &Terminal) -> Option<Finding> {
    let (own, edge) = terminal.status.clock.zip(terminal.last_status)?;
    let way = if own > edge { "ahead of" } else { "behind" };
    let reason = || {
        format!(
            "its clock is {} minutes {way} the edge's, so its reports may count at the wrong time",
            own.abs_diff(edge).saturating_add(30) / 60
        )
    };
    (own.abs_diff(edge) > clock::NOTICEABLE).then(|| (State::OutOfStep, reason()))
}

/// Whether a time is one that a right clock can have noted.
fn is_past(time: u64, now: u64) -> bool {
    time <= now + clock::NOTICEABLE
}

fn absence(terminal: &Terminal, now: u64) -> Option<Finding> {
    let identity = &terminal.identity;
    let Some(seen) = terminal.last_seen().filter(|_| !identity.is_vacant) else {
        let reason = match identity.token_expiry() {
            _ if identity.key().is_some() => "it has joined, but its host has not run yet",
            Some(expiry) if now > expiry => "its token has expired unused",
            _ => "no device has joined with its token yet",
        };
        return Some((State::New, reason.into()));
    };
    let Some(seen) = [Some(seen), terminal.last_status, terminal.last_report()]
        .into_iter()
        .flatten()
        .filter(|&time| is_past(time, now))
        .max()
    else {
        return Some((State::Offline, "it has not been heard since the edge's clock went back".into()));
    };
    // Reports take another way through the edge than a will, and can be stored just after it.
    match identity.gone.filter(|&gone| seen <= gone + 60) {
        Some(gone) => {
            let reason =
                format!("its connection ended at {}: its host has stopped, or its link is down", date(gone));
            Some((State::Stopped, reason))
        }
        None => (now > seen + 2 * terminal.status.heartbeat.unwrap_or_default().period().as_secs() + MARGIN)
            .then(|| (State::Offline, format!("it was last heard at {}", date(seen)))),
    }
}

fn obstruction(condition: &Condition, Status { spooled, .. }: &Status) -> Option<Finding> {
    if condition.broker_refuses {
        return Some((State::BrokerRefuses, "the broker refuses some of its messages; check the ACL".into()));
    }
    let reason = || format!("{spooled} reports await a receipt, so it takes no readings");
    condition.spool_full.then(|| (State::SpoolFull, reason()))
}

fn unserved(condition: &Condition, status: &Status, task: &Task) -> Option<Finding> {
    if task.secure.is_some() && (!status.knows_secure_sums || condition.fields == 0) {
        let cause = match (status.knows_secure_sums, &status.notice) {
            (false, _) => "its host is older than release 0.3, and knows no secure sums".into(),
            (_, Some(notice)) => printable(notice, 512),
            (_, None) => "its owner has not agreed to it".into(),
        };
        return Some((
            State::NoFields,
            format!("it is unable to serve the secure task {}: {cause}", task.id),
        ));
    }
    if condition.fields == 0 && (status.knows_secure_sums || !task.is_beyond_0_2()) {
        return Some((State::NoFields, format!("its owner offers none of the fields of task {}", task.id)));
    }
    let dead = Some(&condition.dead_sensors).filter(|dead| !dead.is_empty())?;
    Some((State::DeadSensor, format!("the sensor for {} does not answer", printable(&dead.join(", "), 512))))
}

/// A task that it does not serve, though it may serve the group's others.
fn left_out(status: &Status, wanted: &Wanted) -> Option<Finding> {
    let cause = |(place, task): (usize, &Task)| {
        let is_listed = |&number: &u32| number == task.id || (place == 0 && number == status.task);
        let cause = match status.knows_secure_sums {
            false => (place > 0 || task.is_beyond_0_2()).then(|| "its host is older than release 0.3".into()),
            true => status.unserved.iter().any(is_listed).then(|| {
                printable(status.notice.as_deref().unwrap_or("its owner has not agreed to it"), 512)
            }),
        };
        Some((State::NoFields, format!("it is unable to serve task {}: {}", task.id, cause?)))
    };
    wanted.running().enumerate().find_map(cause)
}

fn failure(status: &Status, Wanted { group, .. }: &Wanted) -> Option<Finding> {
    let failure = status.failure.as_ref();
    let failure = failure
        .filter(|failure| failure.release > 0 && [group.live, group.trial].contains(&failure.release))?;
    Some((
        State::Faulty,
        format!("it gave up release {}: {}", failure.release, printable(&failure.reason, 512)),
    ))
}

fn silence(terminal: &Terminal, condition: &Condition, task: &Task, now: u64) -> Option<Finding> {
    let pacing = terminal.status.pacing;
    let period = task.period_ms.max(condition.period_ms) / 1000;
    // The slot that is picked may be the first of one window and the last of the next.
    let by_slots = pacing.map_or(0, |pacing| 2 * pacing.window().seconds() + pacing.slot.seconds());
    let patience = period.saturating_mul(SILENCE.0).max(by_slots.into()).max(SILENCE.1);
    let times = [task.created, terminal.progress.last_time, terminal.identity.started.unwrap_or(0)];
    let since = times.into_iter().filter(|&time| is_past(time, now)).max().unwrap_or(0);
    let cause = match terminal.status.withheld {
        0 => "its input gives no values".into(),
        withheld => format!("it has withheld {withheld}, for want of budget or of a checked table"),
    };
    // Under a quota, or a policy that plans, any number of windows may pass with no report.
    (now > since.saturating_add(patience) && !terminal.status.has_quota && !terminal.status.plans).then(
        || (State::Silent, format!("it is connected, but has not reported since {}: {cause}", date(since))),
    )
}

/// A terminal of release 0.1 tells no condition. This is as much of one as its counts and its words show.
fn condition_under_0_1(status: &Status, task: Option<&Task>) -> Condition {
    let all: Vec<_> = task.iter().flat_map(|task| &task.fields).map(Field::to_string).collect();
    let words = format!("asks for {}, which the owner does not offer", all.join(", "));
    let refuses_all = status.notice.as_ref().is_some_and(|notice| notice.ends_with(&words));
    Condition {
        fields: (!refuses_all).into(),
        spool_full: status.spooled >= USUAL_SPOOL,
        ..Condition::default()
    }
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{Length, Name, Pacing, Summary};

    use super::*;
    use crate::internal::records::TerminalId;

    const DAY: u64 = 86_400;

    fn task() -> Task {
        Task { period_ms: 2000, created: DAY, ..Task::of(1, vec!["x:0:1".parse().unwrap()]) }
    }

    #[test]
    fn silence_is_judged_by_the_terminals_own_pace() {
        let (label, status, identity, progress) = Default::default();
        let [name, group] = [(); 2].map(|()| Name::default_group());
        let mut terminal = Terminal {
            id: TerminalId(1),
            name,
            group,
            label,
            status,
            last_status: Some(DAY),
            identity,
            progress,
        };
        let is_silent = |terminal: &Terminal, seconds| {
            silence(terminal, &Condition::default(), &task(), DAY + seconds).is_some()
        };
        assert_eq!([900, 901].map(|seconds| is_silent(&terminal, seconds)), [false, true]);
        terminal.status.pacing =
            Some(Pacing { budget: "4/day".parse().ok(), slot: Length::HOUR, summary: Summary::Mean });
        assert_eq!([2 * DAY, 3 * DAY].map(|seconds| is_silent(&terminal, seconds)), [false, true]);
        assert_eq!([660, 661].map(|seconds| is_present(&terminal, DAY + seconds)), [true, false]);
    }

    #[test]
    fn a_terminal_of_release_0_1_is_judged_by_what_its_status_has() {
        let notice = Some("task 1 asks for x:0:1, which the owner does not offer".into());
        let status = Status { notice, spooled: USUAL_SPOOL, ..Status::default() };
        let condition = condition_under_0_1(&status, Some(&task()));
        let found = [unserved(&condition, &status, &task()), obstruction(&condition, &status)]
            .map(|finding| finding.unwrap().0);
        assert_eq!(found, [State::NoFields, State::SpoolFull]);
    }
}
