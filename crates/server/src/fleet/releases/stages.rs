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

/// How many of the last releases are searched for a revert.
const RECENT: u32 = 64;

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
    Staging { change, group }.go_live_again(&live, id, note, live.previous).map(drop)
}

/// Gives a new group the live set of the one that it is split off.
pub(in crate::internal::fleet) fn inherit(change: &mut Change<'_>, group: &Name, from: &Group) -> Result<()> {
    let live = Release { group: group.clone(), ..load(change, &from.name, from.live)? };
    if live.has_set_of(&Release::empty(group)) {
        return Ok(());
    }
    let (id, note) = (numbering::next_release(change)?, format!("as in the group `{}`", from.name));
    Staging::of(change, group)?.go_live_again(&live, id, note, 0).map(drop)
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

    /// Dates a stage from now, since it began by a clock that was ahead.
    pub(super) fn begin_anew(&mut self, release: &mut Release) -> Result<()> {
        self.enter(release, release.stage, "its time begins anew, since the clock has gone back")
    }

    /// Ends a release in the stage `end`. Terminals go back to what they had. Returns the live release.
    pub(super) fn take_back(&mut self, release: &mut Release, end: Stage, cause: &str) -> Result<Release> {
        let back_to = match release.stage {
            Stage::Live => Some(release.previous),
            Stage::Trial => Some(self.group.live),
            _ => None,
        };
        let back_to = back_to.map(|id| self.load(id)).transpose()?;
        let previous = back_to.as_ref().map_or(0, |old| old.previous);
        self.replace(release, (end, cause), back_to.map(|old| (old, previous)))
    }

    /// Ends the `newest` release, and sends the set of release `to` again. Taking that back leads to what is live now.
    pub(super) fn return_to(&mut self, to: u32, newest: &mut Release) -> Result<Release> {
        let old = self.load(to)?;
        require!(
            !old.never_live && (to == 0 || !matches!(old.stage, Stage::Pending | Stage::Trial)),
            "release {to} was never live, so there is no going back to it; push its components again"
        );
        self.replace(newest, (Stage::Reverted, "the operator reverted it"), Some((old, self.group.live)))
    }

    pub(super) fn newest(&mut self) -> Result<Release> {
        let Group { pending, trial, live, .. } = self.group;
        let newest = pending.max(trial).max(live);
        require!(newest > 0, "the group `{}` has no release to revert", self.group.name);
        self.load(newest)
    }

    /// The revert that has made `newest` the newest release, if one has.
    pub(super) fn revert_before(&mut self, newest: &Release) -> Result<Option<Release>> {
        let led_here = |other: &Release| {
            (other.stage, &other.group, other.followed_by)
                == (Stage::Reverted, &self.group.name, Some(self.group.live))
                && (newest.id < other.id || newest.again_of.is_some())
        };
        Ok(self.change.list_back(None, RECENT)?.into_iter().find(led_here))
    }

    /// Whether the live set is still the one that a release was put together from.
    pub(super) fn has_its_base(&mut self, release: &Release) -> Result<bool> {
        let Some(base) = release.base else { return Ok(true) };
        Ok(self.load(base)?.has_set_of(&self.load(self.group.live)?))
    }

    fn load(&mut self, id: u32) -> Result<Release> {
        load(self.change, &self.group.name, id)
    }

    /// Ends a release. If there is a set to go `back` to, that goes out under a new counter, with the given predecessor.
    fn replace(
        &mut self,
        release: &mut Release,
        (end, cause): (Stage, &str),
        back: Option<(Release, u32)>,
    ) -> Result<Release> {
        let id = numbering::next_release(self.change)?;
        release.followed_by = Some(if back.is_some() { id } else { self.group.live });
        self.enter(release, end, cause)?;
        let Some((old, previous)) = back else { return self.load(self.group.live) };
        let held = self.load(self.group.pending)?;
        let live = self.go_live_again(&old, id, format!("back to {}", describe(&old)), previous)?;
        if held.id > 0 && self.has_its_base(&held)? {
            self.hold_again(&held)?;
        }
        Ok(live)
    }

    /// Terminals would refuse a held release whose counter is below the live one's.
    fn hold_again(&mut self, held: &Release) -> Result<()> {
        let mut release =
            Release { id: numbering::next_release(self.change)?, again_of: Some(held.id), ..held.clone() };
        if let Some(guard) = self.change.get::<Guard>(held.id)? {
            self.change.put(release.id, &guard)?;
        }
        self.enter(
            &mut release,
            Stage::Pending,
            &format!("it awaits approval in place of release {}", held.id),
        )
    }

    fn go_live_again(&mut self, old: &Release, id: u32, note: String, previous: u32) -> Result<Release> {
        let mut release = Release {
            id,
            note: note.clone(),
            canaries: Vec::new(),
            base: None,
            again_of: Some(old.id),
            followed_by: None,
            ..old.clone()
        };
        self.go_live(&mut release, &note)?;
        release.previous = previous;
        self.change.put(id, &release).map(|()| release)
    }

    /// Retires those of the releases `ids` that are older than `new`, and still under way.
    fn supersede(&mut self, ids: &[u32], new: &Release) -> Result<()> {
        for &id in ids.iter().filter(|&id| (1..new.id).contains(id)) {
            let mut old = self.load(id)?;
            if is_under_way(&old) {
                self.enter(
                    &mut old,
                    Stage::Superseded,
                    &format!("release {} takes its place before it was live", new.id),
                )?;
            }
        }
        Ok(())
    }

    fn enter(&mut self, release: &mut Release, stage: Stage, cause: &str) -> Result<()> {
        let was_live = std::mem::replace(&mut release.stage, stage) == Stage::Live;
        release.never_live = !was_live && !is_under_way(release);
        release.since = self.change.act.now;
        let Group { name, pending, trial, live, .. } = &mut self.group;
        for (place, of) in [(pending, Stage::Pending), (trial, Stage::Trial), (live, Stage::Live)] {
            if stage == of {
                *place = release.id;
            } else if *place == release.id {
                *place = 0;
            }
        }
        if stage != Stage::Superseded || !was_live {
            self.change.log(
                Some(name),
                &stage.to_string(),
                format_args!("release {}: {cause}", release.id),
            )?;
        }
        self.change.save_group(&self.group)?;
        self.change.put(release.id, release)
    }
}

fn describe(release: &Release) -> String {
    if release.id == 0 { "the built-in components".into() } else { format!("release {}", release.id) }
}
