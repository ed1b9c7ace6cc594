//! What terminals' statuses say of a release. Nothing here does I/O or reads a clock.

use std::time::Duration;

use alpine_diagnostics::printable;
use alpine_protocol::Name;

use crate::internal::{
    fleet::health,
    records::{Guard, Release, Terminal},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);
const DEFAULT_SHARE: f64 = 0.2;
/// Unless a share is given, one terminal cannot halt a release for all: its owner's settings may be the cause.
const DEFAULT_LEAST: usize = 2;

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Wait,
    Promote(String),
    Halt(String),
}

/// What one terminal has shown of a release.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Evidence {
    None,
    /// It has run it in real rounds, without a fault.
    Good,
    GaveUp(String),
}

impl Evidence {
    pub(super) fn of(terminal: &Terminal, release: u32) -> Self {
        let status = &terminal.status;
        // A terminal of release 0.1 calls any release proven while it has nothing to report.
        let has_run = status.condition.is_some() || terminal.progress.last_release == release;
        match status.failure.as_ref().filter(|failure| failure.release == release) {
            _ if terminal.position().floor.release >= release => Self::None,
            Some(failure) => Self::GaveUp(printable(&failure.reason, 512)),
            None if status.release == release && status.proven && has_run => Self::Good,
            None => Self::None,
        }
    }
}

/// Whether a terminal is likely to run a new release soon, as a canary must.
pub(super) fn is_fit(terminal: &Terminal, now: u64) -> bool {
    let has_rounds = terminal.status.condition.as_ref().is_none_or(|condition| {
        condition.dead_sensors.len() < condition.fields as usize && !condition.spool_full
    });
    has_rounds && !terminal.status.paused && health::is_present(terminal, now)
}

/// The verdict on a release that is on trial.
pub(super) fn of_trial(release: &Release, canaries: &[(Name, Evidence)], now: u64) -> Verdict {
    for (name, evidence) in canaries {
        if let Evidence::GaveUp(reason) = evidence {
            return Verdict::Halt(format!("the canary `{name}` gave it up: {reason}"));
        }
    }
    if canaries.is_empty() {
        return Verdict::Halt("none of its canaries is left that can take it; push it again".into());
    }
    let good = canaries.iter().filter(|(_, evidence)| *evidence == Evidence::Good).count();
    let tally = format!("{good} of {} canaries have run it without a fault", canaries.len());
    let age = Duration::from_secs(now.saturating_sub(release.since));
    let Some(past_soak) = age.checked_sub(release.rollout.soak.unwrap_or_default()) else {
        return Verdict::Wait;
    };
    if good == canaries.len() {
        Verdict::Promote(tally)
    } else if past_soak < release.rollout.timeout.unwrap_or(DEFAULT_TIMEOUT) {
        Verdict::Wait
    } else if 2 * good > canaries.len() {
        Verdict::Promote(format!("{tally}, and the others are silent"))
    } else {
        Verdict::Halt(format!(
            "time is up, and only {tally}; a canary shows nothing without a task and readings"
        ))
    }
}

/// The fewest terminals whose giving up can halt a live release.
pub(super) fn least_to_halt(guard: Option<Guard>) -> usize {
    guard.map_or(DEFAULT_LEAST, |_| 1)
}

/// The verdict on a live release, by the terminals that are connected or have given it up.
pub(super) fn of_live(guard: Option<Guard>, terminals: &[Evidence]) -> Verdict {
    let reasons = terminals.iter().filter_map(|evidence| match evidence {
        Evidence::GaveUp(reason) => Some(reason),
        _ => None,
    });
    let reasons: Vec<_> = reasons.collect();
    let share = guard.map_or(DEFAULT_SHARE, |guard| guard.share);
    if reasons.len() < least_to_halt(guard) || (reasons.len() as f64 / terminals.len() as f64) < share {
        return Verdict::Wait;
    }
    Verdict::Halt(format!(
        "{} of {} terminals gave it up, such as: {}",
        reasons.len(),
        terminals.len(),
        reasons[0]
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `count` of `evidence` among `all`.
    fn some(evidence: Evidence, count: usize, all: usize) -> Vec<Evidence> {
        [vec![evidence; count], vec![Evidence::None; all - count]].concat()
    }

    #[test]
    fn silent_canaries_are_outvoted_only_when_time_is_up() {
        let release = Release { id: 7, ..Release::empty(&Name::default_group()) };
        let judge = |good, now| {
            let named =
                some(Evidence::Good, good, 3).into_iter().map(|evidence| (Name::default_group(), evidence));
            of_trial(&release, &named.collect::<Vec<_>>(), now)
        };
        assert!(matches!(judge(3, 0), Verdict::Promote(_)));
        assert_eq!(judge(2, 599), Verdict::Wait);
        assert!(matches!(judge(2, 600), Verdict::Promote(_)));
        assert!(matches!(judge(1, 600), Verdict::Halt(_)));
    }

    #[test]
    fn a_live_release_is_halted_at_its_share() {
        let halts = |share: Option<f64>, failed, all| {
            of_live(share.map(|share| Guard { share }), &some(Evidence::GaveUp(String::new()), failed, all))
                != Verdict::Wait
        };
        assert_eq!([halts(None, 1, 1), halts(None, 2, 11), halts(None, 2, 10)], [false, false, true]);
        assert_eq!(
            [halts(Some(1.0), 1, 1), halts(Some(0.5), 4, 9), halts(Some(0.5), 5, 10)],
            [true, false, true]
        );
    }
}
