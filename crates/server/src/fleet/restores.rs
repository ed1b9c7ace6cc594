//! Backups, and what an edge does because its database may have been restored from one.
//! [`Lineage`](crate::store::Lineage) has the argument.

use std::{
    collections::HashMap,
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use alpine_privacy::unix_time;
use alpine_protocol::{Name, Preference, Rejection};
use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Delegation, Fleet, Group, Release, health::date, rollout, tasks};
use crate::{
    refusal::require,
    store::{Document, Dossier, Doubt, Numbers, Session},
};

/// The most names of devices that are remembered though they are not enrolled.
const MAX_STRANGERS: u32 = 1000;
/// How many numbers are skipped after a restore. Only one device of a name is asked what it holds, so this
/// keeps a clone's reports from another task's. At random, since one backup may be restored twice.
const SKIP: Range<u32> = 1000..16_000;
/// What a backup holds of the data folder, besides the release keys.
const FILES: [&str; 4] = ["token", "broker-address", "tls/ca.pem", "tls/ca.key"];

/// In the database only while it is copied, and so in every copy.
#[derive(Serialize, Deserialize)]
struct BackupMark {
    made: u64,
}

impl Document for BackupMark {
    const KIND: &'static str = "backup";
}

/// In the database once it is known to have been restored.
#[derive(Default, Serialize, Deserialize)]
struct Restored {
    /// The highest numbers that terminals were found to hold from before.
    lost: Numbers,
    /// New tasks and releases get numbers above these.
    skipped: Numbers,
}

impl Document for Restored {
    const KIND: &'static str = "restored";
}

/// A device that has spoken under a name that is not on the roster.
#[derive(Serialize, Deserialize)]
struct Stranger {}

impl Document for Stranger {
    const KIND: &'static str = "stranger";
}

impl Fleet {
    /// Copies the store, the keys and the token into a new folder under `backups`, and returns that.
    pub fn back_up(&self) -> Result<PathBuf> {
        let made = unix_time();
        let folder = std::path::absolute(self.data.join("backups").join(made.to_string()))?;
        let partial = folder.with_extension("partial");
        require!(!folder.exists() && !partial.exists(), "a backup was made this very second");
        alpine_files::create_private_dir(&partial)?;
        self.commit(|session| session.put(made, &BackupMark { made }))?;
        let copied = self.store.back_up(&partial);
        self.commit(|session| session.remove::<BackupMark>(made))?;
        copied?;
        let keys = fs::read_dir(self.data.join("keys"))?
            .flatten()
            .map(|key| Path::new("keys").join(key.file_name()));
        for file in keys.chain(FILES.map(Into::into)).filter(|file| self.data.join(file).exists()) {
            let copy = partial.join(&file);
            copy.parent().into_iter().try_for_each(alpine_files::create_private_dir)?;
            fs::copy(self.data.join(&file), copy)?;
        }
        fs::rename(partial, &folder)?;
        Ok(folder)
    }

    /// The highest delegation that a terminal was found to have from before a restore. A new one must pass it.
    pub fn lost_delegation(&self) -> Result<u32> {
        Ok(self.store.view(|session| session.get(""))?.map_or(0, |restored: Restored| restored.lost.trust))
    }

    /// Tells the operator, once for each number, that a terminal holds instructions that are `lost`.
    pub(crate) fn note_loss(&self, name: &Name, lost: Numbers) -> Result<()> {
        self.change(|session| {
            let restored = session.get::<Restored>("")?.unwrap_or_default();
            let known = restored.lost;
            let news = lost.combine(known, |lost, known| if lost > known { lost } else { 0 });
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
                session.log(None, "restored", message)?;
            }
            session.put("", &Restored { lost: known.max(lost), ..restored })
        })
    }

    /// Tells the operator, once, of a device whose name is not on the roster.
    pub(crate) fn note_stranger(&self, name: &Name) -> Result<()> {
        let is_news = |session: &mut Session<'_>| {
            Ok(session.get::<Stranger>(name)?.is_none()
                && session.dossier(name)?.is_none()
                && session.list::<Stranger>(None, MAX_STRANGERS)?.len() < MAX_STRANGERS as usize)
        };
        if !self.store.view(is_news)? {
            return Ok(());
        }
        self.change(|session| {
            let message =
                format!("a device that calls itself `{name}` is not heard: {}", Rejection::NotEnrolled);
            session.log(None, "conflict", message)?;
            session.put(name, &Stranger {})
        })
    }

    /// Gives a group's task, release and feedback numbers above `floor`, for terminals that could not
    /// take them otherwise. A release waits while another is on trial or awaits approval.
    pub(crate) fn renumber(&self, name: &Name, floor: Numbers) -> Result<()> {
        let view = self.view();
        let policies = self.policies(view.groups.get(name).and_then(|wanted| wanted.live.as_ref()))?;
        let unchanged = policies.first().and_then(|policy| policy.preference).unwrap_or(Preference::DEFAULT);
        self.change(|session| {
            tasks::lift_above(session, name, floor.task)?;
            let mut group = Group::load(session, name)?;
            if floor.feedback > 0 && group.feedback <= floor.feedback {
                group.feedback = floor.feedback + 1;
                group.preference = group.preference.or(Some(unchanged));
                group.save(session)?;
            }
            if floor.release > 0 && group.live <= floor.release && group.trial == 0 && group.pending == 0 {
                rollout::lift_above(session, &mut group, floor.release)?;
            }
            Ok(())
        })
    }
}

/// Holds every terminal's instructions back until its status has shown what it holds.
pub(super) fn doubt_every_terminal(session: &mut Session<'_>) -> Result<()> {
    session.lock_identities()?;
    let newest = newest(session)?;
    let is_restored = take_backup_mark(session, newest)?;
    let groups = session.list::<Group>(None, u32::MAX)?;
    let feedback: HashMap<Name, u32> = groups.into_iter().map(|group| (group.name, group.feedback)).collect();
    let identities =
        session.each_dossier_ever(|Dossier { id, terminal, mut identity, last_status, .. }| {
            let issued = Numbers { feedback: feedback.get(&terminal.group).copied().unwrap_or(0), ..newest };
            // Another backup may have been restored in between, and have sent it any number that it had not confirmed.
            let status = &terminal.status;
            let confirmed = Numbers {
                trust: newest.trust,
                release: status.seen.max(status.release),
                ..Numbers::accepted(status)
            };
            let ceiling = if is_restored { issued.combine(confirmed, u32::min) } else { issued };
            identity
                .lineage
                .begin_doubt(Doubt { ceiling, covers_reports: is_restored || last_status.is_some() });
            (id, identity)
        })?;
    session.put_identities(identities.iter().map(|(id, identity)| (*id, identity)))
}

/// Whether a name that is being enrolled may be that of a terminal from after a backup.
pub(super) fn may_have_forgotten(session: &mut Session<'_>, name: &Name) -> Result<bool> {
    Ok(session.remove::<Stranger>(name)? || session.get::<Restored>("")?.is_some())
}

/// The numbers that new tasks and releases must be above.
pub(super) fn skipped(session: &mut Session<'_>) -> Result<Numbers> {
    Ok(session.get::<Restored>("")?.unwrap_or_default().skipped)
}

/// The number to issue for terminals that need one above `floor`, where `next` is the lowest unused one.
pub(super) fn number_above(floor: u32, next: u32) -> u32 {
    // A floor that this database never issued is a lost number, and a clone may hold those that followed it.
    if floor < next { next } else { floor + rand::random_range(SKIP) }
}

/// The highest delegation, release and task that the database has.
pub(super) fn newest(session: &mut Session<'_>) -> Result<Numbers> {
    Ok(Numbers {
        trust: Delegation::current(session)?.trust.version,
        release: Release::next_id(session)? - 1,
        task: tasks::next_number(session)? - 1,
        feedback: 0,
    })
}

/// Whether this is the first start on a backup, which the operator is then told.
fn take_backup_mark(session: &mut Session<'_>, newest: Numbers) -> Result<bool> {
    let marks = session.list::<BackupMark>(None, u32::MAX)?;
    let Some(BackupMark { made }) = marks.last() else { return Ok(false) };
    let message = format!(
        "the database is restored from the backup of {}. Reports that were stored after that are gone, and \
         terminals that were enrolled or retired after it must be enrolled or retired again",
        date(*made)
    );
    session.log(None, "restored", message)?;
    marks.iter().try_for_each(|mark| session.remove::<BackupMark>(mark.made).map(drop))?;
    let restored = session.get::<Restored>("")?.unwrap_or_default();
    let skip = rand::random_range(SKIP);
    let skipped = Numbers { task: newest.task + skip, release: newest.release + skip, ..newest };
    session.put("", &Restored { skipped, ..restored }).map(|()| true)
}
