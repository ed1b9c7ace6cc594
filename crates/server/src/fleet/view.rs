//! What each terminal should have, held in memory so that no message needs a query.

use std::{collections::HashMap, sync::Arc};

use alpine_protocol::{
    Addressed, Digest, Document, Envelope, Feedback, Manifest, Name, PublicKey, SecretKey, internal::Task,
};
use anyhow::Result;

use super::numbering;
use crate::internal::{
    lineage::{Numbers, Position},
    records::{Beside, Caller, Delegation, Group, Member, Release, TokenRecord},
    store::Session,
};

/// How long a signed instruction can be acted on. Each is signed when it is sent, so this only has
/// to allow for terminals' clocks.
const VALIDITY_SECONDS: u64 = 7 * 24 * 3600;

/// One generation of the store's decisions.
#[derive(Default)]
pub struct View {
    /// The store's generation when this was read.
    pub generation: u64,
    /// Shared with the view before, unless it has changed.
    pub roster: Arc<HashMap<Name, Member>>,
    pub groups: HashMap<Name, Wanted>,
    /// The release key in force, if there is one and this replica holds it.
    pub key: Option<SecretKey>,
    delegations: Vec<Delegation>,
    tokens: Vec<TokenRecord>,
}

/// A group, with the documents that it points to.
pub struct Wanted {
    pub group: Group,
    pub task: Option<Task>,
    /// The tasks that run beside that one.
    pub beside: Vec<Task>,
    /// The numbers that terminals know its task by, in rising order.
    pub task_numbers: Vec<u32>,
    pub live: Option<Release>,
    pub trial: Option<Release>,
}

/// The number of each kind of instruction that a terminal lacks, and can take.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Lack {
    pub trust: Option<u32>,
    pub release: Option<u32>,
    pub task: Option<u32>,
    pub feedback: Option<u32>,
}

impl Lack {
    pub fn is_nothing(self) -> bool {
        self == Self::default()
    }
}

impl View {
    /// The view that follows this one.
    pub(super) fn next(
        &self,
        session: &mut Session,
        read_key: impl Fn(&PublicKey) -> Result<SecretKey>,
    ) -> Result<Self> {
        // Read first: if a change comes in between, the next refresh sees a newer generation.
        let generation = session.generation()?;
        let delegations: Vec<Delegation> = session.all()?;
        let key = delegations.last().and_then(|last| last.trust.release).and_then(|public| {
            read_key(&public).inspect_err(|error| tracing::error!("nothing can be signed: {error:#}")).ok()
        });
        let mut groups = HashMap::new();
        for group in session.all::<Group>()? {
            let (task, mut task_numbers) =
                (session.get(group.task)?, numbering::of_task(session, group.task)?);
            let Beside { tasks, since } = session.get(&group.name)?.unwrap_or_default();
            task_numbers.retain(|&number| number >= since);
            let beside = tasks.iter().filter_map(|id| session.get(id).transpose()).collect::<Result<_>>()?;
            let (live, trial) = (session.get(group.live)?, session.get(group.trial)?);
            groups.insert(group.name.clone(), Wanted { group, task, beside, task_numbers, live, trial });
        }
        let mut roster = self.roster.clone();
        match session.roster_since(self.generation)? {
            None => roster = Arc::new(session.roster()?.into_iter().collect()),
            Some(changes) => changes.into_iter().for_each(|(name, member)| match member {
                Some(member) => drop(Arc::make_mut(&mut roster).insert(name, member)),
                None => drop(Arc::make_mut(&mut roster).remove(&name)),
            }),
        }
        Ok(Self { generation, roster, groups, key, delegations, tokens: session.all()? })
    }

    /// Whether the root has delegated to a key that this replica does not hold.
    pub fn lacks_key(&self) -> bool {
        self.key.is_none() && self.delegations.last().is_some_and(|last| last.trust.release.is_some())
    }

    pub fn lack(&self, terminal: &Name, Position { has, floor, .. }: &Position) -> Lack {
        let Some(wanted) = self.wanted(terminal) else { return Lack::default() };
        let above = |has: u32| move |&wanted: &u32| wanted > has;
        let release = wanted.release_for(terminal).map(|release| release.id);
        let task = wanted.task_numbers.iter().copied().find(above(floor.task)).filter(above(has.task));
        Lack {
            trust: Some(self.trust()).filter(above(has.trust)),
            release: release.filter(above(has.release.max(floor.release))),
            task: task.filter(|_| wanted.task.is_some() || floor.task > 0),
            feedback: Some(wanted.group.feedback).filter(above(has.feedback.max(floor.feedback))),
        }
    }

    /// Of each kind, the terminal's floor where its group has no higher number for it; otherwise 0.
    pub fn blockage(&self, terminal: &Name, Position { floor, .. }: &Position) -> Numbers {
        let Some(wanted) = self.wanted(terminal) else { return Numbers::default() };
        let current = Numbers {
            trust: self.trust(),
            release: wanted.group.live,
            task: wanted.task_numbers.last().copied().unwrap_or(0),
            feedback: wanted.group.feedback,
        };
        floor.combine(current, |floor, current| if current <= floor { floor } else { 0 })
    }

    /// The signed messages that make up for what the terminal lacks, in the order to send them.
    pub fn instructions(&self, terminal: &Name, position: &Position, now: u64) -> Vec<Envelope> {
        if position.doubt.is_some() {
            return self.roll_call(position);
        }
        let mut messages = self.delegations_after(position.has.trust);
        let (Some(wanted), Some(key)) = (self.wanted(terminal), &self.key) else { return messages };
        let lack = self.lack(terminal, position);
        let expires = now + VALIDITY_SECONDS;
        let group = || position.first_group.as_ref().unwrap_or(&wanted.group.name).clone();
        let only = position.first_group.as_ref().map(|_| terminal);
        if let Some(release) = wanted.release_for(terminal).filter(|_| lack.release.is_some()) {
            let canary = (release.id == wanted.group.trial).then_some(terminal).or(only);
            messages.push(seal(
                Manifest { group: group(), ..release.manifest(canary.cloned(), expires) },
                only,
                key,
            ));
        }
        if let Some((preference, counter)) = wanted.group.preference.zip(lack.feedback) {
            messages.push(seal(Feedback { counter, group: group(), expires, preference }, only, key));
        }
        if let Some(id) = lack.task {
            // A terminal that has a task from elsewhere is stopped by one with no fields.
            let nothing = Task { created: now, ..Task::of(0, Vec::new()) };
            let task = wanted.task.as_ref().unwrap_or(&nothing);
            messages.push(seal(
                Task { id, group: group(), ..task.to_sign(&wanted.beside, expires) },
                only,
                key,
            ));
        }
        messages
    }

    /// Messages that ask a terminal for its status. They hold no delegation from after a doubt began, which
    /// would reset the numbers that the status is wanted for.
    pub fn roll_call(&self, Position { has, doubt, .. }: &Position) -> Vec<Envelope> {
        let last = doubt.map_or(self.trust(), |doubt| doubt.ceiling.trust);
        let versions = has.trust.min(last)..=last;
        let called =
            self.delegations.iter().filter(|delegation| versions.contains(&delegation.trust.version));
        called.filter_map(|delegation| delegation.envelope.clone()).collect()
    }

    /// The delegations that follow `version`.
    pub fn delegations_after(&self, version: u32) -> Vec<Envelope> {
        let later = self.delegations.iter().filter(|delegation| delegation.trust.version > version);
        later.filter_map(|delegation| delegation.envelope.clone()).collect()
    }

    /// Whose named token this is. Digests are compared, so the time that it takes tells nothing of a secret.
    pub fn caller(&self, token: &[u8]) -> Option<Caller> {
        let digest = Digest::of(token);
        let record = self.tokens.iter().find(|record| record.digest == digest)?;
        Some(Caller { name: record.name.clone(), role: record.role })
    }

    /// The version of the delegation in force.
    pub fn trust(&self) -> u32 {
        self.delegations.last().map_or(0, |last| last.trust.version)
    }

    /// The tasks that run, in all groups.
    pub fn running(&self) -> impl Iterator<Item = &Task> {
        self.groups.values().flat_map(Wanted::running)
    }

    pub fn is_running(&self, id: u32) -> bool {
        self.running().any(|task| task.id == id)
    }

    /// The release that a terminal should run.
    pub fn release_for(&self, terminal: &Name) -> Option<&Release> {
        self.wanted(terminal)?.release_for(terminal)
    }

    pub fn wanted(&self, terminal: &Name) -> Option<&Wanted> {
        self.groups.get(&self.roster.get(terminal)?.group)
    }
}

fn seal(document: impl Document, only: Option<&Name>, key: &SecretKey) -> Envelope {
    Envelope::seal(&Addressed { document, only: only.cloned() }, &[key])
}

impl Wanted {
    /// The tasks that run, in the order of their launch.
    pub fn running(&self) -> impl Iterator<Item = &Task> {
        self.task.iter().filter(|task| !task.fields.is_empty()).chain(&self.beside)
    }

    fn release_for(&self, terminal: &Name) -> Option<&Release> {
        self.trial.as_ref().filter(|trial| trial.canaries.contains(terminal)).or(self.live.as_ref())
    }
}
