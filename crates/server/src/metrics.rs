//! The edge's Prometheus metrics.

use std::sync::Arc;

use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

/// This replica's counters since it started. Each is described where it is registered.
#[derive(Clone)]
pub struct Metrics {
    pub stored: Counter,
    pub duplicates: Counter,
    pub sent: Counter,
    pub store_seconds: Histogram,
    pub terminals: Gauge,
    pub leader: Gauge,
    pub reports_connected: Gauge,
    pub control_connected: Gauge,
    pub store_working: Gauge,
    pub(crate) can_sign: Gauge,
    pub(crate) clock_agrees: Gauge,
    pub(crate) helpers_working: Gauge,
    refused: Family<[(&'static str, &'static str); 1], Counter>,
    pub(crate) outlet_working: Family<[(&'static str, String); 1], Gauge>,
    registry: Arc<Registry>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("alpine");
        let r = &mut registry;
        // A counter that first appears above 0 shows no increase, and would raise no alert.
        let refused: Family<_, Counter> = add(r, "messages_refused", "Messages dropped, by reason");
        for reason in ["malformed", "not authenticated", "not in the release", "too many", "unknown terminal"]
        {
            refused.get_or_create(&[("reason", reason)]).inc_by(0);
        }
        let store_seconds = Histogram::new(exponential_buckets(0.001, 2.0, 12));
        r.register("store_seconds", "Time to store a batch", store_seconds.clone());
        Self {
            stored: add(r, "reports_stored", "Reports stored"),
            duplicates: add(r, "reports_duplicate", "Reports that were stored before"),
            sent: add(r, "messages_sent", "Instructions, chunks and receipts sent"),
            refused,
            store_seconds,
            terminals: add(r, "terminals", "Terminals enrolled"),
            leader: add(r, "leader", "Whether this replica runs rollouts and feedback"),
            reports_connected: add(r, "reports_connected", "Whether the connection for reports is up"),
            control_connected: add(r, "control_connected", "Whether the connection for control is up"),
            store_working: add(r, "store_working", "Whether the store answered last time"),
            can_sign: add(r, "can_sign", "Whether this replica holds the release key that is in force"),
            clock_agrees: add(r, "clock_agrees", "Whether nothing speaks against this machine's clock"),
            helpers_working: add(
                r,
                "helpers_working",
                "Whether every helper that was called answered last time",
            ),
            outlet_working: add(r, "outlet_working", "Whether the last delivery to an outlet worked"),
            registry: Arc::new(registry),
        }
    }
}

/// Registers a metric that starts at nothing.
fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn refuse(&self, reason: &'static str) {
        self.refused.get_or_create(&[("reason", reason)]).inc();
    }

    /// What keeps the edge from its work, if anything.
    pub fn trouble(&self) -> Option<&'static str> {
        let broker = self.reports_connected.get() == 0 || self.control_connected.get() == 0;
        broker
            .then_some("the broker is not connected")
            .or((self.store_working.get() == 0).then_some("the store is failing"))
    }

    pub(crate) fn encode_with(&self, more: &Registry) -> Result<String, std::fmt::Error> {
        let mut page = String::new();
        text::encode_registry(&mut page, &self.registry)?;
        text::encode(&mut page, more).map(|()| page)
    }
}
