//! The days in which the demo's homes spent their budget on secure sums, and how that compares.

use std::{ops::Range, path::Path, thread, time::Instant};

use alpine_analysis::estimate::{
    Weigh,
    internal::{By, Grouping},
};
use alpine_helper::{Options, Server};
use alpine_privacy::{internal::CheckedOffer, unix_time};
use alpine_protocol::internal::{Noise, Task};
use alpine_server::internal::{
    fleet::{Fleet, queries::Selection, sums::offers::NewSecure, tasks::NewTask},
    records::Act,
};
use anyhow::{Context, Result, ensure};

/// A secure task, with a helper in the edge's own process. That protects nobody.
pub(super) struct Trial {
    pub task: Task,
    pub offer: CheckedOffer,
    helper: Server,
}

impl Trial {
    /// Launches `task` as a secure one, with cube noise.
    pub(super) fn launch(fleet: &Fleet, task: NewTask, budget: &str, folder: &Path) -> Result<Self> {
        let helper = Server::start(&Options::local(folder.join("helper")))?;
        let secure = NewSecure {
            helper: Some(helper.url.clone()),
            helper_key: Some(helper.key),
            helper_token: Some(helper.token.clone()),
            budget: Some(budget.parse()?),
            noise: Some(Noise::Cube),
            ..NewSecure::default()
        };
        let name = format!("{}, by secure sums; the demo's own helper protects nobody", task.name);
        let task = fleet.tasks.launch(&Act::now(), NewTask { name, secure, ..task })?;
        let secure = task.secure.as_ref().context("the task is not a secure one")?;
        let offer = CheckedOffer::check(&secure.offers[0], &helper.key, 0, secure.leader_key)?;
        Ok(Self { task, offer, helper })
    }

    /// Closes the batches, and stops the helper. Returns the task's number.
    pub(super) fn collect(self, fleet: &Fleet) -> Result<u32> {
        fleet.sums.collect(&Act::now(), self.task.id)?;
        let began = Instant::now();
        while fleet.sums.progress(self.task.id, unix_time())?.closing > 0 {
            ensure!(began.elapsed() < super::PATIENCE, "the helper did not add up the homes' reports");
            thread::sleep(super::PATIENCE / 1000);
        }
        self.helper.stop();
        Ok(self.task.id)
    }
}

/// The root mean square error of a task's hourly means within `times`, against the `truth` of each hour.
pub(super) fn hourly_error(
    fleet: &Fleet,
    task: u32,
    times: Range<u64>,
    truth: impl Fn(u64) -> f64,
) -> Result<f64> {
    let grouping = Grouping::new(By::Hour, None);
    let fields =
        fleet.queries.series(task, &Selection::of(times), Weigh::Terminal, &grouping, unix_time())?;
    let points = &fields.first().context("the homes have no estimate")?.series.series;
    let squares =
        points.iter().map(|point| (point.mean - truth(point.start.unwrap_or(0).unsigned_abs())).powi(2));
    Ok((squares.sum::<f64>() / points.len() as f64).sqrt())
}
