//! The state that the threads of a running edge share.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use alpine_diagnostics::Lock;
use anyhow::Result;
use tokio::sync::Notify;

use crate::internal::{
    clock,
    fleet::{
        Fleet,
        queries::{Census, Latest},
    },
    memo::Memo,
    metrics::Metrics,
    mosquitto::Mosquitto,
};

/// The census of a fleet up to this size is always of the present moment.
const SMALL_FLEET: usize = 5000;
const NO_KEY: &str = "the release key is not in the folder `keys`, so no task, release or receipt can be signed; put it back and restart, or run `alpine-edge trust rotate`";

/// A thread that tells whether the store works. Only all together can say that it does.
#[derive(Clone, Copy)]
pub(crate) enum StoreUser {
    Election,
    Upkeep,
    Ingest,
}

/// What a running edge's threads share.
pub struct Edge {
    /// The store, the keys and the operations.
    pub fleet: Arc<Fleet>,
    pub metrics: Metrics,
    pub token: String,
    /// Tells the downlink that the view has changed.
    pub(crate) changed: Notify,
    /// The broker, if the edge runs it.
    pub(crate) mosquitto: Option<Mosquitto>,
    /// Why the broker is not connected, or what it refuses.
    pub(crate) broker_trouble: Mutex<Option<String>>,
    /// For each [`StoreUser`], whether the store did what it asked last.
    store_answers: Mutex<[bool; 3]>,
    /// Until when no other replica can lead.
    lease: Mutex<Option<Instant>>,
    stopping: AtomicBool,
    census: Arc<Memo<Census>>,
    latest: Arc<Memo<Vec<Latest>>>,
}

impl Edge {
    pub(crate) fn new(fleet: Arc<Fleet>, token: String, mosquitto: Option<Mosquitto>) -> Self {
        Self {
            fleet,
            metrics: Metrics::default(),
            token,
            changed: Notify::new(),
            mosquitto,
            broker_trouble: Mutex::default(),
            store_answers: [false, false, true].into(),
            lease: Mutex::default(),
            stopping: AtomicBool::new(false),
            census: Memo::new(),
            latest: Memo::new(),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Whether this replica runs rollouts and feedback.
    pub fn leads(&self) -> bool {
        self.lease.locked().is_some_and(|until| Instant::now() < until)
    }

    /// Has terminals told of a change now, rather than at the downlink's next look.
    pub fn announce(&self) {
        self.changed.notify_one();
    }

    /// What keeps the edge from its work, if anything, with its cause.
    pub fn trouble(&self) -> Option<String> {
        match (self.metrics.trouble(), self.broker_trouble.locked().clone()) {
            (Some(trouble), Some(cause)) => Some(format!("{trouble}: {cause}")),
            (trouble, cause) => {
                trouble.map(Into::into).or(cause).or(self.fleet.view().lacks_key().then(|| NO_KEY.into()))
            }
        }
    }

    /// A recent census.
    pub fn census(self: &Arc<Self>) -> Result<Arc<Census>> {
        if self.fleet.view().roster.len() <= SMALL_FLEET {
            return self.fleet.queries.census(clock::now()).map(Arc::new);
        }
        let edge = self.clone();
        self.census.get(move || edge.fleet.queries.census(clock::now()))
    }

    /// The recent estimates of each running task.
    pub fn latest(self: &Arc<Self>) -> Result<Arc<Vec<Latest>>> {
        let edge = self.clone();
        self.latest.get(move || edge.fleet.queries.latest(clock::now()))
    }

    /// Has a broker that the edge runs let in the terminals on the roster, and no others.
    pub(crate) fn admit_roster(&self) -> Result<()> {
        self.mosquitto.as_ref().map_or(Ok(()), |mosquitto| mosquitto.follow_roster(&self.fleet))
    }

    pub(crate) fn note_store(&self, user: StoreUser, has_worked: bool) {
        let mut answers = self.store_answers.locked();
        answers[user as usize] = has_worked;
        self.metrics.store_working.set((*answers == [true; 3]).into());
    }

    pub(crate) fn lead_until(&self, until: Option<Instant>) {
        *self.lease.locked() = until;
        self.metrics.leader.set(until.is_some().into());
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }
}
