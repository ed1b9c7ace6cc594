//! What is left of a budget, and when the next report is due.

use std::{fmt, time::Duration};

use alpine_privacy::{Timeline, internal::Quota, unix_time};
use alpine_protocol::{Budget, Epsilon, Length, Summary};
use serde::{Deserialize, Serialize};

use crate::internal::{
    round::{Plan, Terminal, Terms},
    slots::{Slots, date},
};

/// Where a budget stands. Times are seconds since 1970.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outlook {
    pub limit: Budget,
    slot: Length,
    summary: Summary,
    timeline: Timeline,
    /// The ε that is left until `window_end`.
    pub left: f64,
    /// Unknown before the first recorded time.
    pub window_end: Option<i64>,
    /// The end of the next slot that is reported; with no pick yet, the earliest that it can be.
    next_report: Option<i64>,
    is_picked: bool,
    /// The longest that a row lasts, in seconds, and the ε of all the windows that one row can reach.
    #[serde(default)]
    hold: f64,
    #[serde(default)]
    row_cost: f64,
    /// The quota, and the ε that is left of it.
    #[serde(default)]
    quota: Option<(Quota, f64)>,
}

impl Outlook {
    pub(super) fn of(terms: &Terms, terminal: &Terminal, slots: &Slots) -> Option<Self> {
        let limit = terms.budget?;
        let pacing = terminal.plan().schedules().next().map(|(pacing, _)| pacing).or(terms.pacing(None))?;
        let timeline = slots.keeper().summaries.timeline();
        let window = match timeline {
            Timeline::Live => Some(limit.window_at(unix_time() as i64)),
            Timeline::Recorded => slots.pacer().window(),
        };
        let left = window.and_then(|window| terminal.ledger.left(pacing.slot_at(window.end - 1)));
        let in_progress = slots.keeper().summaries.slot();
        let next_of = |plan: &Plan| match plan.shortest_span() {
            Some(span) => {
                in_progress.filter(|_| !slots.pacer().rests()).map(|slot| span.around(slot.start).end)
            }
            None => slots
                .pacer()
                .picked(in_progress)
                .find(|&(portion, _)| portion == plan.portion())
                .map(|(_, slot)| slot.end),
        };
        let picked = terminal.plan().working().filter_map(next_of).min();
        let undrawn_from = in_progress.filter(|_| slots.pacer().is_planned()).or(window).map(|time| time.end);
        let earliest = undrawn_from.map(|time| time + i64::from(pacing.slot.seconds()));
        Some(Self {
            limit,
            slot: pacing.slot,
            summary: pacing.summary,
            timeline,
            left: left.map_or(limit.epsilon(), |steps| f64::from(steps) / f64::from(Epsilon::STEPS_PER_UNIT)),
            window_end: window.map(|window| window.end),
            next_report: picked.or(earliest).filter(|_| !terminal.plan().is_idle()),
            is_picked: picked.is_some(),
            hold: terms.meaning.hold_under(Some(limit)).as_secs_f64(),
            row_cost: f64::from(terms.meaning.windows_of_a_row(limit)) * limit.epsilon(),
            quota: terms
                .quota
                .zip(terminal.ledger.quota_left(window.unwrap_or(limit.window_at(unix_time() as i64)))),
        })
    }

    /// Moves on to the current window, in which a host that has stopped has spent nothing.
    pub(super) fn catch_up(&mut self) {
        let window = self.limit.window_at(unix_time() as i64);
        if self.timeline == Timeline::Live && self.window_end <= Some(window.start) {
            self.left = self.limit.epsilon();
            self.window_end = Some(window.end);
        }
    }
}

impl fmt::Display for Outlook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock = if self.timeline == Timeline::Recorded { ", by the recorded times" } else { "" };
        writeln!(
            f,
            "budget      ε {}, on the {} of each {} slot{clock}",
            self.limit, self.summary, self.slot
        )?;
        if self.row_cost > self.limit.epsilon() {
            let hold = humantime::format_duration(Duration::try_from_secs_f64(self.hold).unwrap_or_default());
            writeln!(
                f,
                "hold        {hold}; one row can count in several windows, at ε {:.2} in all",
                self.row_cost
            )?;
        }
        if let Some((quota, left)) = self.quota {
            writeln!(f, "quota       ε {quota}, of which {left} is left")?;
        }
        match self.window_end {
            Some(end) => writeln!(f, "left        ε {} until {}", self.left, date(end))?,
            None => writeln!(f, "left        ε {}", self.left)?,
        }
        match self.next_report {
            Some(time) if self.is_picked => writeln!(f, "next report due at {}", date(time)),
            Some(time) => writeln!(f, "next report not before {}", date(time)),
            None => writeln!(f, "next report once there is a task, and a reading"),
        }
    }
}
