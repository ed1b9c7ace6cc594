//! What each terminal should have.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{collections::HashMap, sync::Arc};

use alpine_protocol::{Envelope, Name, Pace, SecretKey, Status};

use super::{
    access::Caller,
    documents::{PacedTaskRecord, Release, TaskRecord},
    health::Health,
    rows::{Dossier, Member},
};
use crate::internal::{
    fleet::{self, health},
    lineage::{Numbers, Position},
    records::Group,
};

#[derive(Default)]
pub struct View {
    pub generation: i64,
    pub roster: HashMap<Name, Member>,
    pub groups: HashMap<Name, Wanted>,
    pub key: Option<SecretKey>,
    pub(super) present: Arc<fleet::View>,
    roll_call: Option<Envelope>,
}

/// A group, with the documents that it points to.
pub struct Wanted {
    /// The group.
    pub group: Group,
    /// Its task.
    pub task: Option<TaskRecord>,
    /// Its live release.
    pub live: Option<Release>,
    /// Its release on trial.
    pub trial: Option<Release>,
}

/// The numbers of the delegation, release, task and feedback that a terminal lacks; 0 for each that it has.
pub type Lack = [u32; 4];

impl View {
    pub(super) fn of(present: Arc<fleet::View>) -> Self {
        let wanted = |wanted: &fleet::Wanted| Wanted {
            group: wanted.group.clone(),
            task: wanted.task.clone().map(|task| PacedTaskRecord::from(task).record),
            live: wanted.live.clone().map(Into::into),
            trial: wanted.trial.clone().map(Into::into),
        };
        Self {
            generation: present.generation as i64,
            roster: present
                .roster
                .iter()
                .map(|(name, member)| (name.clone(), member.clone().into()))
                .collect(),
            groups: present.groups.iter().map(|(name, group)| (name.clone(), wanted(group))).collect(),
            key: present.key.clone(),
            roll_call: present.roll_call(&Position::default()).pop(),
            present,
        }
    }

    pub fn lack(&self, terminal: &Name, status: &Status) -> Lack {
        self.lack_at(terminal, &by_its_status(status))
    }

    pub fn instructions(&self, terminal: &Name, status: &Status, now: u64) -> Vec<Envelope> {
        self.instructions_at(terminal, &by_its_status(status), now)
    }

    pub fn lack_at(&self, terminal: &Name, position: &Position) -> Lack {
        let lack = self.present.lack(terminal, position);
        [lack.trust, lack.release, lack.task, lack.feedback].map(Option::unwrap_or_default)
    }

    pub fn blockage(&self, terminal: &Name, position: &Position) -> Numbers {
        self.present.blockage(terminal, position)
    }

    pub fn instructions_at(&self, terminal: &Name, position: &Position, now: u64) -> Vec<Envelope> {
        self.present.instructions(terminal, position, now)
    }

    pub fn roll_call_at(&self, position: &Position) -> Vec<Envelope> {
        self.present.roll_call(position)
    }

    pub fn roll_call(&self) -> Option<&Envelope> {
        self.roll_call.as_ref()
    }

    pub fn delegations_after(&self, version: u32) -> Vec<Envelope> {
        self.present.delegations_after(version)
    }

    pub fn caller(&self, token: &[u8]) -> Option<Caller> {
        Caller::of(self.present.caller(token)?)
    }

    pub fn trust(&self) -> u32 {
        self.present.trust()
    }

    pub fn pace(&self, task: u32) -> Pace {
        let mut tasks = self.present.groups.values().filter_map(|wanted| wanted.task.as_ref());
        tasks
            .find(|found| found.id == task)
            .map_or_else(Pace::default, |task| Pace { slot: task.slot, summary: task.summary })
    }

    pub fn release_for(&self, terminal: &Name) -> Option<&Release> {
        let (wanted, id) = (self.wanted(terminal)?, self.present.release_for(terminal)?.id);
        wanted.trial.iter().chain(&wanted.live).find(|release| release.id == id)
    }

    pub fn wanted(&self, terminal: &Name) -> Option<&Wanted> {
        self.groups.get(&self.roster.get(terminal)?.group)
    }

    pub fn health(&self, dossier: &Dossier, now: u64) -> Health {
        Health::of(health::of(&dossier.into(), &self.present, now))
    }
}

fn by_its_status(status: &Status) -> Position {
    Position { has: Numbers::accepted(status), ..Position::default() }
}
