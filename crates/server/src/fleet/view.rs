//! What each terminal should have, held in memory so that no message needs a query.

use std::collections::HashMap;

use alpine_protocol::{Envelope, Feedback, Name, Pace, SecretKey, Status};
use anyhow::Result;

use super::{Delegation, Fleet, Group, PacedTaskRecord, Release, TaskRecord};
use crate::store::{Member, Session};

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
    /// The slots of each group's task, by its number.
    paces: HashMap<u32, Pace>,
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
        for group in session.list::<Group>(None, u32::MAX)? {
            let paced: Option<PacedTaskRecord> = session.get(group.task)?;
            paces.extend(paced.as_ref().map(|paced| (group.task, paced.pace)));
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
            paces,
        })
    }

    /// What the terminal lacks, by its own account.
    pub fn lack(&self, terminal: &Name, status: &Status) -> Lack {
        let Some(wanted) = self.wanted(terminal) else { return Lack::default() };
        let trust = self.delegations.last().map_or(0, |last| last.trust.version);
        let release = wanted.release_for(terminal).map_or(0, |release| release.id);
        let pairs = [
            (trust, status.trust),
            (release, status.seen),
            (wanted.group.task, status.task),
            (wanted.group.feedback, status.feedback),
        ];
        pairs.map(|(wanted, has)| if has < wanted { wanted } else { 0 })
    }

    /// The signed messages that make up for what the terminal lacks, in the order to send them.
    pub fn instructions(&self, terminal: &Name, status: &Status, now: u64) -> Vec<Envelope> {
        let missed = self.delegations.iter().filter(|delegation| delegation.trust.version > status.trust);
        let mut messages: Vec<_> = missed.filter_map(|delegation| delegation.envelope.clone()).collect();
        let (Some(wanted), Some(key)) = (self.wanted(terminal), &self.key) else { return messages };
        let ([_, release, task, counter], expires) = (self.lack(terminal, status), now + VALIDITY_SECONDS);

        if let Some(release) = wanted.release_for(terminal).filter(|_| release > 0) {
            let canary = (release.id == wanted.group.trial).then(|| terminal.clone());
            messages.push(Envelope::seal(&release.manifest(canary, expires), &[key]));
        }
        if let Some(preference) = wanted.group.preference.filter(|_| counter > 0) {
            messages.push(Envelope::seal(
                &Feedback { counter, group: wanted.group.name.clone(), expires, preference },
                &[key],
            ));
        }
        if let Some(record) = wanted.task.as_ref().filter(|_| task > 0) {
            messages.push(Envelope::seal(&record.paced_task(self.pace(record.id), expires), &[key]));
        }
        messages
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

    fn wanted(&self, terminal: &Name) -> Option<&Wanted> {
        self.groups.get(&self.roster.get(terminal)?.group)
    }
}

impl Wanted {
    fn release_for(&self, terminal: &Name) -> Option<&Release> {
        self.trial.as_ref().filter(|trial| trial.canaries.contains(terminal)).or(self.live.as_ref())
    }
}
