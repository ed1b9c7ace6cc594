//! Releases, and the components that they are made of.

use std::time::Duration;

use alpine_protocol::{Artifact, ComponentSettings, Manifest, Name, Preference, PublicKey};
use alpine_runtime::sandbox::Role;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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
    /// The live release that it was put together from, unless it keeps nothing of that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<u32>,
    /// The release whose set it sends again, where 0 is the built-in components.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub again_of: Option<u32>,
    /// Once it is halted or reverted, the release that terminals went on to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub followed_by: Option<u32>,
    /// Whether it ended before it was live.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub never_live: bool,
}

/// Where a release stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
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

impl std::fmt::Display for Stage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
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

/// The share of a group whose giving up halts a live release, where the operator has set one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Guard {
    pub share: f64,
}

/// A component that the edge holds.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ComponentRecord {
    /// Its file.
    #[serde(flatten)]
    pub artifact: Artifact,
    /// The name that it gives itself.
    pub name: String,
    /// Its own version.
    pub version: String,
    /// Its own description.
    pub summary: String,
    /// `policy`, `fusion`, `mechanism`, or `scorer:` and its dimension.
    pub role: String,
    /// Who signed it; none for a built-in one.
    pub signer: Option<PublicKey>,
    /// For a policy, the weights that it was made for.
    pub preference: Option<Preference>,
    /// For a policy, its ε at the risks 0, 0.05, …, 1.
    pub curve: Vec<f64>,
}

impl ComponentRecord {
    pub fn is(&self, role: Role) -> bool {
        self.role.split(':').next() == Some(role.interface())
    }
}

impl Release {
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
    pub fn empty(group: &Name) -> Self {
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
            base: None,
            again_of: None,
            followed_by: None,
            never_live: false,
        }
    }

    /// Whether it has the same components, with the same settings.
    pub fn has_set_of(&self, other: &Self) -> bool {
        let files =
            |release: &Self| Vec::from_iter(release.components.iter().map(|component| component.artifact));
        files(self) == files(other) && self.settings == other.settings
    }

    pub fn mechanism_component(&self) -> Option<&ComponentRecord> {
        self.components.iter().find(|component| component.is(Role::Mechanism))
    }

    pub fn has_mechanism_of(&self, other: &Self) -> bool {
        let key = |release: &Self| {
            release.mechanism_component().map(|c| (c.artifact, release.settings.get(&c.name).cloned()))
        };
        key(self) == key(other)
    }
}
