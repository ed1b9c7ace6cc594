//! Puts a set together. In each role, and each dimension of risk, a release's component comes
//! first, then the owner's own, then the built-in one.

use std::sync::{Arc, Mutex, Weak};

use alpine_diagnostics::spelling;
use alpine_protocol::{ComponentSettings, Manifest};
use anyhow::{Result, bail, ensure};

use super::{ComponentSet, Release, Scoring};
use crate::{
    builtin,
    sandbox::{Component, Fusion, Mechanism, Policy, Role, Sandbox, Scorer, Surroundings},
    signals::Signals,
};

/// Makes component sets for one terminal.
pub struct Loader {
    sandbox: Sandbox,
    surroundings: Surroundings,
    /// The owner's own components.
    pub local: Vec<Component>,
    settings: ComponentSettings,
    running: Vec<Running>,
}

/// A scorer that some set may still hold. What it was started from is kept here, so that looking
/// for it does not lock it against the round.
struct Running {
    identity: Identity,
    scoring: Weak<Mutex<Scoring>>,
}

#[derive(Clone)]
struct Identity {
    digest: alpine_protocol::Digest,
    name: String,
    dimension: String,
    settings: Option<serde_json::Map<String, serde_json::Value>>,
}

impl Loader {
    /// A loader with the owner's components and settings.
    pub fn new(
        sandbox: Sandbox,
        surroundings: Surroundings,
        local: Vec<Component>,
        settings: ComponentSettings,
    ) -> Self {
        Self { sandbox, surroundings, local, settings, running: Vec::new() }
    }

    /// The sandbox that its components run in.
    pub fn sandbox(&self) -> &Sandbox {
        &self.sandbox
    }

    /// Starts a component for every role.
    pub fn assemble(&mut self, release: Release) -> Result<ComponentSet> {
        ensure!(
            self.local.len() <= Manifest::MAX_COMPONENTS,
            "a set holds at most {} components",
            Manifest::MAX_COMPONENTS
        );
        let mut settings =
            release.manifest.as_ref().map(|manifest| manifest.settings.clone()).unwrap_or_default();
        let addressed: Vec<String> =
            if release.manifest.is_some() { &settings } else { &self.settings }.keys().cloned().collect();
        for (name, owners) in &self.settings {
            settings.entry(name.clone()).or_default().extend(owners.clone());
        }

        let layers = [release.components.clone(), self.local.clone()];
        let (identities, scorers): (Vec<_>, Vec<_>) = self.scorers(&layers, &settings)?.into_iter().unzip();
        let dimensions: Vec<_> = identities.iter().map(|identity| identity.dimension.clone()).collect();
        let fusion = Fusion::start(
            &self.only(&layers, Role::Fusion, builtin::FUSION)?,
            &settings,
            dimensions.clone(),
        )?;
        // The edge must be able to ask its own mechanism for the same tables.
        let from_edge = release
            .manifest
            .as_ref()
            .filter(|_| release.components.iter().any(|c| c.role() == Role::Mechanism));
        let mechanism = self.only(&layers, Role::Mechanism, builtin::MECHANISMS[0])?;
        let mechanism =
            Mechanism::start(&mechanism, from_edge.map_or(&settings, |manifest| &manifest.settings))?;
        let policies = self.choose(&layers, Role::Policy, &builtin::POLICIES)?;
        let policies: Vec<_> =
            policies.iter().map(|policy| Policy::start(policy, &settings)).collect::<Result<_>>()?;

        let others =
            [fusion.about(), mechanism.about()].into_iter().chain(policies.iter().map(Policy::about));
        let mut names: Vec<&str> = identities
            .iter()
            .map(|i| i.name.as_str())
            .chain(others.map(|about| about.name.as_str()))
            .collect();
        names.dedup();
        if let Some(name) = addressed.iter().find(|name| !names.contains(&name.as_str())) {
            let hint = spelling::suggestion(name, names.iter().copied());
            bail!("there are settings for `{name}`, but the components are: {}{hint}", names.join(", "));
        }
        let risks = vec![0.0; scorers.len()];
        Ok(ComponentSet {
            release,
            scorers,
            fusion,
            policies,
            chosen: 0,
            mechanism,
            dimensions,
            risks,
            fused: None,
            proposed: None,
        })
    }

    fn scorers(
        &mut self,
        layers: &[Vec<Component>],
        settings: &ComponentSettings,
    ) -> Result<Vec<(Identity, Arc<Mutex<Scoring>>)>> {
        let mut scorers: Vec<(Identity, _)> = Vec::new();
        for layer in layers {
            let from_earlier_layers = scorers.len();
            for component in layer.iter().filter(|component| component.role() == Role::Scorer) {
                let (identity, scoring) = self.scorer(component, settings)?;
                match scorers.iter().position(|(other, _)| other.dimension == identity.dimension) {
                    None => scorers.push((identity, scoring)),
                    Some(other) => ensure!(
                        other < from_earlier_layers,
                        "{} and `{}` both score `{}`; keep one",
                        component.origin(),
                        scorers[other].0.name,
                        identity.dimension
                    ),
                }
            }
        }
        for builtin in builtin::SCORERS {
            if scorers.iter().all(|(identity, _)| identity.dimension != builtin.name) {
                scorers.push(self.scorer(&builtin.load(&self.sandbox)?, settings)?);
            }
        }
        scorers.sort_by(|(a, _), (b, _)| a.dimension.cmp(&b.dimension));
        Ok(scorers)
    }

    fn scorer(
        &mut self,
        component: &Component,
        settings: &ComponentSettings,
    ) -> Result<(Identity, Arc<Mutex<Scoring>>)> {
        self.running.retain(|running| running.scoring.strong_count() > 0);
        let same =
            |i: &Identity| i.digest == component.digest() && i.settings.as_ref() == settings.get(&i.name);
        let mut reusable = self.running.iter().filter(|running| same(&running.identity));
        if let Some(found) =
            reusable.find_map(|running| Some((running.identity.clone(), running.scoring.upgrade()?)))
        {
            return Ok(found);
        }

        let scorer = Scorer::start(component, settings, &self.surroundings)?;
        let inputs: Vec<_> =
            scorer.signals().iter().map(|name| Signals::find(&self.surroundings.signals, name)).collect();
        for (name, _) in scorer.signals().iter().zip(&inputs).filter(|(_, input)| input.is_none()) {
            tracing::warn!("{} asks for the signal `{name}`, which this terminal lacks", scorer.label());
        }
        let name = scorer.about().name.clone();
        let dimension = scorer.dimension().into();
        let identity =
            Identity { digest: component.digest(), settings: settings.get(&name).cloned(), name, dimension };
        let scoring = Arc::new(Mutex::new(Scoring { scorer, inputs, sample: Vec::new(), scored: None }));
        self.running.push(Running { identity: identity.clone(), scoring: Arc::downgrade(&scoring) });
        Ok((identity, scoring))
    }

    /// The components for `role` from the first layer that has any.
    fn choose(
        &self,
        layers: &[Vec<Component>],
        role: Role,
        defaults: &[builtin::Builtin],
    ) -> Result<Vec<Component>> {
        let mut given =
            layers.iter().map(|layer| layer.iter().filter(|c| c.role() == role).cloned().collect::<Vec<_>>());
        given
            .find(|found| !found.is_empty())
            .map_or_else(|| defaults.iter().map(|b| b.load(&self.sandbox)).collect(), Ok)
    }

    fn only(&self, layers: &[Vec<Component>], role: Role, default: builtin::Builtin) -> Result<Component> {
        let mut found = self.choose(layers, role, &[default])?;
        ensure!(
            found.len() == 1,
            "{} and {} are both a {role}; keep one",
            found[0].origin(),
            found[1].origin()
        );
        Ok(found.remove(0))
    }
}
