//! Writes each hour's and each day's estimates as InfluxDB line protocol.
//!
//! A point is written again whenever a report adds to it, however late, and InfluxDB keeps the last.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use alpine_analysis::estimate::{
    Weigh,
    internal::{By, FieldSeries, Grouping},
};
use alpine_protocol::internal::Task;
use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use influxdb_line_protocol::LineProtocolBuilder;
use serde::{Deserialize, Serialize};

use super::{
    Outlet, Outlets,
    http::{Endpoint, Reception},
};
use crate::internal::{
    edge::Edge, fleet::queries::Selection, records::Act, refusal::Refusal, store::Document,
};

/// The most points of a field that are estimated at once.
const MAX_RUN: u64 = 168;
/// The size of a write that InfluxDB's manual recommends.
const LINES_PER_WRITE: usize = 5000;

pub(super) struct InfluxDb(Endpoint);

/// The last report, and the last secure sum, that are in what was written.
#[derive(Serialize, Deserialize)]
struct Bookmark {
    report: u64,
    #[serde(default)]
    sum: u64,
}

impl Document for Bookmark {
    const KIND: &'static str = "influxdb";
}

impl InfluxDb {
    pub(super) fn new(url: &str, outlets: &Outlets) -> Result<Self> {
        let mut endpoint = Endpoint::new(url).context("--influxdb cannot be used")?;
        ensure!(
            endpoint.url.path() != "/",
            "--influxdb must be the URL that takes writes, such as {}/write?db=alpine",
            endpoint.origin()
        );
        ensure!(
            endpoint.url.query_pairs().all(|(key, value)| key != "precision" || value.starts_with('n')),
            "times are written in nanoseconds; take `precision` out of --influxdb"
        );
        let file = outlets
            .influxdb_token_file
            .clone()
            .or_else(|| alpine_files::service_credential("influxdb-token"));
        if let Some(secret) = file.as_deref().map(alpine_files::read_text).transpose()? {
            let secret = secret.trim();
            ensure!(
                !secret.is_empty() && !secret.contains(char::is_control),
                "InfluxDB's token must be one line"
            );
            endpoint.authorization = Some(if secret.contains(':') {
                format!("Basic {}", BASE64_STANDARD.encode(secret))
            } else {
                format!("Token {secret}")
            });
        }
        Ok(Self(endpoint))
    }

    fn write(&mut self, edge: &Edge, lines: &[Vec<u8>]) -> Result<()> {
        for batch in lines.chunks(LINES_PER_WRITE) {
            if let Reception::Rejected(cause) = self.0.post("text/plain; charset=utf-8", &batch.concat())? {
                let message = format!("some estimates are not in InfluxDB: {cause}");
                edge.fleet.journal.log(&Act::now(), None, "undelivered", message)?;
            }
        }
        Ok(())
    }
}

impl Outlet for InfluxDb {
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()> {
        let fleet = &edge.fleet;
        let key = self.0.key();
        let written = fleet.queries.get::<Bookmark>(key)?.map(|Bookmark { report, sum }| (report, sum));
        let (report, mut hours) = fleet.queries.hours_touched(written.map(|(report, _)| report))?;
        let (sum, summed) = fleet.queries.hours_summed(written.map_or(0, |(_, sum)| sum))?;
        hours.extend(summed);
        let act = &Act::now();
        if written == Some((report, sum)) {
            return Ok(());
        }
        for (by, name, length) in [(By::Day, "day", 86_400), (By::Hour, "hour", 3600)] {
            let points = hours.iter().map(|&(task, hour)| (task, hour - hour % length)).collect();
            for (task, times) in runs(&points, length) {
                if edge.is_stopping() {
                    return Ok(());
                }
                let task: Task = fleet.queries.get(task)?.context("a task is missing")?;
                let grouping = Grouping::new(by, None);
                let fields = match fleet.queries.series(
                    task.id,
                    &Selection::of(times),
                    Weigh::Terminal,
                    &grouping,
                    act.now,
                ) {
                    // It has no sum of these times yet.
                    Err(error) if task.secure.is_some() && error.is::<Refusal>() => continue,
                    fields => fields?,
                };
                self.write(
                    edge,
                    &fields.iter().flat_map(|field| lines(&task, name, field)).collect::<Vec<_>>(),
                )?;
            }
        }
        fleet.journal.keep_place(act, key, &Bookmark { report, sum }, None)
    }

    fn is_taken(&self) -> bool {
        self.0.took_the_last
    }
}

/// Joins each task's points that follow one another.
fn runs(points: &BTreeSet<(u32, u64)>, length: u64) -> Vec<(u32, Range<u64>)> {
    let mut runs: Vec<(u32, Range<u64>)> = Vec::new();
    for &(task, start) in points {
        match runs.last_mut() {
            Some((of, run)) if *of == task && run.end == start && start - run.start < MAX_RUN * length => {
                run.end += length
            }
            _ => runs.push((task, start..start + length)),
        }
    }
    runs
}

fn lines(task: &Task, by: &str, FieldSeries { field, series, .. }: &FieldSeries) -> Vec<Vec<u8>> {
    // InfluxDB has no way to write every backslash in a tag.
    let tag = |text: &str| text.replace('\\', "＼");
    let begin = |measurement| {
        let line =
            LineProtocolBuilder::new().measurement(measurement).tag("by", by).tag("field", &tag(field));
        line.tag("group", task.group.as_str()).tag("task", &task.id.to_string())
    };
    let is_number = task.fields.iter().any(|own| own.name() == field && !own.domain().categorical);
    let mut lines = Vec::new();
    for point in &series.series {
        let [low, high] = point.mean_interval;
        let mean = is_number.then(|| {
            begin("alpine_estimate").field("mean", point.mean).field("low", low).field("high", high)
        });
        let shares = point.shares.iter().map(|(category, &share)| {
            begin("alpine_share").tag("category", &tag(category)).field("share", share)
        });
        for line in mean.into_iter().chain(shares) {
            let mut line =
                line.field("terminals", point.terminals as i64).field("reports", point.reports as i64);
            if let Some(share) = point.no_value_share {
                line = line.field("no_value_share", share);
            }
            if let Some((sum, ends)) = point.total.zip(point.cut_off) {
                line = line.field("total", sum.total).field("cut_off_share", ends.cut_off_share);
            }
            lines.push(line.timestamp(point.start.unwrap_or(0) * 1_000_000_000).close_line().build());
        }
    }
    lines
}
