//! Backups, and what an edge does because its database may have been restored from one.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use alpine_protocol::{Name, Preference, Rejection};
use anyhow::Result;

use super::{
    components::Components,
    numbering::{self, BackupMark, Stranger},
    releases,
    replica::Replica,
    tasks,
};
use crate::internal::{lineage::Numbers, records::Act, refusal::require, store::Session};

/// The most names of devices that are remembered though they are not enrolled.
const MAX_STRANGERS: u32 = 1000;
/// What a backup holds of the data folder, besides the release keys.
const FILES: [&str; 4] = ["token", "broker-address", "tls/ca.pem", "tls/ca.key"];

pub struct Restores {
    pub(super) replica: Arc<Replica>,
    pub(super) components: Arc<Components>,
}

impl Restores {
    /// Copies the store, the keys and the token into a new folder under `backups`, and returns that.
    pub fn back_up(&self, act: &Act) -> Result<PathBuf> {
        let made = act.now;
        let folder = std::path::absolute(self.replica.data.join("backups").join(made.to_string()))?;
        let partial = folder.with_extension("partial");
        require!(!folder.exists() && !partial.exists(), "a backup was made this very second");
        alpine_files::create_private_dir(&partial)?;
        self.replica.commit(act, |change| change.put(made, &BackupMark { made }))?;
        let copied = self.replica.store.back_up(&partial);
        self.replica.commit(act, |change| change.remove::<BackupMark>(made))?;
        copied?;
        let keys = fs::read_dir(self.replica.data.join("keys"))?
            .flatten()
            .map(|key| Path::new("keys").join(key.file_name()));
        for file in keys.chain(FILES.map(Into::into)).filter(|file| self.replica.data.join(file).exists()) {
            let copy = partial.join(&file);
            copy.parent().into_iter().try_for_each(alpine_files::create_private_dir)?;
            fs::copy(self.replica.data.join(&file), copy)?;
        }
        fs::rename(partial, &folder)?;
        Ok(folder)
    }

    /// The highest delegation that a terminal was found to have from before a restore. A new one must pass it.
    pub fn lost_delegation(&self) -> Result<u32> {
        Ok(self.replica.read(numbering::restored)?.lost.trust)
    }

    /// Tells the operator, once for each number, that a terminal holds instructions that are `lost`.
    pub(crate) fn note_loss(&self, act: &Act, name: &Name, lost: Numbers) -> Result<()> {
        self.replica.change(act, |change| {
            let mut restored = numbering::restored(change)?;
            let news = restored.note(lost);
            let kinds = [("task", news.task), ("release", news.release), ("delegation", news.trust)];
            for (kind, number) in kinds.into_iter().filter(|&(_, number)| number > 0) {
                let consequence = match kind {
                    "delegation" => "It takes no instruction or receipt until `alpine-edge trust rotate` is run",
                    _ => "What was reported under it is stored, but counts for no task. Terminals are sent the \
                          present one",
                };
                let message = format!(
                    "the terminal `{name}` has {kind} {number} from after the backup that this database was \
                     restored from. {consequence}"
                );
                change.log(None, "restored", message)?;
            }
            change.put("", &restored)
        })
    }

    /// Tells the operator, once, of a device whose name is not on the roster.
    pub(crate) fn note_stranger(&self, act: &Act, name: &Name) -> Result<()> {
        let is_news = |session: &mut Session| {
            Ok(session.get::<Stranger>(name)?.is_none()
                && session.terminal(name)?.is_none()
                && session.list::<Stranger>(None, MAX_STRANGERS)?.len() < MAX_STRANGERS as usize)
        };
        if !self.replica.read(is_news)? {
            return Ok(());
        }
        self.replica.change(act, |change| {
            let message =
                format!("a device that calls itself `{name}` is not heard: {}", Rejection::NotEnrolled);
            change.log(None, "conflict", message)?;
            change.put(name, &Stranger {})
        })
    }

    /// Gives a group's task, release and feedback numbers above `floor`, for terminals that could not
    /// take them otherwise. A release waits while another is on trial or awaits approval.
    pub(crate) fn renumber(&self, act: &Act, name: &Name, floor: Numbers) -> Result<()> {
        let view = self.replica.view();
        let policies =
            self.components.policies(view.groups.get(name).and_then(|wanted| wanted.live.as_ref()))?;
        let unchanged = policies.first().and_then(|policy| policy.preference).unwrap_or(Preference::DEFAULT);
        self.replica.change(act, |change| {
            tasks::lift_above(change, name, floor.task)?;
            let mut group = change.group(name)?;
            if floor.feedback > 0 && group.feedback <= floor.feedback {
                group.feedback = floor.feedback + 1;
                group.preference = group.preference.or(Some(unchanged));
                change.save_group(&group)?;
            }
            if floor.release > 0 && group.live <= floor.release && !group.is_rolling_out() {
                releases::lift_above(change, group, floor.release)?;
            }
            Ok(())
        })
    }
}
