//! Keeps this replica's bid for leadership, on a thread that nothing else can hold up. That makes it the
//! first to notice a database that has stopped answering.

use std::{
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;

use crate::internal::{
    edge::{Edge, StoreUser},
    store::Leadership,
};

const TICK: Duration = Duration::from_millis(100);
/// A replica that wins the lock from another waits for that one's lease to run out, with a margin.
const HANDOVER: Duration = Leadership::LEASE.saturating_add(Duration::from_secs(1));

pub(super) fn run(edge: &Edge) {
    let replica = &edge.fleet.replica;
    let mut leadership = Leadership::default();
    let mut warnings = Throttle::warnings();
    let mut may_lead_from = Instant::now();
    while !edge.is_stopping() {
        let asked = Instant::now();
        let outcome = replica.bid(&mut leadership);
        let holds_lock = outcome.as_ref().is_ok_and(|&holds| holds);
        if !holds_lock {
            may_lead_from = Instant::now() + TICK + HANDOVER;
        }
        let leads = holds_lock && asked >= may_lead_from;
        if leads && replica.has_peers() && edge.metrics.leader.get() == 0 {
            tracing::info!("this replica now runs rollouts and feedback");
        }
        edge.lead_until(leads.then(|| asked + Leadership::LEASE));
        edge.note_store(StoreUser::Election, outcome.is_ok());
        if let Err(error) = outcome
            && warnings.admit()
        {
            tracing::error!("the store is failing: {error:#}");
        }
        thread::sleep(TICK);
    }
}
