//! On the leader, has each secure task take turns with its helper.

use std::{
    collections::HashMap,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;

use crate::internal::{edge::Edge, records::Act};

/// Reports gather for this long between jobs that are not full.
const TICK: Duration = Duration::from_millis(250);
/// The first and the longest pause after a helper has failed.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

pub(super) fn run(edge: &Edge) {
    // For each task whose helper fails: when to try again, and the pause until then.
    let mut failing = HashMap::<u32, (Instant, Duration)>::new();
    let mut listening_since = Instant::now();
    let mut warnings = Throttle::warnings();
    while !edge.is_stopping() {
        if edge.metrics.trouble().is_some() {
            listening_since = Instant::now();
        }
        // A failing store is told of elsewhere.
        let busy = edge
            .leads()
            .then(|| edge.fleet.sums.busy_tasks(Act::now().now).ok())
            .flatten()
            .unwrap_or_default();
        failing.retain(|task, _| busy.contains(task));
        let mut has_more = false;
        for task in busy {
            let (due, pause) = failing.get(&task).copied().unzip();
            if due.is_some_and(|due| Instant::now() < due) || edge.is_stopping() {
                continue;
            }
            match edge.fleet.sums.take_turn(&Act::now(), task, listening_since.elapsed().as_secs()) {
                Ok(more) => {
                    has_more |= more;
                    failing.remove(&task);
                }
                Err(error) => {
                    let pause = pause.map_or(RETRY.0, |pause| (2 * pause).min(RETRY.1));
                    failing.insert(task, (Instant::now() + pause, pause));
                    if pause < RETRY.1 && warnings.admit() {
                        tracing::warn!("task {task} is tried again in {} s: {error:#}", pause.as_secs());
                    }
                }
            }
        }
        edge.metrics.helpers_working.set(failing.is_empty().into());
        if !has_more {
            thread::sleep(TICK);
        }
    }
}
