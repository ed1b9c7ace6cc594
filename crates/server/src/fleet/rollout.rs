//! A release's way to its group: canaries first, a halt if they fail, and the way back.
//!
//! Terminals accept only rising counters, so going back means releasing the old set again.

use std::cmp::Reverse;

use alpine_privacy::unix_time;
use alpine_protocol::Name;
use anyhow::Result;

use super::{
    Fleet, Group, Release, Stage, State, restores,
    verdicts::{self, Evidence, Guard, Verdict},
};
use crate::{
    refusal::{OrMissing, require},
    store::{Dossier, Session},
};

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

    /// Stops a release that awaits approval, is on trial or is live. Terminals go back to what they had.
    pub fn halt(&self, id: u32) -> Result<Release> {
        self.change(|session| {
            let mut release: Release = session.get(id)?.or_missing(format_args!("release {id}"))?;
            require!(
                matches!(release.stage, Stage::Pending | Stage::Trial | Stage::Live),
                "release {id} is over already"
            );
            release.halt(session, "the operator halted it").map(|()| release)
        })
    }

    /// Promotes or halts each release on trial whose canaries have answered.
    pub fn advance_rollouts(&self) -> Result<()> {
        for trial in self.view().groups.values().filter_map(|wanted| wanted.trial.as_ref()) {
            let can_take_it = |dossier: &Dossier| {
                dossier.terminal.group == trial.group && dossier.position.floor.release < trial.id
            };
            let dossiers: Vec<_> = self
                .store
                .view(|session| trial.canaries.iter().map(|name| session.dossier(name)).collect())?;
            let canaries: Vec<_> = (dossiers.iter().flatten().filter(|dossier| can_take_it(dossier)))
                .map(|dossier| (dossier.terminal.name.clone(), Evidence::of(dossier, trial.id)))
                .collect();
            self.act_on(trial, verdicts::of_trial(trial, &canaries, unix_time()))?;
        }
        Ok(())
    }

    /// Halts each live release that too many terminals have given up.
    pub fn guard_live_releases(&self) -> Result<()> {
        let view = self.view();
        // There is nothing behind the built-in components to go back to.
        let has_content = |release: &&Release| !release.components.is_empty() || !release.settings.is_empty();
        for live in view.groups.values().filter_map(|wanted| wanted.live.as_ref()).filter(has_content) {
            let verdict = self.store.view(|session| {
                let guard = session.get(live.id)?;
                if session.failures(&live.group, live.id)? < verdicts::least_to_halt(guard) {
                    return Ok(Verdict::Wait);
                }
                let now = unix_time();
                let counted = session.each_dossier(Some(&live.group), |dossier| {
                    let evidence = Evidence::of(&dossier, live.id);
                    (matches!(evidence, Evidence::GaveUp(_)) || State::is_present(&dossier, now))
                        .then_some(evidence)
                })?;
                Ok(verdicts::of_live(guard, &counted.into_iter().flatten().collect::<Vec<_>>()))
            })?;
            self.act_on(live, verdict)?;
        }
        Ok(())
    }

    /// Acts on a verdict, unless the release has left the stage that it was judged in.
    fn act_on(&self, judged: &Release, verdict: Verdict) -> Result<()> {
        if verdict == Verdict::Wait {
            return Ok(());
        }
        self.change(|session| {
            let mut group = Group::load(session, &judged.group)?;
            let mut release = Release::load(session, &judged.group, judged.id)?;
            match verdict {
                _ if release.stage != judged.stage => Ok(()),
                Verdict::Promote(cause) => release.go_live(session, &mut group, &cause),
                Verdict::Halt(cause) => release.halt(session, &cause),
                Verdict::Wait => Ok(()),
            }
        })
    }
}

/// Releases the group's live set again under a counter above `floor`, for terminals that have had that.
pub(super) fn lift_above(session: &mut Session<'_>, group: &mut Group, floor: u32) -> Result<()> {
    let id = restores::number_above(floor, Release::next_id(session)?);
    let live = Release::load(session, &group.name, group.live)?;
    let note = format!("{} again, for terminals that were moved or know of lost releases", live.describe());
    if let Some(guard) = session.get::<Guard>(live.id)? {
        session.put(id, &guard)?;
    }
    live.go_live_again(session, group, id, note).map(drop)
}

/// Releases the set of release `target` to the whole group again, under a new counter.
fn reissue(session: &mut Session<'_>, group: &mut Group, target: u32) -> Result<Release> {
    let id = Release::next_id(session)?;
    let old = Release::load(session, &group.name, target)?;
    old.go_live_again(session, group, id, format!("back to {}", old.describe()))
}

impl Release {
    pub(super) fn next_id(session: &mut Session<'_>) -> Result<u32> {
        let last = session.list_back::<Self>(None, 1)?.pop().map_or(0, |last| last.id);
        Ok(last.max(restores::skipped(session)?.release) + 1)
    }

    pub(super) fn begin(&mut self, session: &mut Session<'_>, group: &mut Group) -> Result<()> {
        if !self.rollout.hold {
            return self.start_trial(session, group);
        }
        self.supersede(session, group, group.pending)?;
        self.enter(session, group, Stage::Pending, "it awaits approval")
    }

    fn start_trial(&mut self, session: &mut Session<'_>, group: &mut Group) -> Result<()> {
        let now = unix_time();
        let mut terminals = session.each_dossier(Some(&group.name), |dossier| {
            let is_fit = verdicts::is_fit(&dossier, now) && dossier.position.floor.release < self.id;
            (Reverse((is_fit, dossier.terminal.last_seen)), dossier.terminal.name)
        })?;
        let wanted = self.rollout.canaries.map_or((terminals.len() / 10).clamp(1, 50), usize::from);
        if wanted == 0 || terminals.is_empty() {
            return self.go_live(session, group, "it has no canaries");
        }
        terminals.sort_unstable();
        // An earlier trial's canaries stay canaries, or they would be left on a release that is gone.
        self.canaries = Self::load(session, &group.name, group.trial)?.canaries;
        let others: Vec<_> = terminals
            .into_iter()
            .map(|(_, name)| name)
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

    fn go_live_again(
        &self,
        session: &mut Session<'_>,
        group: &mut Group,
        id: u32,
        note: String,
    ) -> Result<Self> {
        let mut release = Self { id, note: note.clone(), canaries: Vec::new(), ..self.clone() };
        release.go_live(session, group, &note)?;
        release.previous = self.previous;
        session.put(id, &release).map(|()| release)
    }

    fn halt(&mut self, session: &mut Session<'_>, cause: &str) -> Result<()> {
        let mut group = Group::load(session, &self.group)?;
        let back_to = match self.stage {
            Stage::Live => Some(self.previous),
            Stage::Trial => Some(group.live),
            _ => None,
        };
        self.enter(session, &mut group, Stage::Halted, cause)?;
        back_to.map_or(Ok(()), |target| reissue(session, &mut group, target).map(drop))
    }

    fn describe(&self) -> String {
        if self.id == 0 { "the built-in components".into() } else { format!("release {}", self.id) }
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
