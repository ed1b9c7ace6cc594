//! A release's way to its group: canaries first, a halt if they fail, and the way back.
//!
//! Terminals accept only rising counters, so going back means releasing the old set again.

use std::time::Duration;

use alpine_diagnostics::printable;
use alpine_privacy::unix_time;
use alpine_protocol::{Name, Status};
use anyhow::Result;

use super::{Fleet, Group, Release, Stage};
use crate::{
    refusal::{OrMissing, require},
    store::Session,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Debug, PartialEq)]
enum Verdict {
    Wait,
    Promote(String),
    Halt(String),
}

impl Fleet {
    /// Moves a release on: a pending one to its canaries, and one on trial to its whole group.
    pub fn approve(&self, id: u32) -> Result<Release> {
        self.change(|session| {
            let mut release: Release = session.get(id)?.or_missing(format_args!("release {id}"))?;
            let mut group = Group::load(session, &release.group)?;
            require!(
                matches!(release.stage, Stage::Pending | Stage::Trial),
                "release {id} neither awaits approval nor is on trial"
            );
            match release.stage {
                Stage::Pending => release.start_trial(session, &mut group)?,
                _ => release.go_live(session, &mut group, "the operator approved it")?,
            }
            Ok(release)
        })
    }

    /// Takes back the group's newest release, or goes back to release `to`. Returns the live release.
    pub fn revert(&self, name: &Name, to: Option<u32>) -> Result<Release> {
        self.change(|session| {
            let mut group = Group::load(session, name)?;
            let newest = group.pending.max(group.trial).max(group.live);
            require!(newest > 0, "the group `{name}` has no release to revert");
            let mut release = Release::load(session, name, newest)?;
            let target = to.unwrap_or(if newest == group.live { release.previous } else { group.live });
            let reached_no_terminal = release.stage == Stage::Pending;
            release.enter(session, &mut group, Stage::Reverted, "the operator reverted it")?;
            if reached_no_terminal && to.is_none() {
                return Release::load(session, name, group.live);
            }
            reissue(session, &mut group, target)
        })
    }

    /// Promotes or halts each release on trial whose canaries have answered.
    pub fn advance_rollouts(&self) -> Result<()> {
        for trial in self.view().groups.values().filter_map(|wanted| wanted.trial.as_ref()) {
            let statuses = self.store.view(|session| {
                trial.canaries.iter().map(|name| session.terminal(name)).collect::<Result<Vec<_>>>()
            })?;
            let statuses: Vec<_> =
                statuses.into_iter().flatten().map(|terminal| (terminal.name, terminal.status)).collect();
            let verdict = judge(trial, &statuses, unix_time());
            if verdict == Verdict::Wait {
                continue;
            }
            self.change(|session| {
                let mut group = Group::load(session, &trial.group)?;
                let mut release = trial.clone();
                match verdict {
                    Verdict::Promote(cause) if group.trial == trial.id => {
                        release.go_live(session, &mut group, &cause)
                    }
                    Verdict::Halt(cause) if group.trial == trial.id => {
                        release.enter(session, &mut group, Stage::Halted, &cause)?;
                        let live = group.live;
                        reissue(session, &mut group, live).map(drop)
                    }
                    _ => Ok(()),
                }
            })?;
        }
        Ok(())
    }
}

fn judge(release: &Release, canaries: &[(Name, Status)], now: u64) -> Verdict {
    for (name, status) in canaries {
        if let Some(failure) = status.failure.as_ref().filter(|failure| failure.release == release.id) {
            return Verdict::Halt(format!(
                "the canary `{name}` gave it up: {}",
                printable(&failure.reason, 512)
            ));
        }
    }
    let good = canaries.iter().filter(|(_, status)| status.release == release.id && status.proven).count();
    let tally = format!("{good} of {} canaries run it without a fault", canaries.len());
    let Some(past_soak) = Duration::from_secs(now.saturating_sub(release.since))
        .checked_sub(release.rollout.soak.unwrap_or_default())
    else {
        return Verdict::Wait;
    };
    if good > 0 && good == canaries.len() {
        Verdict::Promote(tally)
    } else if past_soak < release.rollout.timeout.unwrap_or(DEFAULT_TIMEOUT) {
        Verdict::Wait
    } else if 2 * good > canaries.len() {
        Verdict::Promote(format!("{tally}, and the others are silent"))
    } else {
        Verdict::Halt(format!("time is up, and only {tally}"))
    }
}

/// Releases the set of release `target` to the whole group again, under a new counter.
fn reissue(session: &mut Session<'_>, group: &mut Group, target: u32) -> Result<Release> {
    let old = Release::load(session, &group.name, target)?;
    let note = if target == 0 {
        "back to the built-in components".into()
    } else {
        format!("back to release {target}")
    };
    let mut release =
        Release { id: Release::next_id(session)?, note: note.clone(), canaries: Vec::new(), ..old.clone() };
    release.go_live(session, group, &note)?;
    release.previous = old.previous;
    session.put(release.id, &release).map(|()| release)
}

impl Release {
    pub(super) fn next_id(session: &mut Session<'_>) -> Result<u32> {
        Ok(session.list_back::<Self>(None, 1)?.pop().map_or(1, |last| last.id + 1))
    }

    pub(super) fn begin(&mut self, session: &mut Session<'_>, group: &mut Group) -> Result<()> {
        if !self.rollout.hold {
            return self.start_trial(session, group);
        }
        self.supersede(session, group, group.pending)?;
        self.enter(session, group, Stage::Pending, "it awaits approval")
    }

    fn start_trial(&mut self, session: &mut Session<'_>, group: &mut Group) -> Result<()> {
        let mut terminals = session.all_terminals(Some(&group.name))?;
        let wanted = self.rollout.canaries.map_or((terminals.len() / 10).clamp(1, 50), usize::from);
        if wanted == 0 || terminals.is_empty() {
            return self.go_live(session, group, "it has no canaries");
        }
        terminals.sort_by_key(|terminal| std::cmp::Reverse(terminal.last_seen));
        // An earlier trial's canaries stay canaries, or they would be left on a release that is gone.
        self.canaries = Self::load(session, &group.name, group.trial)?.canaries;
        let others: Vec<_> = terminals
            .into_iter()
            .map(|terminal| terminal.name)
            .filter(|name| !self.canaries.contains(name))
            .collect();
        self.canaries.extend(others.into_iter().take(wanted.saturating_sub(self.canaries.len())));
        [group.pending, group.trial].into_iter().try_for_each(|id| self.supersede(session, group, id))?;
        self.enter(
            session,
            group,
            Stage::Trial,
            &format!("it is tried on {} of the terminals", self.canaries.len()),
        )
    }

    fn go_live(&mut self, session: &mut Session<'_>, group: &mut Group, cause: &str) -> Result<()> {
        self.previous = group.live;
        [group.pending, group.trial, group.live]
            .into_iter()
            .try_for_each(|id| self.supersede(session, group, id))?;
        self.enter(session, group, Stage::Live, cause)
    }

    /// Retires release `id`, if it is older than this one and still under way.
    fn supersede(&self, session: &mut Session<'_>, group: &mut Group, id: u32) -> Result<()> {
        let mut old = Self::load(session, &group.name, id)?;
        if (1..self.id).contains(&id) && matches!(old.stage, Stage::Pending | Stage::Trial | Stage::Live) {
            old.enter(session, group, Stage::Superseded, &format!("release {} takes its place", self.id))?;
        }
        Ok(())
    }

    fn enter(
        &mut self,
        session: &mut Session<'_>,
        group: &mut Group,
        stage: Stage,
        cause: &str,
    ) -> Result<()> {
        self.stage = stage;
        self.since = unix_time();
        for (slot, of) in [
            (&mut group.pending, Stage::Pending),
            (&mut group.trial, Stage::Trial),
            (&mut group.live, Stage::Live),
        ] {
            if stage == of {
                *slot = self.id;
            } else if *slot == self.id {
                *slot = 0;
            }
        }
        if stage != Stage::Superseded {
            let kind = format!("{stage:?}").to_lowercase();
            session.log(Some(&group.name), &kind, format_args!("release {}: {cause}", self.id))?;
        }
        group.save(session).and_then(|()| session.put(self.id, self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silent_canaries_are_outvoted_only_when_time_is_up() {
        let release = Release { id: 7, ..Release::empty(&Name::default_group()) };
        let canaries = |good: usize| -> Vec<_> {
            (0..3)
                .map(|i| {
                    (
                        Name::default_group(),
                        Status { release: if i < good { 7 } else { 6 }, proven: true, ..Status::default() },
                    )
                })
                .collect()
        };
        assert!(matches!(judge(&release, &canaries(3), 0), Verdict::Promote(_)));
        assert_eq!(judge(&release, &canaries(2), 599), Verdict::Wait);
        assert!(matches!(judge(&release, &canaries(2), 600), Verdict::Promote(_)));
        assert!(matches!(judge(&release, &canaries(1), 600), Verdict::Halt(_)));
    }
}
