//! Reads from the store what the `lineage` needs to decide on numbers, and stores what it decides.

use std::collections::HashMap;

use alpine_protocol::{Name, Trust, internal::Task};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::change::Change;
use crate::internal::{
    lineage::{Alias, Jump, Numbers, Restored},
    records::{Delegation, Group, Release, Terminal, date},
    store::{Document, Session},
};

/// In the database only while it is copied, and so in every copy.
#[derive(Serialize, Deserialize)]
pub(super) struct BackupMark {
    pub made: u64,
}

impl Document for BackupMark {
    const KIND: &'static str = "backup";
}

/// A device that has spoken under a name that is not on the roster.
#[derive(Serialize, Deserialize)]
pub(super) struct Stranger {}

impl Document for Stranger {
    const KIND: &'static str = "stranger";
}

pub(super) fn jump() -> Jump {
    Jump(rand::random_range(Jump::RANGE))
}

/// What is known of restores; the default if there was none.
pub(super) fn restored(session: &mut Session) -> Result<Restored> {
    Ok(session.get("")?.unwrap_or_default())
}

pub(super) fn trust(session: &mut Session) -> Result<Trust> {
    Ok(session.last::<Delegation>()?.context("the store has no root key")?.trust)
}

/// The lowest number that no task or alias has had.
pub(super) fn next_task(session: &mut Session) -> Result<u32> {
    let task = session.last::<Task>()?.map_or(0, |last| last.id);
    let alias = session.last::<Alias>()?.map_or(0, |last| last.number);
    Ok(task.max(alias).max(restored(session)?.skipped.task) + 1)
}

/// The lowest number that no release has had.
pub(super) fn next_release(session: &mut Session) -> Result<u32> {
    let last = session.last::<Release>()?.map_or(0, |last| last.id);
    Ok(last.max(restored(session)?.skipped.release) + 1)
}

/// The numbers that terminals know a task by, in rising order: its own, and its aliases.
pub(super) fn of_task(session: &mut Session, task: u32) -> Result<Vec<u32>> {
    let aliases = session.list::<Alias>(Some(&task.to_string()), u32::MAX)?;
    let own = aliases.into_iter().filter(|alias| alias.task == task);
    Ok(std::iter::once(task).chain(own.map(|alias| alias.number)).collect())
}

/// The highest delegation, release and task that the database has.
pub(super) fn newest(session: &mut Session) -> Result<Numbers> {
    let (release, task) = (next_release(session)? - 1, next_task(session)? - 1);
    Ok(Numbers { trust: trust(session)?.version, release, task, feedback: 0 })
}

/// Holds every terminal's instructions back until its status has shown what it holds.
pub(super) fn doubt_every_terminal(change: &mut Change<'_>) -> Result<()> {
    change.lock_identities()?;
    let newest = newest(change)?;
    let is_restored = take_backup_mark(change, newest)?;
    let groups = change.all::<Group>()?;
    let feedback: HashMap<Name, u32> = groups.into_iter().map(|group| (group.name, group.feedback)).collect();
    change.visit_terminals_ever(|session, mut page| {
        for Terminal { group, status, last_status, identity, .. } in &mut page {
            let issued = Numbers { feedback: feedback.get(group).copied().unwrap_or(0), ..newest };
            identity.lineage.doubt_at_start(issued, status, last_status.is_some(), is_restored);
        }
        session.put_identities(page.iter().map(|terminal| (terminal.id, &terminal.identity)))
    })
}

/// Whether a name that is being enrolled may be that of a terminal from after a backup.
pub(super) fn may_have_forgotten(session: &mut Session, name: &Name) -> Result<bool> {
    Ok(session.remove::<Stranger>(name)? || session.get::<Restored>("")?.is_some())
}

/// Whether this is the first start on a backup, which the operator is then told.
fn take_backup_mark(change: &mut Change<'_>, newest: Numbers) -> Result<bool> {
    let marks = change.all::<BackupMark>()?;
    let Some(BackupMark { made }) = marks.last() else { return Ok(false) };
    let message = format!(
        "the database is restored from the backup of {}. Reports that were stored after that are gone, and \
         terminals that were enrolled or retired after it must be enrolled or retired again",
        date(*made)
    );
    change.log(None, "restored", message)?;
    marks.iter().try_for_each(|mark| change.remove::<BackupMark>(mark.made).map(drop))?;
    let mut restored = restored(change)?;
    restored.skip(newest, jump());
    change.put("", &restored).map(|()| true)
}
