//! The components that an edge holds, and the authors whose signatures it accepts.

use std::time::{Duration, Instant};

use alpine_diagnostics::Lock;
use alpine_protocol::{Artifact, Digest, Error, Preference, PublicKey, component::Parts};
use alpine_runtime::{
    builtin,
    examination::{self, Inspection},
    sandbox::{Component, Policy, Scorer, Slot, Surroundings},
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Fleet, Release};
use crate::{
    refusal::{OrInvalid, OrMissing, Refusal, check_text},
    store::Document,
};

/// How long a check may take.
const PATIENCE: Duration = Duration::from_secs(30);

/// Someone whose signed components the edge accepts.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Author {
    /// A name for people.
    pub name: String,
    /// The public key.
    pub key: PublicKey,
}

impl Document for Author {
    const KIND: &'static str = "author";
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

impl Document for ComponentRecord {
    const KIND: &'static str = "component";
}

/// What `alpine-kit inspect` and `check` say of a component, and whether this edge takes its signature.
#[derive(Serialize, ToSchema)]
pub struct Examination {
    /// What `inspect --json` prints.
    #[schema(value_type = Object)]
    pub inspection: Inspection,
    /// What `check` prints: a line for each test that it passed.
    pub check: String,
    /// What may be unintended.
    pub warnings: Vec<String>,
    /// Why the check failed, if it did.
    pub failure: Option<String>,
    /// The trusted author who signed it, or "this edge".
    pub author: Option<String>,
}

impl ComponentRecord {
    /// Whether it fills `slot`.
    pub fn is(&self, slot: Slot) -> bool {
        self.role.split(':').next() == Some(slot.interface())
    }

    /// A component that needs settings to start is described without what starting would tell.
    fn describe(component: &Component, bytes: &[u8], signer: Option<PublicKey>) -> Result<Self> {
        let about = component.describe()?;
        let none = Default::default();
        let mut role = component.slot().to_string();
        let mut preference = None;
        let mut curve = Vec::new();
        if component.slot() == Slot::Scorer {
            let scorer = Scorer::start(component, &none, &Surroundings::default());
            role = format!("scorer:{}", scorer.as_ref().map_or(&about.name[..], Scorer::dimension));
        } else if let Ok(mut policy) = Policy::start(component, &none) {
            curve = policy.curve().unwrap_or_default();
            preference = policy.preference();
        }
        Ok(Self {
            artifact: Artifact::of(bytes),
            name: about.name,
            version: about.version,
            summary: about.summary,
            role,
            signer,
            preference,
            curve,
        })
    }
}

impl Fleet {
    /// Trusts an author.
    pub fn trust_author(&self, author: Author) -> Result<Author> {
        check_text("the author's name", &author.name)?;
        self.change(|session| {
            session.log(
                None,
                "author",
                format_args!("{} is trusted, with the key {}", author.name, author.key),
            )?;
            session.put(author.key, &author).map(|()| author)
        })
    }

    /// Stops trusting an author. Their components can be in no new release.
    pub fn distrust_author(&self, key: PublicKey) -> Result<()> {
        self.change(|session| {
            session
                .remove::<Author>(key)?
                .then_some(())
                .or_missing(format_args!("author with the key {key}"))?;
            for record in session
                .list::<ComponentRecord>(None, u32::MAX)?
                .iter()
                .filter(|record| record.signer == Some(key))
            {
                session.remove::<ComponentRecord>(record.artifact.digest)?;
            }
            session.log(None, "author", format_args!("the key {key} is no longer trusted"))
        })
    }

    /// Inspects and checks a component, and stores nothing.
    pub fn examine(&self, bytes: &[u8], settings: Option<&str>) -> Result<Examination> {
        let component = self.sandbox.load("file", bytes).or_invalid()?;
        let inspection = Inspection::of(&component, bytes).or_invalid()?;
        let own =
            serde_json::from_str(settings.unwrap_or("{}")).context("the settings must be a JSON object");
        let settings = [(component.describe().or_invalid()?.name, own.or_invalid()?)].into();
        let mut lines = Vec::new();
        let until = Some(Instant::now() + PATIENCE);
        let checked = examination::check(&component, &settings, self.sandbox.limits(), until, &mut lines);
        let parts = Parts::parse(bytes)?;
        let author = self.signers()?.into_iter().find(|author| parts.verify(&[author.key]).is_ok());
        Ok(Examination {
            inspection,
            check: String::from_utf8(lines)?,
            warnings: checked.iter().flatten().map(|&warning| warning.into()).collect(),
            failure: checked.err().map(|error| format!("{error:#}")),
            author: author.map(|author| author.name),
        })
    }

    /// Stores a component that a trusted author or this edge has signed. With `vouch`, the edge
    /// signs an unsigned one itself.
    pub fn add_component(&self, bytes: &[u8], vouch: bool) -> Result<ComponentRecord> {
        self.add_component_from(None, bytes, vouch)
    }

    /// Like [`Self::add_component`], and logs where the component came from.
    pub fn add_component_from(
        &self,
        source: Option<&str>,
        bytes: &[u8],
        vouch: bool,
    ) -> Result<ComponentRecord> {
        check_text("the source", source.unwrap_or_default())?;
        let view = self.view();
        let parts = Parts::parse(bytes).context("the component is refused").or_invalid()?;
        let trusted: Vec<_> = self.signers()?.iter().map(|author| author.key).collect();
        let (signer, signed) = match parts.verify(&trusted) {
            Ok(signer) => (signer, bytes.to_vec()),
            Err(Error::Unsigned) if vouch => {
                let key = view.key.as_ref().context("no release key is in force").or_invalid()?;
                (key.public(), parts.sign(key)?)
            }
            Err(error) => {
                let mend = if error == Error::Unsigned {
                    "have it signed, or vouch for it with --sign"
                } else {
                    "see `alpine-edge author add`"
                };
                return Err(Refusal::Invalid(format!("the component is refused: {error}; {mend}")).into());
            }
        };
        let digest = Digest::of(&signed);
        if let Some(known) = self.store.view(|session| session.get(digest))? {
            return Ok(known);
        }
        let described = self
            .sandbox
            .load(&digest.short(), &signed)
            .and_then(|component| ComponentRecord::describe(&component, &signed, Some(signer)));
        let record = described.or_invalid()?;
        self.commit(|session| {
            let ComponentRecord { name, version, .. } = &record;
            let from = source.map(|source| format!(", from {source}")).unwrap_or_default();
            session.log(
                None,
                "component",
                format_args!("{name} {version} is stored as {}{from}", digest.short()),
            )?;
            session.put_blob(&signed).and_then(|_| session.put(digest, &record))
        })?;
        Ok(record)
    }

    /// The policies that terminals choose among under `release`: its own, or else the built-in ones.
    pub fn policies(&self, release: Option<&Release>) -> Result<Vec<ComponentRecord>> {
        let own: Vec<_> = release
            .iter()
            .flat_map(|release| &release.components)
            .filter(|c| c.is(Slot::Policy))
            .cloned()
            .collect();
        if !own.is_empty() {
            return Ok(own);
        }
        let mut known = self.builtin_policies.locked();
        if known.is_empty() {
            let describe = |policy: &builtin::Builtin| {
                ComponentRecord::describe(&policy.load(&self.sandbox)?, policy.bytes, None)
            };
            *known = builtin::POLICIES.iter().map(describe).collect::<Result<_>>()?;
        }
        Ok(known.clone())
    }

    /// The trusted authors, and this edge.
    fn signers(&self) -> Result<Vec<Author>> {
        let mut authors: Vec<Author> = self.store.view(|session| session.list(None, u32::MAX))?;
        authors.extend(
            self.view().key.as_ref().map(|key| Author { name: "this edge".into(), key: key.public() }),
        );
        Ok(authors)
    }

    pub(super) fn load_component(&self, record: &ComponentRecord) -> Result<Component> {
        let digest = record.artifact.digest;
        self.sandbox.load(&digest.short(), &self.store.view(|session| session.blob(digest))?)
    }
}
