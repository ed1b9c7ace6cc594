//! The state that the threads of a running edge share.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

use crate::{fleet::Fleet, metrics::Metrics};

/// What a running edge's threads share.
pub struct Edge {
    /// The store, the keys and the operations.
    pub fleet: Fleet,
    /// Its counters.
    pub metrics: Metrics,
    /// The API's bearer token.
    pub token: String,
    /// Tells the courier that the view has changed.
    pub(crate) changed: Notify,
    stopping: AtomicBool,
}

impl Edge {
    pub(crate) fn new(fleet: Fleet, token: String) -> Self {
        Self {
            fleet,
            metrics: Metrics::default(),
            token,
            changed: Notify::new(),
            stopping: AtomicBool::new(false),
        }
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    /// Whether the edge is shutting down.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Whether this replica runs rollouts and feedback.
    pub fn leads(&self) -> bool {
        self.metrics.leader.get() == 1
    }

    /// Has terminals told of a change now, rather than at the courier's next look.
    pub fn announce(&self) {
        self.changed.notify_one();
    }
}
