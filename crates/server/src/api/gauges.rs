//! The metrics that describe the fleet, which are worked out at each scrape. None is of one terminal.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicU64},
};

use anyhow::Result;
use clap::ValueEnum;
use prometheus_client::{
    metrics::{family::Family, gauge::Gauge},
    registry::Registry,
};

use crate::internal::{
    edge::Edge,
    fleet::{
        Wanted,
        health::State,
        queries::{Latest, Totals},
        watches::Watch,
    },
};

type Labels<'a> = [(&'static str, &'a str)];
type Series = Family<Vec<(&'static str, String)>, Gauge<f64, AtomicU64>>;

/// Gauges by name, each with its help.
#[derive(Default)]
pub(super) struct Gauges(BTreeMap<(&'static str, &'static str), Series>);

impl Gauges {
    pub(super) fn read(edge: &Arc<Edge>) -> Result<Self> {
        let mut gauges = Self::default();
        let census = edge.census()?;
        let halts = edge.fleet.journal.last_times("halted")?;
        let watches: Vec<Watch> = edge.fleet.queries.list(None, u32::MAX)?;
        for (name, wanted) in &edge.fleet.view().groups {
            let totals = census.groups.get(name).cloned().unwrap_or_default();
            gauges.add_terminals(name.as_str(), &totals);
            gauges.add_rollout(wanted, &totals, halts.get(name.as_str()).copied().unwrap_or(0));
        }
        watches.iter().for_each(|watch| gauges.add_watch(watch));
        edge.latest()?.iter().for_each(|latest| gauges.add_estimate(latest));
        Ok(gauges)
    }

    /// The gauges, with one that says whether they could be read.
    pub(super) fn into_registry(gauges: Option<Self>) -> Registry {
        let is_read = gauges.is_some();
        let mut gauges = gauges.unwrap_or_default();
        gauges.set("fleet_readable", "Whether this scrape has the fleet's gauges", &[], is_read.into());
        let mut registry = Registry::with_prefix("alpine");
        gauges.0.into_iter().for_each(|((name, help), series)| registry.register(name, help, series));
        registry
    }

    fn add_terminals(&mut self, group: &str, totals: &Totals) {
        for state in State::value_variants() {
            let count = totals.health.get(state).copied().unwrap_or(0);
            let labels = [("group", group), ("state", &state.to_string())];
            self.set("terminals_by_health", "Terminals in each state of health", &labels, count as f64);
        }
        let help = "Terminals that have been heard from, and have no budget";
        self.set("terminals_without_budget", help, &[("group", group)], totals.without_budget as f64);
    }

    fn add_rollout(&mut self, wanted @ Wanted { group, .. }: &Wanted, totals: &Totals, halted: u64) {
        let name = group.name.as_str();
        for (stage, release) in [("pending", group.pending), ("trial", group.trial), ("live", group.live)] {
            let labels = [("group", name), ("stage", stage)];
            let running = totals.releases.get(&release).filter(|_| release > 0 || stage == "live");
            let running = running.map_or(0.0, |&count| count as f64);
            let help = "The number of the release in each stage; 0 for none";
            self.set("release", help, &labels, release.into());
            self.set("release_terminals", "Terminals that run it", &labels, running);
        }
        let help = "When a release was last halted; 0 for never";
        self.set("release_halted_timestamp_seconds", help, &[("group", name)], halted as f64);
        for task in wanted.running() {
            let labels = [("task", &task.id.to_string()[..]), ("group", name), ("name", &task.name)];
            self.set("task_running", "1 for each running task", &labels, 1.0);
        }
    }

    fn add_watch(&mut self, watch: &Watch) {
        let labels = [("group", watch.group.as_str())];
        let has_conflict = watch.controller.conflict.is_some();
        self.set("privacy_threshold", "The least privacy to keep", &labels, watch.thresholds.privacy);
        self.set("utility_threshold", "The least utility to keep", &labels, watch.thresholds.utility);
        self.set("thresholds_conflict", "Whether the two cannot both be met", &labels, has_conflict.into());
        let is_failing = watch.error.is_some();
        self.set("feedback_failing", "Whether the last measurement failed", &labels, is_failing.into());
        if let Some(findings) = watch.findings.as_ref().filter(|_| watch.latest.is_some() && !is_failing) {
            self.set("utility", "The utility that was last measured", &labels, findings.utility);
            if let Some(privacy) = findings.privacy {
                self.set("privacy", "The privacy that was last measured", &labels, privacy);
            }
        }
    }

    fn add_estimate(&mut self, Latest { task, field, times, point, .. }: &Latest) {
        let task = task.to_string();
        let labels = [("task", &task[..]), ("field", field.name())];
        if !field.domain().categorical {
            let [low, high] = point.mean_interval;
            self.set("estimate_mean", "The latest estimate of a field's mean", &labels, point.mean);
            self.set("estimate_low", "The low end of its 95% interval", &labels, low);
            self.set("estimate_high", "The high end of its 95% interval", &labels, high);
        }
        for (category, &share) in &point.shares {
            let labels = [labels[0], labels[1], ("category", category)];
            self.set("estimate_share", "The latest estimate of a category's share", &labels, share);
        }
        if let Some(share) = point.no_value_share {
            self.set("estimate_no_value_share", "The share of the slots that had no value", &labels, share);
        }
        if let Some(ends) = point.cut_off {
            let help = "The share of the values that were above the range";
            self.set("estimate_cut_off_share", help, &labels, ends.cut_off_share);
        }
        self.set("estimate_terminals", "The terminals that it rests on", &labels, point.terminals as f64);
        let help = "The end of the time that it covers";
        self.set("estimate_timestamp_seconds", help, &labels, times.end as f64);
    }

    fn set(&mut self, name: &'static str, help: &'static str, labels: &Labels<'_>, value: f64) {
        // The library writes a label's value as it is.
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|&(key, text)| (key, escape(text))).collect();
        self.0.entry((name, help)).or_default().get_or_create(&labels).set(value);
    }
}
