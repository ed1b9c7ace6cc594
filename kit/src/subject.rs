//! The component that a command works on.

use std::path::PathBuf;

use alpine_protocol::ComponentSettings;
use alpine_runtime::{
    builtin,
    sandbox::{Component, Sandbox},
};
use anyhow::{Context, Result};

/// A component file and its settings.
#[derive(clap::Args)]
pub(crate) struct Subject {
    /// A .wasm file, or builtin:NAME
    pub component: PathBuf,
    /// Its settings, as a JSON object
    #[arg(long, value_name = "JSON")]
    settings: Option<String>,
}

impl Subject {
    pub(crate) fn load(&self, sandbox: &Sandbox) -> Result<(Component, ComponentSettings)> {
        let component =
            sandbox.load(&self.component.display().to_string(), &builtin::read(&self.component)?)?;
        let mut settings = ComponentSettings::new();
        if let Some(json) = &self.settings {
            settings.insert(
                component.describe()?.name,
                serde_json::from_str(json).context("--settings must be a JSON object")?,
            );
        }
        Ok((component, settings))
    }
}
