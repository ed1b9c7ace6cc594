//! What each terminal should have, held in memory so that no message needs a query.

use std::collections::HashMap;

use alpine_protocol::{
    Addressed, Digest, Document, Envelope, Feedback, Manifest, Name, Pace, PacedTask, SecretKey, Status, Task,
};
use anyhow::Result;

use super::{Caller, Delegation, Fleet, Group, PacedTaskRecord, Release, TaskRecord, TokenRecord, tasks};
use crate::store::{Member, Numbers, Position, Session};

/// How long a signed instruction can be acted on. Each is signed when it is sent, so this only has
/// to allow for terminals' clocks.
const VALIDITY_SECONDS: u64 = 7 * 24 * 3600;

/// One generation of the store's decisions.
#[derive(Default)]
pub struct View {
    /// The store's generation when this was read.
    pub generation: i64,
    /// The enrolled terminals.
    pub roster: HashMap<Name, Member>,
    /// The groups.
    pub groups: HashMap<Name, Wanted>,
    /// The release key in force, if there is one and this replica holds it.
    pub key: Option<SecretKey>,
    delegations: Vec<Delegation>,
    tokens: Vec<TokenRecord>,
    /// The slots of each group's task, by its number.
    paces: HashMap<u32, Pace>,
    /// The numbers that terminals know each group's task by.
    task_numbers: HashMap<u32, Vec<u32>>,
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
    pub(super) fn load(session: &mut Session<'_>, fleet: &Fleet) -> Result<Self> {
        // Read first: if a change comes in between, the next refresh sees a newer generation.
        let generation = session.generation()?;
        let delegations: Vec<Delegation> = session.list(None, u32::MAX)?;
        let key = delegations.last().and_then(|last| last.trust.release).and_then(|public| {
            fleet
                .release_key(&public)
                .inspect_err(|error| tracing::error!("nothing can be signed: {error:#}"))
                .ok()
        });
        let mut groups = HashMap::new();
        let mut paces = HashMap::new();
        let mut task_numbers = HashMap::new();
        for group in session.list::<Group>(None, u32::MAX)? {
            let paced: Option<PacedTaskRecord> = session.get(group.task)?;
            paces.extend(paced.as_ref().map(|paced| (group.task, paced.pace)));
            task_numbers.insert(group.task, tasks::numbers(session, group.task)?);
            let task = paced.map(|paced| paced.record);
            let live = session.get(group.live)?;
            let trial = session.get(group.trial)?;
            groups.insert(group.name.clone(), Wanted { group, task, live, trial });
        }
        Ok(Self {
            generation,
            roster: session.roster()?.into_iter().collect(),
            groups,
            key,
            delegations,
            tokens: session.list(None, u32::MAX)?,
            paces,
            task_numbers,
        })
    }

    /// Like [`Self::lack_at`], for a terminal of which only the status is known.
    pub fn lack(&self, terminal: &Name, status: &Status) -> Lack {
        self.lack_at(terminal, &by_its_status(status))
    }

    /// Like [`Self::instructions_at`], for a terminal of which only the status is known.
    pub fn instructions(&self, terminal: &Name, status: &Status, now: u64) -> Vec<Envelope> {
        self.instructions_at(terminal, &by_its_status(status), now)
    }

    /// What the terminal lacks, and can take.
    pub fn lack_at(&self, terminal: &Name, Position { has, floor, .. }: &Position) -> Lack {
        let Some(wanted) = self.wanted(terminal) else { return Lack::default() };
        let task = self.numbers_of(wanted).iter().copied().find(|&number| number > floor.task);
        let pairs = [
            (self.trust(), has.trust),
            (wanted.release_for(terminal).map_or(0, |release| release.id), has.release.max(floor.release)),
            (task.unwrap_or(0), has.task),
            (wanted.group.feedback, has.feedback.max(floor.feedback)),
        ];
        pairs.map(|(wanted, has)| if has < wanted { wanted } else { 0 })
    }

    /// Of each kind, the terminal's floor where its group has no higher number for it; otherwise 0.
    pub fn blockage(&self, terminal: &Name, Position { floor, .. }: &Position) -> Numbers {
        let Some(wanted) = self.wanted(terminal) else { return Numbers::default() };
        let current = Numbers {
            trust: self.trust(),
            release: wanted.group.live,
            task: self.numbers_of(wanted).last().copied().unwrap_or(0),
            feedback: wanted.group.feedback,
        };
        floor.combine(current, |floor, current| if current <= floor { floor } else { 0 })
    }

    /// The signed messages that make up for what the terminal lacks, in the order to send them.
    pub fn instructions_at(&self, terminal: &Name, position: &Position, now: u64) -> Vec<Envelope> {
        if position.doubt.is_some() {
            return self.roll_call_at(position);
        }
        let mut messages = self.delegations_after(position.has.trust);
        let (Some(wanted), Some(key)) = (self.wanted(terminal), &self.key) else { return messages };
        let [_, release, task, counter] = self.lack_at(terminal, position);
        let expires = now + VALIDITY_SECONDS;
        let group = || position.first_group.as_ref().unwrap_or(&wanted.group.name).clone();
        let only = position.first_group.as_ref().map(|_| terminal);
        if let Some(release) = wanted.release_for(terminal).filter(|_| release > 0) {
            let canary = (release.id == wanted.group.trial).then_some(terminal).or(only);
            messages.push(seal(
                Manifest { group: group(), ..release.manifest(canary.cloned(), expires) },
                only,
                key,
            ));
        }
        if let Some(preference) = wanted.group.preference.filter(|_| counter > 0) {
            messages.push(seal(Feedback { counter, group: group(), expires, preference }, only, key));
        }
        if let Some(record) = wanted.task.as_ref().filter(|_| task > 0) {
            let task = Task { id: task, group: group(), ..record.task(expires) };
            messages.push(seal(
                PacedTask { task, pace: self.pace(record.id), reads_timing: true },
                only,
                key,
            ));
        }
        messages
    }

    /// Messages that ask a terminal for its status. They hold no delegation from after a doubt began, which
    /// would reset the numbers that the status is wanted for.
    pub fn roll_call_at(&self, Position { has, doubt, .. }: &Position) -> Vec<Envelope> {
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

    /// The slot and the summary that a group's current task asks for.
    pub fn pace(&self, task: u32) -> Pace {
        self.paces.get(&task).copied().unwrap_or_default()
    }

    /// A message that asks a terminal for its status: the delegation that it already has.
    pub fn roll_call(&self) -> Option<&Envelope> {
        self.delegations.last()?.envelope.as_ref()
    }

    /// The release that a terminal should run.
    pub fn release_for(&self, terminal: &Name) -> Option<&Release> {
        self.wanted(terminal)?.release_for(terminal)
    }

    /// The group of a terminal.
    pub fn wanted(&self, terminal: &Name) -> Option<&Wanted> {
        self.groups.get(&self.roster.get(terminal)?.group)
    }

    /// The numbers that terminals know a group's task by, in rising order.
    pub(super) fn numbers_of(&self, wanted: &Wanted) -> &[u32] {
        self.task_numbers.get(&wanted.group.task).map_or(&[], Vec::as_slice)
    }
}

fn by_its_status(status: &Status) -> Position {
    Position { has: Numbers::accepted(status), ..Position::default() }
}

fn seal(document: impl Document, only: Option<&Name>, key: &SecretKey) -> Envelope {
    Envelope::seal(&Addressed { document, only: only.cloned() }, &[key])
}

impl Wanted {
    fn release_for(&self, terminal: &Name) -> Option<&Release> {
        self.trial.as_ref().filter(|trial| trial.canaries.contains(terminal)).or(self.live.as_ref())
    }
}
