//! A release's way to its group: canaries first, a halt if they fail, and the way back.
//!
//! Terminals accept only rising counters, so going back means releasing the old set again.

use std::cmp::Reverse;

use alpine_protocol::Name;
use anyhow::Result;

use super::verdicts;
use crate::internal::{
    fleet::{change::Change, numbering},
    records::{Group, Guard, Release, Stage},
    refusal::{OrMissing, require},
    store::Session,
};

/// One group's releases, within a change.
pub(super) struct Staging<'a, 'b> {
    pub change: &'a mut Change<'b>,
    pub group: Group,
}

/// Release `id` of `group`, where 0 is the empty one.
pub(super) fn load(session: &mut Session, group: &Name, id: u32) -> Result<Release> {
    if id == 0 {
        return Ok(Release::empty(group));
    }
    let found = session.get::<Release>(id)?.filter(|release| &release.group == group);
    Ok(found.or_missing(format_args!("release {id} in the group `{group}`"))?)
}

pub(super) fn is_under_way(release: &Release) -> bool {
    matches!(release.stage, Stage::Pending | Stage::Trial | Stage::Live)
}

/// Releases the group's live set again under a counter above `floor`, for terminals that have had that.
pub(in crate::internal::fleet) fn lift_above(
    change: &mut Change<'_>,
    group: Group,
    floor: u32,
) -> Result<()> {
    let id = numbering::jump().above(floor, numbering::next_release(change)?);
    let live = load(change, &group.name, group.live)?;
    let note = format!("{} again, for terminals that were moved or know of lost releases", describe(&live));
    if let Some(guard) = change.get::<Guard>(live.id)? {
        change.put(id, &guard)?;
    }
    Staging { change, group }.go_live_again(&live, id, note).map(drop)
}

impl<'a, 'b> Staging<'a, 'b> {
    pub(super) fn of(change: &'a mut Change<'b>, group: &Name) -> Result<Self> {
        Ok(Self { group: change.group(group)?, change })
    }

    pub(super) fn begin(&mut self, release: &mut Release) -> Result<()> {
        if !release.rollout.hold {
            return self.start_trial(release);
        }
        self.supersede(&[self.group.pending], release)?;
        self.enter(release, Stage::Pending, "it awaits approval")
    }

    pub(super) fn start_trial(&mut self, release: &mut Release) -> Result<()> {
        let now = self.change.act.now;
        let mut terminals = self.change.each_terminal(Some(&self.group.name), |terminal| {
            let is_fit = verdicts::is_fit(&terminal, now) && terminal.position().floor.release < release.id;
            (Reverse((is_fit, terminal.last_seen())), terminal.name)
        })?;
        let wanted = release.rollout.canaries.map_or((terminals.len() / 10).clamp(1, 50), usize::from);
        if wanted == 0 || terminals.is_empty() {
            return self.go_live(release, "it has no canaries");
        }
        terminals.sort_unstable();
        // An earlier trial's canaries stay canaries, or they would be left on a release that is gone.
        let earlier = self.load(self.group.trial)?.canaries;
        let others = terminals.into_iter().map(|(_, name)| name).filter(|name| !earlier.contains(name));
        release.canaries = earlier.iter().cloned().chain(others).take(wanted.max(earlier.len())).collect();
        self.supersede(&[self.group.pending, self.group.trial], release)?;
        let cause = format!("it is tried on {} of the terminals", release.canaries.len());
        self.enter(release, Stage::Trial, &cause)
    }

    pub(super) fn go_live(&mut self, release: &mut Release, cause: &str) -> Result<()> {
        release.previous = self.group.live;
        self.supersede(&[self.group.pending, self.group.trial, self.group.live], release)?;
        self.enter(release, Stage::Live, cause)
    }

    pub(super) fn halt(&mut self, release: &mut Release, cause: &str) -> Result<()> {
        let back_to = match release.stage {
            Stage::Live => Some(release.previous),
            Stage::Trial => Some(self.group.live),
            _ => None,
        };
        self.enter(release, Stage::Halted, cause)?;
        back_to.map_or(Ok(()), |target| self.reissue(target).map(drop))
    }

    /// Takes back the newest release, or goes back to release `to`. Returns the live release.
    pub(super) fn revert(&mut self, to: Option<u32>) -> Result<Release> {
        let Group { pending, trial, live, .. } = self.group;
        let newest = pending.max(trial).max(live);
        require!(newest > 0, "the group `{}` has no release to revert", self.group.name);
        let mut release = self.load(newest)?;
        let target = to.unwrap_or(if newest == live { release.previous } else { live });
        let reached_no_terminal = release.stage == Stage::Pending;
        self.enter(&mut release, Stage::Reverted, "the operator reverted it")?;
        if reached_no_terminal && to.is_none() { self.load(live) } else { self.reissue(target) }
    }

    fn load(&mut self, id: u32) -> Result<Release> {
        load(self.change, &self.group.name, id)
    }

    /// Releases the set of release `target` to the whole group again, under a new counter.
    fn reissue(&mut self, target: u32) -> Result<Release> {
        let (old, id) = (self.load(target)?, numbering::next_release(self.change)?);
        self.go_live_again(&old, id, format!("back to {}", describe(&old)))
    }

    fn go_live_again(&mut self, old: &Release, id: u32, note: String) -> Result<Release> {
        let mut release = Release { id, note: note.clone(), canaries: Vec::new(), ..old.clone() };
        self.go_live(&mut release, &note)?;
        release.previous = old.previous;
        self.change.put(id, &release).map(|()| release)
    }

    /// Retires those of the releases `ids` that are older than `new`, and still under way.
    fn supersede(&mut self, ids: &[u32], new: &Release) -> Result<()> {
        for &id in ids.iter().filter(|&id| (1..new.id).contains(id)) {
            let mut old = self.load(id)?;
            if is_under_way(&old) {
                self.enter(&mut old, Stage::Superseded, "")?;
            }
        }
        Ok(())
    }

    fn enter(&mut self, release: &mut Release, stage: Stage, cause: &str) -> Result<()> {
        release.stage = stage;
        release.since = self.change.act.now;
        let Group { name, pending, trial, live, .. } = &mut self.group;
        for (place, of) in [(pending, Stage::Pending), (trial, Stage::Trial), (live, Stage::Live)] {
            if stage == of {
                *place = release.id;
            } else if *place == release.id {
                *place = 0;
            }
        }
        if stage != Stage::Superseded {
            let kind = format!("{stage:?}").to_lowercase();
            self.change.log(Some(name), &kind, format_args!("release {}: {cause}", release.id))?;
        }
        self.change.save_group(&self.group)?;
        self.change.put(release.id, release)
    }
}

fn describe(release: &Release) -> String {
    if release.id == 0 { "the built-in components".into() } else { format!("release {}", release.id) }
}
