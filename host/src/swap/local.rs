//! The owner's component files: loading them, and swapping them in when they change.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf, sync::Arc, thread, time::Duration};

use alpine_diagnostics::Lock;
use alpine_protocol::component::Parts;
use alpine_runtime::{
    builtin,
    components::{ComponentSet, Loader, Release},
    sandbox::{Component, Role, Sandbox, Surroundings},
};
use anyhow::{Context, Result, ensure};

use super::SharedTerminal;
use crate::internal::config::Config;

const POLL: Duration = Duration::from_millis(100);

pub(crate) fn load(sandbox: &Sandbox, settings: &Config) -> Result<Vec<Component>> {
    let mut components = load_files(sandbox, settings, &settings.components)?;
    let lacks_mechanism = components.iter().all(|component| component.role() != Role::Mechanism);
    for mechanism in load_files(sandbox, settings, settings.mechanism.as_slice())? {
        let (origin, role) = (mechanism.origin(), mechanism.role());
        ensure!(role == Role::Mechanism, "--mechanism needs a mechanism, but {origin} is a {role}");
        components.extend(lacks_mechanism.then_some(mechanism));
    }
    Ok(components)
}

/// The owner's ceiling: their policy, with their own scorers and fusion, since a release that replaced
/// those could call any risk low.
pub(crate) fn ceiling(
    sandbox: &Sandbox,
    settings: &Config,
    surroundings: &Surroundings,
) -> Result<Option<ComponentSet>> {
    let Some(policy) = load_files(sandbox, settings, settings.ceiling.as_slice())?.pop() else {
        return Ok(None);
    };
    ensure!(
        policy.role() == Role::Policy,
        "--ceiling needs a policy, but {} is a {}",
        policy.origin(),
        policy.role()
    );
    let mut loader = Loader::new(
        sandbox.clone(),
        surroundings.clone(),
        load(sandbox, settings)?,
        settings.settings.clone(),
    );
    loader
        .assemble(Release { manifest: None, components: vec![policy] })
        .context("--ceiling cannot start")
        .map(Some)
}

fn load_files(sandbox: &Sandbox, settings: &Config, files: &[PathBuf]) -> Result<Vec<Component>> {
    let trusted: Vec<_> =
        settings.trust_keys.iter().map(|key| alpine_files::read_public_key(key)).collect::<Result<_>>()?;
    let load = |path: &PathBuf| {
        let origin = path.display().to_string();
        let bytes = builtin::read_to_run(path)?;
        if !trusted.is_empty() && !origin.starts_with("builtin:") {
            Parts::parse(&bytes)
                .and_then(|parts| parts.verify(&trusted))
                .with_context(|| format!("component {origin} is refused"))?;
        }
        sandbox.load(&origin, &bytes)
    };
    files.iter().map(load).collect()
}

pub(crate) fn watch(shared: Arc<SharedTerminal>, settings: Config) -> Result<()> {
    ensure!(!settings.components.is_empty(), "--watch needs a --component to watch");
    let files = settings.components.clone();
    let stamps = move || -> Vec<_> {
        files
            .iter()
            .map(|file| fs::metadata(file).ok().map(|m| (m.ino(), m.len(), m.modified().ok())))
            .collect()
    };
    let mut loaded = stamps();
    let mut previous = stamps();
    thread::Builder::new().name("watch".into()).spawn(move || {
        while !shared.is_stopping() {
            thread::sleep(POLL);
            let current = stamps();
            // A file that is still being written differs from one look to the next.
            if current != loaded && current == previous {
                loaded.clone_from(&current);
                match reload(&shared, &settings) {
                    Ok(()) => tracing::info!("the changed components are swapped in"),
                    Err(error) => tracing::warn!("the running components stay: {error:#}"),
                }
            }
            previous = current;
        }
    })?;
    Ok(())
}

fn reload(shared: &SharedTerminal, settings: &Config) -> Result<()> {
    let mut loader = shared.loader.locked();
    let changed = load(loader.sandbox(), settings)?;
    let mechanisms =
        |components: &[Component]| components.iter().filter(|c| c.role() == Role::Mechanism).count();
    ensure!(
        mechanisms(&changed) <= mechanisms(&loader.local),
        "a file turned into a mechanism; restart to add one"
    );
    let previous = std::mem::replace(&mut loader.local, changed);
    let release = shared.lock().chooser.sets.active().release().clone();
    shared.swap_with(&mut loader, release).map(drop).inspect_err(|_| loader.local = previous)
}
