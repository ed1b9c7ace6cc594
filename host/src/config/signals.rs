//! Keeps readings out of the signals. ε is published, so a policy could spell a signal in it.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
};

use alpine_readings::could_name;
use anyhow::{Result, bail, ensure};

use super::Config;

const MAX_OWNER_SIGNALS: usize = 64;

impl Config {
    /// Refuses a channel trace whose `features` are among the readings. The same names are refused in
    /// any file, since it may be a copy, or be piped in.
    pub(crate) fn check_trace_features(&self, features: &[String]) -> Result<()> {
        let is_reported = |feature: &&String| {
            self.fields.iter().any(|field| {
                self.sources_of(field)
                    .into_iter()
                    .chain([field.name()])
                    .any(|name| could_name(feature.trim(), name) || could_name(name, feature.trim()))
            })
        };
        if let Some(feature) = features.iter().find(is_reported) {
            bail!(
                "the channel trace holds the readings, in `{feature}`; ε is published, so name other columns with \
                 --channel-features"
            );
        }
        Ok(())
    }

    pub(super) fn validate_signals(&self) -> Result<()> {
        ensure!(
            self.signals.len() <= MAX_OWNER_SIGNALS,
            "there may be at most {MAX_OWNER_SIGNALS} extra signals"
        );
        for (name, signal) in &self.signals {
            ensure!(
                signal.value.is_some() != signal.file.is_some(),
                "the signal `{name}` needs either `value` or `file`"
            );
            let built_in =
                matches!(name.as_str(), "cpu" | "memory" | "time.utc-hour") || name.starts_with("entropy.");
            ensure!(!built_in, "the signal `{name}` is the host's own; choose another name");
            ensure!(
                !signal.file.as_deref().is_some_and(|file| self.holds_readings(file)),
                "the signal `{name}` is also a reading; ε is published, so it must not depend on one"
            );
        }
        let Some(trace) = &self.channel.trace else { return Ok(()) };
        if self.holds_readings(trace) {
            ensure!(
                self.columns.is_empty(),
                "the channel trace holds the readings, which --columns renames; ε is published, so keep the two in separate files"
            );
            ensure!(
                !self.channel.features.is_empty(),
                "the channel trace holds the readings; ε is published, so name other columns with --channel-features"
            );
        }
        self.check_trace_features(&self.channel.features)
    }

    /// Whether readings come from this very file, under any of its names.
    fn holds_readings(&self, file: &Path) -> bool {
        let input = self.input.as_deref().or(self.sensors.is_empty().then_some(Path::new("-")));
        let mut sources = self.sensors.values().map(AsRef::as_ref).chain(input).filter_map(identity);
        identity(file).is_some_and(|file| sources.any(|source| source == file))
    }
}

/// A file's device and inode; for `-`, those of standard input.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = if path == Path::new("-") {
        io::stdin().as_fd().try_clone_to_owned().and_then(|stdin| File::from(stdin).metadata())
    } else {
        fs::metadata(path)
    };
    metadata.ok().map(|file| (file.dev(), file.ino()))
}
