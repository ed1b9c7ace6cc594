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
    registry::Registry,
};

/// This replica's counters since it started. Each is described where it is registered.
#[derive(Clone)]
#[allow(missing_docs)]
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
    refused: Family<[(&'static str, &'static str); 1], Counter>,
    pub(crate) outlet_working: Family<[(&'static str, String); 1], Gauge>,
    registry: Arc<Registry>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("alpine");
        macro_rules! register {
            ($name:literal, $help:literal, $metric:expr) => {{
                let metric = $metric;
                registry.register($name, $help, metric.clone());
                metric
            }};
        }
        // A counter that first appears above 0 shows no increase, and would raise no alert.
        let refused = Family::<_, Counter>::default();
        for reason in ["malformed", "not authenticated", "not in the release", "too many", "unknown terminal"]
        {
            refused.get_or_create(&[("reason", reason)]).inc_by(0);
        }
        Self {
            stored: register!("reports_stored", "Reports stored", Counter::default()),
            duplicates: register!("reports_duplicate", "Reports that were stored before", Counter::default()),
            sent: register!("messages_sent", "Instructions, chunks and receipts sent", Counter::default()),
            refused: register!("messages_refused", "Messages dropped, by reason", refused),
            store_seconds: register!(
                "store_seconds",
                "Time to store a batch",
                Histogram::new(exponential_buckets(0.001, 2.0, 12))
            ),
            terminals: register!("terminals", "Terminals enrolled", Gauge::default()),
            leader: register!("leader", "Whether this replica runs rollouts and feedback", Gauge::default()),
            reports_connected: register!(
                "reports_connected",
                "Whether the connection for reports is up",
                Gauge::default()
            ),
            control_connected: register!(
                "control_connected",
                "Whether the connection for control is up",
                Gauge::default()
            ),
            store_working: register!(
                "store_working",
                "Whether the store answered last time",
                Gauge::default()
            ),
            outlet_working: register!(
                "outlet_working",
                "Whether the last delivery to an outlet worked",
                Family::default()
            ),
            registry: Arc::new(registry),
        }
    }
}

impl Metrics {
    /// Counts a dropped message.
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

    /// The text that Prometheus scrapes.
    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        self.encode_with(&Registry::default())
    }

    /// Like [`Self::encode`], with more metrics.
    pub(crate) fn encode_with(&self, more: &Registry) -> Result<String, std::fmt::Error> {
        let mut page = String::new();
        text::encode_registry(&mut page, &self.registry)?;
        text::encode(&mut page, more).map(|()| page)
    }
}
