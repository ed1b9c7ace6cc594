//! The fleet, when it was one type with every operation.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use alpine_analysis::estimate::{Answer, Estimate, FieldSeries, Grouping, Point, Weigh};
use alpine_diagnostics::Lock;
use alpine_privacy::unix_time;
use alpine_protocol::{Envelope, Name, Preference, PublicKey};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;

use super::window::Window;
use super::{
    access::{Caller, NewToken},
    acting::act,
    documents::{
        GuardedRelease, NewPacedTask, NewRelease, NewTask, NewTerminals, NewWatch, PacedTaskRecord, Release,
        TaskRecord,
    },
    health::Census,
    store::Store,
    view::View,
};
use crate::internal::{
    fleet::{
        self, Examination, Setup, queries,
        roster::{Amendment, Enrolling, Invitation},
        watches::{Measured, Watch},
    },
    lineage::Rules,
    records::{self, Author, ComponentRecord, Delegation, Group},
};

pub struct Fleet {
    pub store: Store,
    pub data: PathBuf,
    parts: Arc<fleet::Fleet>,
    view: Mutex<Arc<View>>,
}

impl Fleet {
    pub fn open(store: Store, data: &Path, broker: String, root: Option<PublicKey>) -> Result<Self> {
        let setup = Setup { data: data.into(), broker, root, ..Setup::default() };
        Ok(Self::of(act(|act| fleet::Fleet::open(store.0.clone(), setup, act))?.into(), store, data))
    }

    pub(super) fn of(parts: Arc<fleet::Fleet>, store: Store, data: &Path) -> Self {
        Self { store, data: data.into(), parts, view: Mutex::default() }
    }

    pub fn view(&self) -> Arc<View> {
        let (mut view, present) = (self.view.locked(), self.parts.view());
        if !Arc::ptr_eq(&view.present, &present) {
            *view = View::of(present).into();
        }
        view.clone()
    }

    pub fn refresh(&self) -> Result<()> {
        act(|act| self.parts.replica.refresh(act))
    }

    pub fn rules(&self) -> Rules {
        Rules { now: unix_time(), requires_keys: self.parts.intake.requires_keys() }
    }

    pub fn census(&self) -> Result<Census> {
        Ok(Census::of(&self.parts.queries.census(unix_time())?))
    }

    pub fn trust_author(&self, author: Author) -> Result<Author> {
        act(|act| self.parts.components.trust_author(act, author))
    }

    pub fn distrust_author(&self, key: PublicKey) -> Result<()> {
        act(|act| self.parts.components.distrust_author(act, key))
    }

    pub fn examine(&self, bytes: &[u8], settings: Option<&str>) -> Result<Examination> {
        self.parts.components.examine(bytes, settings)
    }

    pub fn add_component(&self, bytes: &[u8], vouch: bool) -> Result<ComponentRecord> {
        self.add_component_from(None, bytes, vouch)
    }

    pub fn add_component_from(
        &self,
        source: Option<&str>,
        bytes: &[u8],
        vouch: bool,
    ) -> Result<ComponentRecord> {
        act(|act| self.parts.components.add(act, bytes, vouch, source))
    }

    pub fn policies(&self, release: Option<&Release>) -> Result<Vec<ComponentRecord>> {
        let present = |release: &Release| records::Release {
            components: release.components.clone(),
            ..records::Release::empty(&release.group)
        };
        self.parts.components.policies(release.map(present).as_ref())
    }

    pub fn mechanism(&self, id: u32) -> Result<Mechanism> {
        self.parts.components.mechanism(id)
    }

    pub fn estimates(&self, id: u32, window: &Window) -> Result<Vec<Estimate>> {
        Ok(self.answers(id, window, Weigh::Terminal)?.into_iter().map(|answer| answer.estimate).collect())
    }

    pub fn answers(&self, id: u32, window: &Window, weigh: Weigh) -> Result<Vec<Answer>> {
        Ok(self
            .parts
            .queries
            .estimates(id, &window.into(), weigh, unix_time())?
            .into_iter()
            .map(Into::into)
            .collect())
    }

    pub fn series(
        &self,
        id: u32,
        window: &Window,
        weigh: Weigh,
        grouping: &Grouping,
    ) -> Result<Vec<FieldSeries>> {
        Ok(self
            .parts
            .queries
            .series(id, &window.into(), weigh, &grouping.into(), unix_time())?
            .into_iter()
            .map(Into::into)
            .collect())
    }

    pub fn latest(&self) -> Result<Vec<Latest>> {
        Ok(self.parts.queries.latest(unix_time())?.into_iter().map(Into::into).collect())
    }

    pub fn prefer(&self, group: &Name, preference: Preference) -> Result<Group> {
        act(|act| self.parts.watches.prefer(act, group, preference))
    }

    pub fn measurements(&self, group: &Name, after: u64, limit: u32) -> Result<Vec<Measured>> {
        self.parts.watches.measurements(group, after, limit)
    }

    pub fn watch(&self, group: &Name, request: NewWatch) -> Result<Watch> {
        self.watch_timed(group, request, None)
    }

    pub fn watch_timed(
        &self,
        group: &Name,
        request: NewWatch,
        row_interval: Option<Duration>,
    ) -> Result<Watch> {
        act(|act| self.parts.watches.watch(act, group, request.timed(row_interval)))
    }

    pub fn unwatch(&self, group: &Name) -> Result<()> {
        act(|act| self.parts.watches.unwatch(act, group))
    }

    pub fn new_release_key(&self) -> Result<PublicKey> {
        self.parts.keyring.new_release_key()
    }

    pub fn delegate(&self, envelope: Envelope) -> Result<Delegation> {
        act(|act| self.parts.keyring.delegate(act, envelope))
    }

    pub fn release(&self, release: NewRelease) -> Result<Release> {
        self.release_guarded(GuardedRelease { release, halt_at: None })
    }

    pub fn release_guarded(&self, request: GuardedRelease) -> Result<Release> {
        act(|act| self.parts.releases.release(act, request.into())).map(Into::into)
    }

    pub fn approve(&self, id: u32) -> Result<Release> {
        act(|act| self.parts.releases.approve(act, id, None)).map(Into::into)
    }

    pub fn revert(&self, name: &Name, to: Option<u32>) -> Result<Release> {
        act(|act| self.parts.releases.revert(act, name, to, Default::default())).map(Into::into)
    }

    pub fn halt(&self, id: u32) -> Result<Release> {
        act(|act| self.parts.releases.halt(act, id, None)).map(Into::into)
    }

    pub fn advance_rollouts(&self) -> Result<()> {
        act(|act| self.parts.releases.judge_trials(act))
    }

    pub fn guard_live_releases(&self) -> Result<()> {
        act(|act| self.parts.releases.judge_live(act))
    }

    pub fn back_up(&self) -> Result<PathBuf> {
        act(|act| self.parts.restores.back_up(act))
    }

    pub fn lost_delegation(&self) -> Result<u32> {
        self.parts.restores.lost_delegation()
    }

    pub fn enrol(&self, NewTerminals { names, group, label }: &NewTerminals) -> Result<Vec<Invitation>> {
        self.invite(&Enrolling {
            names: names.clone(),
            group: Some(group.clone()),
            label: label.clone(),
            expires: None,
        })
    }

    pub fn invite(&self, request: &Enrolling) -> Result<Vec<Invitation>> {
        act(|act| self.parts.roster.invite(act, request))
    }

    pub fn amend(&self, name: &Name, amendment: Amendment) -> Result<()> {
        act(|act| self.parts.roster.amend(act, name, amendment))
    }

    pub fn retire(&self, name: &Name) -> Result<()> {
        act(|act| self.parts.roster.retire(act, name))
    }

    pub fn launch(&self, request: NewTask) -> Result<TaskRecord> {
        Ok(self.launch_paced(request.into())?.record)
    }

    pub fn launch_paced(&self, request: NewPacedTask) -> Result<PacedTaskRecord> {
        act(|act| self.parts.tasks.launch(act, request.into())).map(Into::into)
    }

    pub fn stop_task(&self, id: u32) -> Result<TaskRecord> {
        act(|act| self.parts.tasks.stop(act, id)).map(|task| PacedTaskRecord::from(task).record)
    }

    pub fn create_token(&self, caller: Caller) -> Result<NewToken> {
        let role = caller.role;
        act(|act| self.parts.tokens.create(act, caller.present())).map(|token| NewToken::of(token, role))
    }

    pub fn revoke_token(&self, name: &Name) -> Result<()> {
        act(|act| self.parts.tokens.revoke(act, name))
    }
}

/// The newest estimate of one field of a running task.
#[derive(Debug, Clone)]
pub struct Latest {
    pub task: u32,
    pub group: Name,
    pub field: alpine_protocol::Field,
    pub times: std::ops::Range<u64>,
    pub point: Point,
}

impl From<queries::Latest> for Latest {
    fn from(queries::Latest { task, group, field, times, point }: queries::Latest) -> Self {
        Self { task, group, field, times, point: point.into() }
    }
}
