//! Releases: how one is put together, and what moves it on.

mod stages;
mod verdicts;

use std::{collections::BTreeMap, sync::Arc};

use alpine_protocol::{ComponentSettings, Digest, Document as _, Envelope, Manifest, Name};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(super) use self::stages::{inherit, lift_above};
use self::{
    stages::{Staging, load},
    verdicts::{Evidence, Verdict},
};
use super::{components::Components, health, numbering, replica::Replica};
use crate::internal::{
    clock,
    records::{Act, ComponentRecord, Group, Guard, Release, Rollout, Stage, Terminal},
    refusal::{OrInvalid, OrMissing, Stale, check_text, require},
    store::Session,
};

/// For so many seconds after an approval or a revert, another that does not say what it acts on is taken for a repeat.
const REPEAT_WITHIN: u64 = 600;

pub struct Releases {
    pub(super) replica: Arc<Replica>,
    pub(super) components: Arc<Components>,
}

/// A request for a release.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewRelease {
    /// The group.
    pub group: Name,
    /// Components that the edge holds. Each replaces those of its role in the live release.
    pub components: Vec<Digest>,
    /// Settings, which replace the live release's for the components that they name.
    #[schema(value_type = Object)]
    pub settings: ComponentSettings,
    /// Whether to keep nothing of the live release.
    pub fresh: bool,
    /// Whether to skip the edge's own trial run, and leave the verdict to the canaries.
    pub unchecked: bool,
    /// Why it is made.
    pub note: String,
    /// How it is rolled out.
    pub rollout: Rollout,
    /// The share of its group whose giving up halts it, above 0 and up to 1. By default it is 0.2, and at
    /// least two terminals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub halt_at: Option<f64>,
}

/// What a request acts on, as its sender saw it. It is refused if that is no longer so.
#[derive(Debug, Clone, Copy, Default)]
pub struct Seen {
    pub release: Option<u32>,
    pub stage: Option<Stage>,
}

impl Seen {
    fn check(self, Release { id, stage, group, .. }: &Release) -> Result<()> {
        let (seen_id, seen_stage) = (self.release.unwrap_or(*id), self.stage.unwrap_or(*stage));
        ensure!(
            seen_id == *id,
            Stale(format!("the newest release of the group `{group}` is {id}, not {seen_id}"))
        );
        ensure!(
            seen_stage == *stage,
            Stale(format!("release {id} has gone from the stage {seen_stage} to {stage}"))
        );
        Ok(())
    }
}

impl Default for NewRelease {
    fn default() -> Self {
        let (components, settings, fresh, unchecked, note, rollout, halt_at) = Default::default();
        Self { group: Name::default_group(), components, settings, fresh, unchecked, note, rollout, halt_at }
    }
}

impl Releases {
    /// Makes a release, and starts its rollout.
    pub fn release(&self, act: &Act, request: NewRelease) -> Result<Release> {
        require!(
            request.halt_at.is_none_or(|share| share > 0.0 && share <= 1.0),
            "the share at which a release is halted must be above 0, and at most 1"
        );
        check_text("the note", &request.note)?;
        require!(
            request.components.len() <= Manifest::MAX_COMPONENTS,
            "a release holds at most {} components",
            Manifest::MAX_COMPONENTS
        );
        let (live, mut release) = self.replica.read(|session| compose(session, &request))?;
        let manifest = Release { id: 1, ..release.clone() }.manifest(None, u64::MAX);
        manifest.validate().or_invalid()?;
        require!(
            Envelope::seal(&manifest, &[]).encode().len() <= Envelope::MAX_BYTES / 2,
            "the settings are over {} bytes",
            Envelope::MAX_BYTES / 2
        );
        self.components.draw_curves(&mut release)?;
        if !request.unchecked {
            let view = self.replica.view();
            let tasks = view.running().filter(|task| task.group == release.group);
            let fields: BTreeMap<_, _> =
                tasks.flat_map(|task| &task.fields).map(|field| (field.name(), field.clone())).collect();
            let tried = self.components.try_out(&release, manifest, &Vec::from_iter(fields.into_values()));
            tried.context("the release fails on the edge already").or_invalid()?;
        }
        self.replica.change(act, |change| {
            let mut staging = Staging::of(change, &request.group)?;
            require!(
                staging.group.live == live.id,
                "release {} went live meanwhile; ask again",
                staging.group.live
            );
            release.id = numbering::next_release(staging.change)?;
            release.mechanism = if release.has_mechanism_of(&live) { live.mechanism } else { release.id };
            if let Some(share) = request.halt_at {
                staging.change.put(release.id, &Guard { share })?;
            }
            staging.begin(&mut release).map(|()| release)
        })
    }

    /// Moves a release on: a pending one to its canaries, and one on trial to its whole group.
    pub fn approve(&self, act: &Act, id: u32, stage: Option<Stage>) -> Result<Release> {
        self.move_on(act, id, |staging, release| {
            Seen { release: None, stage }.check(release)?;
            require!(
                matches!(release.stage, Stage::Pending | Stage::Trial),
                "release {id} neither awaits approval nor is on trial"
            );
            if release.stage == Stage::Pending {
                let live = staging.group.live;
                let outdated = format!("release {live} went live after release {id} was made, which would undo it; push that again");
                ensure!(staging.has_its_base(release)?, Stale(outdated));
                return staging.start_trial(release);
            }
            let is_repeat = stage.is_none() && release.rollout.hold && act.now < release.since + REPEAT_WITHIN;
            ensure!(!is_repeat, Stale(format!("release {id} was approved just now, and is on trial; to cut that short, name the stage `trial`")));
            staging.go_live(release, "the operator approved it")
        })
    }

    /// Stops a release that awaits approval, is on trial or is live. Terminals go back to what they had.
    pub fn halt(&self, act: &Act, id: u32, stage: Option<Stage>) -> Result<Release> {
        self.move_on(act, id, |staging, release| {
            Seen { release: None, stage }.check(release)?;
            require!(stages::is_under_way(release), "release {id} is over already");
            staging.take_back(release, Stage::Halted, "the operator halted it").map(drop)
        })
    }

    /// Takes back the group's newest release, or goes back to release `to`. Returns the live release.
    pub fn revert(&self, act: &Act, group: &Name, to: Option<u32>, seen: Seen) -> Result<Release> {
        self.replica.change(act, |change| {
            let mut staging = Staging::of(change, group)?;
            let mut newest = staging.newest()?;
            seen.check(&newest)?;
            if let Some(to) = to {
                return staging.return_to(to, &mut newest);
            }
            if seen.release.is_none()
                && let Some(last) = staging.revert_before(&newest)?
            {
                let cause = format!(
                    "release {} was reverted just now; to take back release {} too, name it",
                    last.id, newest.id
                );
                ensure!(act.now >= last.since + REPEAT_WITHIN, Stale(cause));
            }
            staging.take_back(&mut newest, Stage::Reverted, "the operator reverted it")
        })
    }

    /// Promotes or halts each release on trial whose canaries have answered.
    pub fn judge_trials(&self, act: &Act) -> Result<()> {
        for trial in self.replica.view().groups.values().filter_map(|wanted| wanted.trial.as_ref()) {
            if trial.since > act.now + clock::TOLERANCE {
                self.move_on(act, trial.id, |staging, release| staging.begin_anew(release))?;
                continue;
            }
            let can_take_it =
                |canary: &Terminal| canary.group == trial.group && canary.position().floor.release < trial.id;
            let terminals: Vec<_> = self
                .replica
                .read(|session| trial.canaries.iter().map(|name| session.terminal(name)).collect())?;
            let canaries = terminals.into_iter().flatten().filter(can_take_it);
            let canaries: Vec<_> =
                canaries.map(|canary| (canary.name.clone(), Evidence::of(&canary, trial.id))).collect();
            self.act_on(act, trial, verdicts::of_trial(trial, &canaries, act.now))?;
        }
        Ok(())
    }

    /// Halts each live release that too many terminals have given up.
    pub fn judge_live(&self, act: &Act) -> Result<()> {
        let view = self.replica.view();
        // There is nothing behind the built-in components to go back to.
        let has_content = |release: &&Release| !release.components.is_empty() || !release.settings.is_empty();
        for live in view.groups.values().filter_map(|wanted| wanted.live.as_ref()).filter(has_content) {
            let verdict = self.replica.read(|session| {
                let guard = session.get(live.id)?;
                if session.failures(&live.group, live.id)? < verdicts::least_to_halt(guard) {
                    return Ok(Verdict::Wait);
                }
                let counted = session.each_terminal(Some(&live.group), |terminal| {
                    let evidence = Evidence::of(&terminal, live.id);
                    (matches!(evidence, Evidence::GaveUp(_)) || health::is_present(&terminal, act.now))
                        .then_some(evidence)
                })?;
                Ok(verdicts::of_live(guard, &counted.into_iter().flatten().collect::<Vec<_>>()))
            })?;
            self.act_on(act, live, verdict)?;
        }
        Ok(())
    }

    /// Acts on a verdict, unless the release has left the stage that it was judged in.
    fn act_on(&self, act: &Act, judged: &Release, verdict: Verdict) -> Result<()> {
        if verdict == Verdict::Wait {
            return Ok(());
        }
        let step = |staging: &mut Staging<'_, '_>, release: &mut Release| match verdict {
            Verdict::Promote(cause) if release.stage == judged.stage => staging.go_live(release, &cause),
            Verdict::Halt(cause) if release.stage == judged.stage => {
                staging.take_back(release, Stage::Halted, &cause).map(drop)
            }
            _ => Ok(()),
        };
        self.move_on(act, judged.id, step).map(drop)
    }

    fn move_on(
        &self,
        act: &Act,
        id: u32,
        step: impl FnOnce(&mut Staging<'_, '_>, &mut Release) -> Result<()>,
    ) -> Result<Release> {
        self.replica.change(act, |change| {
            let mut release: Release = change.get(id)?.or_missing(format_args!("release {id}"))?;
            step(&mut Staging::of(change, &release.group)?, &mut release).map(|()| release)
        })
    }
}

/// The live release, and the requested one on top of it.
fn compose(session: &mut Session, request: &NewRelease) -> Result<(Release, Release)> {
    let live_id = session.get::<Group>(&request.group)?.map_or(0, |group| group.live);
    let live = load(session, &request.group, live_id)?;
    let mut held = |digest: &Digest| {
        anyhow::Ok(session.get(digest)?.or_missing(format_args!("accepted component {}", digest.short()))?)
    };
    let mut components: Vec<ComponentRecord> =
        request.components.iter().map(&mut held).collect::<Result<_>>()?;

    let is_replaced =
        |old: &&ComponentRecord| request.fresh || components.iter().any(|new| new.role == old.role);
    let (replaced, kept): (Vec<_>, Vec<_>) = live.components.iter().partition(is_replaced);
    for record in kept {
        components.push(held(&record.artifact.digest)?);
    }
    let mut settings = if request.fresh { Default::default() } else { live.settings.clone() };
    settings.retain(|name, _| {
        replaced.iter().all(|old| &old.name != name) || components.iter().any(|new| &new.name == name)
    });
    settings.extend(request.settings.clone());
    let release = Release {
        components,
        settings,
        note: request.note.clone(),
        rollout: request.rollout.clone(),
        base: (!request.fresh).then_some(live.id),
        ..Release::empty(&request.group)
    };
    Ok((live, release))
}
