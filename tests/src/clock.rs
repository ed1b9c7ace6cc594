//! A calendar that a test can set, for the programs that are started under it.

use std::{fs, path::PathBuf};

use crate::{process::Scratch, tool};

/// One machine's clock.
pub struct Clock {
    /// What goes before a command.
    pub wrapper: String,
    file: PathBuf,
}

impl Clock {
    /// One that is so many seconds ahead, unless faketime is not installed.
    pub fn new(scratch: &Scratch, name: &str, seconds: i64) -> Option<Self> {
        tool("faketime")?;
        let (file, library) = (
            scratch.path(&format!("{name}.clock")),
            scratch.run("faketime -m now printenv LD_PRELOAD").stdout,
        );
        let wrapper = format!(
            "env LD_PRELOAD='{}' FAKETIME_TIMESTAMP_FILE='{}' FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0",
            library.trim(),
            file.display()
        );
        let clock = Self { wrapper, file };
        clock.set(seconds);
        Some(clock)
    }

    /// Steps it to so many seconds ahead of the right time.
    pub fn set(&self, seconds: i64) {
        let new = self.file.with_extension("new");
        fs::write(&new, format!("{seconds:+}\n")).and_then(|()| fs::rename(&new, &self.file)).unwrap();
    }
}
