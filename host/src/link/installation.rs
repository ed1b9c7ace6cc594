//! From a release on disk to the running set, or to a reason that the edge may hear.

use std::sync::Arc;

use alpine_privacy::{Code, PublicText};
use alpine_protocol::{Artifact, Manifest, PublicKey, component::Parts};
use alpine_runtime::{components::Release, sandbox::Sandbox};
use anyhow::Context;

use super::{
    component_store::ComponentStore,
    session::{Event, SwapError},
};
use crate::internal::swap::SharedTerminal;

/// A swap that the session has asked for. It compiles, so it belongs on a thread of its own.
pub(crate) struct Installation {
    pub shared: Arc<SharedTerminal>,
    pub store: ComponentStore,
    /// If there are any, one of these must have signed each component.
    pub authors: Vec<PublicKey>,
    pub manifest: Manifest,
}

impl Installation {
    /// Verifies, compiles and self-tests the release, and swaps it in.
    pub(crate) fn run(self) -> Event<'static> {
        let outcome = self.install();
        Event::Swapped(self.manifest, outcome)
    }

    fn install(&self) -> Result<(), SwapError> {
        let sandbox = self.shared.sandbox();
        let release = self.load(&sandbox)?;
        let pause = self.shared.swap(release.clone()).map_err(|error| {
            // These components were told of the owner's fields and settings, so their words stay here.
            let reason = match release.try_out(&sandbox, &[]) {
                Err(anywhere) => PublicText::about_the_edges_own(format_args!("{anywhere:#}")),
                Ok(()) => Code::FailsHere.into(),
            };
            SwapError::Refused(error, reason)
        })?;
        let counter = self.manifest.counter;
        tracing::info!(
            "release {counter} is active; the swap held the readings for {} µs",
            pause.as_micros()
        );
        Ok(())
    }

    fn load(&self, sandbox: &Sandbox) -> Result<Release, SwapError> {
        let load = |artifact: &Artifact| {
            let origin = format!("{} of release {}", artifact.digest.short(), self.manifest.counter);
            let bytes =
                self.store.read(artifact).map_err(|error| match self.store.lacking(&self.manifest) {
                    Some(_) => SwapError::Incomplete(error),
                    None => SwapError::Refused(error, Code::FailsHere.into()),
                })?;
            if !self.authors.is_empty() {
                Parts::parse(&bytes)
                    .and_then(|parts| parts.verify(&self.authors))
                    .with_context(|| format!("component {origin} needs the signature of a --require-author"))
                    .map_err(|error| SwapError::Refused(error, Code::NoRequiredAuthor.into()))?;
            }
            sandbox.load(&origin, &bytes).map_err(|error| {
                let reason = PublicText::about_the_edges_own(format_args!("{error:#}"));
                SwapError::Refused(error, reason)
            })
        };
        let components = self.manifest.components.iter().map(load).collect::<Result<_, _>>()?;
        Ok(Release { manifest: Some(self.manifest.clone()), components })
    }
}
