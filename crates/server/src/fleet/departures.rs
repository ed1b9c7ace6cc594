//! Terminals that leave, and those that are erased.

use std::sync::Arc;

use alpine_protocol::{DeviceId, Name};
use anyhow::Result;

use super::{change::Change, numbering::Stranger, replica::Replica, roster};
use crate::internal::{
    records::{Act, Departure, Exclusions, Release, Residue, Terminal},
    refusal::OrMissing,
};

pub struct Departures(pub(super) Arc<Replica>);

impl Departures {
    /// Does what a terminal has asked for. If it is gone already, it has asked twice.
    pub(crate) fn grant(&self, act: &Act, name: &Name, erases: bool) -> Result<()> {
        self.0.change(act, |change| {
            change.lock_identities()?;
            let Some(terminal) = change.terminal(name)? else { return Ok(()) };
            if erases {
                return erase(change, &terminal, "at its owner's request");
            }
            remember(change, &terminal, false)?;
            change.log(
                Some(&terminal.group),
                "left",
                format_args!("the terminal `{name}` has left; its reports stay"),
            )?;
            roster::retire(change, terminal)
        })
    }

    /// Deletes all that is stored of a terminal, which may be retired.
    pub fn erase(&self, act: &Act, name: &Name) -> Result<()> {
        self.0.change(act, |change| {
            change.lock_identities()?;
            let terminal = change.terminal_ever(name)?.or_missing(format_args!("terminal `{name}`"))?;
            erase(change, &terminal, "by an operator")
        })
    }

    /// Clears the database's files of what was erased, if that is still to do.
    pub fn scrub(&self, act: &Act) -> Result<()> {
        let residues: Vec<Residue> = self.0.read(|session| session.all())?;
        if residues.is_empty() {
            return Ok(());
        }
        self.0.store.scrub()?;
        self.0.note(act, |change| {
            residues.iter().try_for_each(|residue| change.remove::<Residue>(residue.generation).map(drop))
        })
    }

    /// How a device has left, if it has, and whether the files are clear of all that was erased.
    pub(crate) fn of(&self, device: DeviceId) -> Result<Option<(Departure, bool)>> {
        self.0.read(|session| {
            let Some(departure) = session.get::<Departure>(Departure::key(device))? else { return Ok(None) };
            Ok(Some((departure, !departure.erased || session.last::<Residue>()?.is_none())))
        })
    }
}

fn remember(change: &mut Change<'_>, terminal: &Terminal, erased: bool) -> Result<()> {
    let departure = Departure { erased, time: change.act.now };
    terminal.identity.devices().try_for_each(|device| change.put(Departure::key(device), &departure))
}

fn erase(change: &mut Change<'_>, terminal: &Terminal, why: &str) -> Result<()> {
    let name = &terminal.name;
    remember(change, terminal, true)?;
    // First, so that no event's id is given again.
    change.log(
        Some(&terminal.group),
        "erased",
        format_args!("a terminal is erased {why}, with all its reports"),
    )?;
    change.erase_from_events(name)?;
    change.erase_terminal(terminal.id)?;
    change.remove::<Stranger>(name)?;
    for (task, mut exclusions) in change.keyed::<Exclusions>()? {
        if exclusions.terminals.remove(name).is_some() {
            change.put(task, &exclusions)?;
        }
    }
    for mut release in change.all::<Release>()?.into_iter().filter(|release| release.canaries.contains(name))
    {
        release.canaries.retain(|canary| canary != name);
        change.put(release.id, &release)?;
    }
    let generation = change.generation()?;
    change.put(generation, &Residue { generation })
}
