//! Releases: how they are put together, and the stages that they pass through.

use std::time::Duration;

use alpine_protocol::{ComponentSettings, Digest, Document as _, Envelope, Manifest, Name};
use alpine_runtime::{
    builtin, components,
    sandbox::{Mechanism, Slot},
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{ComponentRecord, Fleet, Group, verdicts::Guard};
use crate::{
    refusal::{OrInvalid, OrMissing, check_text, require},
    store::{Document, Session},
};

/// A component set for a group.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Release {
    /// Its counter, which rises across all groups.
    pub id: u32,
    /// Its group.
    pub group: Name,
    /// Where it stands.
    pub stage: Stage,
    /// Why it was made.
    pub note: String,
    /// Its components.
    pub components: Vec<ComponentRecord>,
    /// Their settings.
    #[schema(value_type = Object)]
    pub settings: ComponentSettings,
    /// The terminals that try it first.
    pub canaries: Vec<Name>,
    /// When it entered its stage, in seconds since 1970.
    pub since: u64,
    /// The release that a revert goes back to.
    pub previous: u32,
    /// The first of the releases before it with the same mechanism; 0 for the built-in one.
    pub mechanism: u32,
    /// How it is rolled out.
    pub rollout: Rollout,
}

impl Document for Release {
    const KIND: &'static str = "release";
}

/// Where a release stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// It awaits approval.
    Pending,
    /// Its canaries are trying it.
    Trial,
    /// It is for the whole group.
    Live,
    /// Its canaries failed, too many terminals gave it up, or the operator halted it.
    Halted,
    /// The operator took it back.
    Reverted,
    /// A later release took its place.
    Superseded,
}

/// How a release is rolled out.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct Rollout {
    /// How many terminals try it first; 0 for none [default: a tenth of the group, 1 to 50]
    #[arg(long, value_name = "N")]
    pub canaries: Option<u16>,
    /// The least time that the canaries must run it [default: none]
    #[arg(long, value_parser = humantime::parse_duration)]
    #[serde(with = "humantime_serde")]
    #[schema(value_type = Option<String>)]
    pub soak: Option<Duration>,
    /// How much longer to wait for silent canaries [default: 10m]
    #[arg(long, value_parser = humantime::parse_duration)]
    #[serde(with = "humantime_serde")]
    #[schema(value_type = Option<String>)]
    pub timeout: Option<Duration>,
    /// Wait for approval before the first terminal gets it
    #[arg(long)]
    pub hold: bool,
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
}

/// A request for a release, with the share of its group whose giving up halts it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "serde_json::Map<String, serde_json::Value>")]
pub struct GuardedRelease {
    /// What to release.
    #[serde(flatten)]
    pub release: NewRelease,
    /// The share, above 0 and up to 1. By default it is 0.2, and at least two terminals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub halt_at: Option<f64>,
}

/// By hand, since a flattened `NewRelease` would no longer name an unknown key.
impl TryFrom<serde_json::Map<String, serde_json::Value>> for GuardedRelease {
    type Error = serde_json::Error;

    fn try_from(mut keys: serde_json::Map<String, serde_json::Value>) -> serde_json::Result<Self> {
        let halt_at = serde_json::from_value(keys.remove("halt_at").unwrap_or_default())?;
        Ok(Self { release: serde_json::from_value(keys.into())?, halt_at })
    }
}

impl Default for NewRelease {
    fn default() -> Self {
        let (components, settings, note, rollout) = Default::default();
        Self {
            group: Name::default_group(),
            components,
            settings,
            fresh: false,
            unchecked: false,
            note,
            rollout,
        }
    }
}

impl Release {
    /// The manifest to sign.
    pub fn manifest(&self, canary: Option<Name>, expires: u64) -> Manifest {
        let components = self.components.iter().map(|component| component.artifact).collect();
        Manifest {
            counter: self.id,
            group: self.group.clone(),
            canary,
            expires,
            components,
            settings: self.settings.clone(),
        }
    }

    /// A release with nothing in it, which leaves terminals to their built-in components.
    pub(super) fn empty(group: &Name) -> Self {
        let (note, components, settings, canaries, rollout) = Default::default();
        Self {
            id: 0,
            group: group.clone(),
            stage: Stage::Pending,
            note,
            components,
            settings,
            canaries,
            since: 0,
            previous: 0,
            mechanism: 0,
            rollout,
        }
    }

    /// Release `id` of `group`, where 0 is the empty one.
    pub(super) fn load(session: &mut Session<'_>, group: &Name, id: u32) -> Result<Self> {
        let found = if id == 0 {
            Some(Self::empty(group))
        } else {
            session.get::<Self>(id)?.filter(|release| &release.group == group)
        };
        Ok(found.or_missing(format_args!("release {id} in the group `{group}`"))?)
    }

    fn mechanism_component(&self) -> Option<&ComponentRecord> {
        self.components.iter().find(|component| component.is(Slot::Mechanism))
    }

    fn has_mechanism_of(&self, other: &Self) -> bool {
        let key = |release: &Self| {
            release.mechanism_component().map(|c| (c.artifact, release.settings.get(&c.name).cloned()))
        };
        key(self) == key(other)
    }
}

impl Fleet {
    /// Makes a release, and starts its rollout.
    pub fn release(&self, request: NewRelease) -> Result<Release> {
        self.release_guarded(GuardedRelease { release: request, halt_at: None })
    }

    /// Like [`Self::release`], with a share at which to halt it.
    pub fn release_guarded(
        &self,
        GuardedRelease { release: request, halt_at }: GuardedRelease,
    ) -> Result<Release> {
        require!(
            halt_at.is_none_or(|share| share > 0.0 && share <= 1.0),
            "the share at which a release is halted must be above 0, and at most 1"
        );
        check_text("the note", &request.note)?;
        require!(
            request.components.len() <= Manifest::MAX_COMPONENTS,
            "a release holds at most {} components",
            Manifest::MAX_COMPONENTS
        );
        let (live, mut release) = self.store.view(|session| compose(session, &request))?;
        let manifest = Release { id: 1, ..release.clone() }.manifest(None, u64::MAX);
        manifest.validate().or_invalid()?;
        require!(
            Envelope::seal(&manifest, &[]).encode().len() <= Envelope::MAX_BYTES / 2,
            "the settings are over {} bytes",
            Envelope::MAX_BYTES / 2
        );
        if !request.unchecked {
            self.try_out(&release, manifest).context("the release fails on the edge already").or_invalid()?;
        }
        self.change(|session| {
            let mut group = Group::load(session, &request.group)?;
            require!(group.live == live.id, "release {} went live meanwhile; ask again", group.live);
            release.id = Release::next_id(session)?;
            release.mechanism = if release.has_mechanism_of(&live) { live.mechanism } else { release.id };
            halt_at.into_iter().try_for_each(|share| session.put(release.id, &Guard { share }))?;
            release.begin(session, &mut group).map(|()| release)
        })
    }

    /// The mechanism of release `id`, or for 0 the built-in one.
    pub fn mechanism(&self, id: u32) -> Result<Mechanism> {
        let release: Option<Release> = self.store.view(|session| session.get(id))?;
        match release.as_ref().and_then(|release| Some((release.mechanism_component()?, &release.settings))) {
            Some((record, settings)) => Mechanism::start(&self.load_component(record)?, settings),
            None => Mechanism::start(&builtin::MECHANISMS[0].load(&self.sandbox)?, &Default::default()),
        }
    }

    /// Runs a terminal's self-test, with the fields of the group's task.
    fn try_out(&self, release: &Release, manifest: Manifest) -> Result<()> {
        let view = self.view();
        let fields = view
            .groups
            .get(&release.group)
            .and_then(|wanted| wanted.task.as_ref())
            .map_or(&[][..], |task| &task.fields);
        let components =
            release.components.iter().map(|record| self.load_component(record)).collect::<Result<_>>()?;
        components::Release { manifest: Some(manifest), components }.try_out(&self.sandbox, fields)
    }
}

/// The live release, and the requested one on top of it.
fn compose(session: &mut Session<'_>, request: &NewRelease) -> Result<(Release, Release)> {
    let live_id = Group::load(session, &request.group)?.live;
    let live = Release::load(session, &request.group, live_id)?;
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
        ..Release::empty(&request.group)
    };
    Ok((live, release))
}
