//! The folders that hold state and caches.

use std::{
    env,
    fs::DirBuilder,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

/// Creates a folder, and any above it, for the owner alone.
pub fn create_private_dir(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create the folder {}", path.display()))
}

/// The `alpine` folder under an XDG base directory, such as `XDG_STATE_HOME` and `.local/state`.
pub fn user_dir(variable: &str, under_home: &str) -> Option<PathBuf> {
    let base = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(base.or_else(|| Some(env::home_dir()?.join(under_home)))?.join("alpine"))
}

/// The file that systemd's `LoadCredential=alpine.NAME` gave this service, if it gave one.
pub fn service_credential(name: &str) -> Option<PathBuf> {
    let folder = PathBuf::from(env::var_os("CREDENTIALS_DIRECTORY")?);
    Some(folder.join(format!("alpine.{name}"))).filter(|file| file.is_file())
}
