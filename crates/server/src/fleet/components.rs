//! The components that an edge holds, and the authors whose signatures it accepts.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_protocol::{Artifact, Digest, Error, Field, Manifest, PublicKey, component::Parts};
use alpine_runtime::{
    builtin, components,
    examination::{self, Inspection},
    sandbox::{Component, Limits, Mechanism, Policy, Role, Sandbox, Scorer, Surroundings},
};
use anyhow::{Context, Result};
use serde::Serialize;
use utoipa::ToSchema;

use super::replica::Replica;
use crate::internal::{
    records::{Act, Author, ComponentRecord, Release},
    refusal::{OrInvalid, OrMissing, Refusal, check_text},
};

/// How long a check may take.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Components {
    replica: Arc<Replica>,
    sandbox: Sandbox,
    builtin_policies: Mutex<Vec<ComponentRecord>>,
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
    /// A component that needs settings to start is described without what starting would tell.
    fn describe(component: &Component, bytes: &[u8], signer: Option<PublicKey>) -> Result<Self> {
        let about = component.describe()?;
        let none = Default::default();
        let mut role = component.role().to_string();
        let mut preference = None;
        let mut curve = Vec::new();
        if component.role() == Role::Scorer {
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

impl Components {
    pub(super) fn new(replica: Arc<Replica>) -> Result<Self> {
        let sandbox = Sandbox::new(Limits::default(), Some(replica.data.join("cache")))?;
        Ok(Self { replica, sandbox, builtin_policies: Mutex::default() })
    }

    pub fn trust_author(&self, act: &Act, author: Author) -> Result<Author> {
        check_text("the author's name", &author.name)?;
        self.replica.change(act, |change| {
            change.log(
                None,
                "author",
                format_args!("{} is trusted, with the key {}", author.name, author.key),
            )?;
            change.put(author.key, &author).map(|()| author)
        })
    }

    /// Stops trusting an author. Their components can be in no new release.
    pub fn distrust_author(&self, act: &Act, key: PublicKey) -> Result<()> {
        self.replica.change(act, |change| {
            change
                .remove::<Author>(key)?
                .then_some(())
                .or_missing(format_args!("author with the key {key}"))?;
            for record in change.all::<ComponentRecord>()?.iter().filter(|record| record.signer == Some(key))
            {
                change.remove::<ComponentRecord>(record.artifact.digest)?;
            }
            change.log(None, "author", format_args!("the key {key} is no longer trusted"))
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
        let is_tampered = parts.verify(&[]) == Err(Error::BadSignature);
        let checked = if is_tampered {
            Err(anyhow::anyhow!("it is signed, but has been altered since"))
        } else {
            checked
        };
        Ok(Examination {
            inspection: inspection.with_curve(curve(&component, &settings)),
            check: String::from_utf8(lines)?,
            warnings: checked.iter().flatten().map(|&warning| warning.into()).collect(),
            failure: checked.err().map(|error| format!("{error:#}")),
            author: author.map(|author| author.name),
        })
    }

    /// Stores a component that a trusted author or this edge has signed, and logs its `source`. With
    /// `vouch`, the edge signs an unsigned one itself.
    pub fn add(&self, act: &Act, bytes: &[u8], vouch: bool, source: Option<&str>) -> Result<ComponentRecord> {
        check_text("the source", source.unwrap_or_default())?;
        let view = self.replica.view();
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
        if let Some(known) = self.replica.read(|session| session.get(digest))? {
            return Ok(known);
        }
        let described = self
            .sandbox
            .load(&digest.short(), &signed)
            .and_then(|component| ComponentRecord::describe(&component, &signed, Some(signer)));
        let record = described.or_invalid()?;
        self.replica.commit(act, |change| {
            let ComponentRecord { name, version, .. } = &record;
            let from = source.map(|source| format!(", from {source}")).unwrap_or_default();
            change.log(
                None,
                "component",
                format_args!("{name} {version} is stored as {}{from}", digest.short()),
            )?;
            change.put_blob(&signed).and_then(|_| change.put(digest, &record))
        })?;
        Ok(record)
    }

    /// Draws the curves of a release's policies under its settings.
    pub(super) fn draw_curves(&self, release: &mut Release) -> Result<()> {
        let Release { components, settings, .. } = release;
        for policy in
            components.iter_mut().filter(|one| one.is(Role::Policy) && settings.contains_key(&one.name))
        {
            policy.curve =
                curve(&self.sandbox.load(&policy.name, &self.file(policy.artifact.digest)?)?, settings);
        }
        Ok(())
    }

    /// The policies that terminals choose among under `release`: its own, or else the built-in ones.
    pub fn policies(&self, release: Option<&Release>) -> Result<Vec<ComponentRecord>> {
        let own: Vec<_> = release
            .iter()
            .flat_map(|release| &release.components)
            .filter(|c| c.is(Role::Policy))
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

    /// The mechanism of release `id`, or for 0 the built-in one.
    pub fn mechanism(&self, id: u32) -> Result<Mechanism> {
        let release: Option<Release> = self.replica.read(|session| session.get(id))?;
        match release.as_ref().and_then(|release| Some((release.mechanism_component()?, &release.settings))) {
            Some((record, settings)) => Mechanism::start(&self.load(record)?, settings),
            None => Mechanism::start(&builtin::MECHANISMS[0].load(&self.sandbox)?, &Default::default()),
        }
    }

    /// Runs a terminal's self-test of a release, with these fields.
    pub(super) fn try_out(&self, release: &Release, manifest: Manifest, fields: &[Field]) -> Result<()> {
        let components = release.components.iter().map(|record| self.load(record)).collect::<Result<_>>()?;
        components::Release { manifest: Some(manifest), components }.try_out(&self.sandbox, fields)
    }

    /// The trusted authors, and this edge.
    fn signers(&self) -> Result<Vec<Author>> {
        let mut authors: Vec<Author> = self.replica.read(|session| session.all())?;
        authors.extend(
            self.replica
                .view()
                .key
                .as_ref()
                .map(|key| Author { name: "this edge".into(), key: key.public() }),
        );
        Ok(authors)
    }

    fn load(&self, record: &ComponentRecord) -> Result<Component> {
        self.sandbox.load(&record.artifact.digest.short(), &self.file(record.artifact.digest)?)
    }

    pub fn file(&self, digest: Digest) -> Result<Vec<u8>> {
        self.replica.read(|session| session.blob(digest))
    }
}

/// Empty unless it is a policy that takes these settings.
fn curve(component: &Component, settings: &alpine_protocol::ComponentSettings) -> Vec<f64> {
    Policy::start(component, settings).ok().and_then(|mut policy| policy.curve().ok()).unwrap_or_default()
}
