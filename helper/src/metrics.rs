//! The helper's Prometheus metrics.

use alpine_dap::messages::{PrepareError, PrepareStepResult};
use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

type Labelled = Family<[(&'static str, &'static str); 1], Counter>;

/// Counts since the helper started.
#[derive(Default)]
pub(crate) struct Metrics {
    pub offers: Counter,
    pub sums: Counter,
    pub refused: Counter,
    pub failed: Counter,
    reports: Labelled,
}

impl Metrics {
    pub(crate) fn count(&self, result: &PrepareStepResult) {
        let outcome = match result {
            PrepareStepResult::Reject(PrepareError::ReportReplayed) => "replayed",
            PrepareStepResult::Reject(PrepareError::BatchCollected) => "late",
            PrepareStepResult::Reject(_) => "invalid",
            _ => "added",
        };
        self.reports.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub(crate) fn encode(&self) -> Result<String, std::fmt::Error> {
        // A counter that first appears above 0 shows no increase, and would raise no alert.
        for outcome in ["added", "invalid", "late", "replayed"] {
            self.reports.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        let mut registry = Registry::with_prefix("alpine_helper");
        registry.register("offers", "Offers signed", self.offers.clone());
        registry.register("reports", "Reports checked, by outcome", self.reports.clone());
        registry.register("sums", "Sums released", self.sums.clone());
        registry.register(
            "requests_refused",
            "Requests that were the caller's mistake",
            self.refused.clone(),
        );
        registry.register(
            "requests_failed",
            "Requests that the helper could not carry out",
            self.failed.clone(),
        );
        let mut page = String::new();
        text::encode(&mut page, &registry).map(|()| page)
    }
}
