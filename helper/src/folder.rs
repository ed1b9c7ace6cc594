//! The helper's data folder: its signing key, its token, and its database.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use alpine_protocol::SecretKey;
use anyhow::{Context, Result, anyhow, ensure};

use crate::store::Store;

const DATABASE: &str = "helper.sqlite";
const KEY: &str = "helper.key";
/// What a backup holds besides the database.
const FILES: [&str; 4] = [KEY, "token", "tls/ca.pem", "tls/ca.key"];

pub(crate) struct Folder {
    path: PathBuf,
    pub key: SecretKey,
    pub store: Store,
}

impl Folder {
    /// Opens a helper's folder, or makes one where there is none.
    pub(crate) fn open_or_make(path: &Path) -> Result<Self> {
        alpine_files::create_private_dir(path)?;
        // `key` and `serve` may be started together.
        let folder = File::open(path).and_then(|folder| folder.lock().map(|()| folder));
        let _lock = folder.with_context(|| format!("cannot lock {}", path.display()))?;
        if !path.join(KEY).exists() {
            if !path.join(DATABASE).exists() {
                Store::create(&path.join(DATABASE))?;
            }
            ensure!(
                !Store::open(&path.join(DATABASE))?.rows().has_offers()?,
                "{} is missing, and owners have pinned it; restore it from a backup",
                path.join(KEY).display()
            );
            alpine_files::replace_secret(&path.join(KEY), SecretKey::generate().to_pem().as_bytes())?;
        }
        alpine_https::read_or_make_token(path)?;
        Self::open(path)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        ensure!(path.join(KEY).exists(), "{} is no helper's data folder", path.display());
        let database = path.join(DATABASE);
        ensure!(
            database.exists(),
            "{} is missing, with the log of all sums; restore a backup",
            database.display()
        );
        Ok(Self {
            path: path.into(),
            key: alpine_files::read_secret_key(&path.join(KEY))?,
            store: Store::open(&database)?,
        })
    }

    /// Keeps a second helper from serving the folder, for as long as the file is open.
    pub(crate) fn lock(&self) -> Result<File> {
        let lock = File::create(self.path.join("lock"))
            .with_context(|| format!("cannot write in {}", self.path.display()))?;
        lock.try_lock().map_err(|_| anyhow!("another helper is using {}", self.path.display()))?;
        Ok(lock)
    }

    /// Makes a new data folder under `backups`, which can open no report, and returns that.
    pub(crate) fn back_up(self, now: u64) -> Result<PathBuf> {
        let folder = std::path::absolute(self.path.join("backups").join(now.to_string()))?;
        let partial = folder.with_extension("partial");
        ensure!(!folder.exists() && !partial.exists(), "a backup was made this very second");
        alpine_files::create_private_dir(&partial)?;
        self.store.back_up(&partial.join(DATABASE))?;
        for file in FILES.into_iter().filter(|file| self.path.join(file).exists()) {
            let copy = partial.join(file);
            copy.parent().into_iter().try_for_each(alpine_files::create_private_dir)?;
            alpine_files::replace_secret(&copy, alpine_files::read_text(&self.path.join(file))?.as_bytes())?;
        }
        fs::rename(partial, &folder)?;
        Ok(folder)
    }
}
