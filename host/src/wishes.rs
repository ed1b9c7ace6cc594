//! What the resident has asked for since the settings were written: a pause, a lower budget, or to leave.
//!
//! Commands and the page write it to the state folder, and a running host reads it from there.

use std::{
    fs::File,
    os::unix::fs::{MetadataExt, chown},
    path::Path,
    time::Duration,
};

use alpine_privacy::unix_time;
use alpine_protocol::{Budget, Span};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const FILE: &str = "wishes.json";
const MAX_PAUSE: Duration = Duration::from_secs(3660 * 86_400);
/// Past pauses are kept, since the slots that they touch end later.
const MAX_PAUSES: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Wishes {
    /// In order. Only the last can be under way.
    pauses: Vec<Span>,
    pub budget: Option<Budget>,
    pub leaving: Option<Leaving>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Leaving {
    pub erase: bool,
}

impl Wishes {
    pub(crate) fn read(state: &Path) -> Result<Self> {
        let read = alpine_files::read_record(&state.join(FILE));
        Ok(read.context("what the resident has asked for is not known, so nothing is reported; delete the file to begin anew")?.unwrap_or_default())
    }

    /// Changes them durably, one writer at a time.
    pub(crate) fn change(state: &Path, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<Self> {
        let folder =
            File::open(state).with_context(|| format!("cannot open the state folder {}", state.display()))?;
        folder.lock()?;
        let mut wishes = Self::read(state)?;
        change(&mut wishes)?;
        alpine_files::write_record(&state.join(FILE), &wishes)?;
        // When root writes for a service, the service must be able to read it.
        let _ = chown(state.join(FILE), Some(folder.metadata()?.uid()), None);
        Ok(wishes)
    }

    pub(crate) fn pause(&mut self, length: Duration) -> Result<()> {
        ensure!(
            length >= Duration::from_secs(1) && length <= MAX_PAUSE,
            "a pause lasts from a second to ten years"
        );
        self.resume();
        let now = unix_time() as i64;
        self.pauses.push(Span { start: now, end: now + length.as_secs() as i64 + 1 });
        self.pauses.drain(..self.pauses.len().saturating_sub(MAX_PAUSES));
        Ok(())
    }

    pub(crate) fn resume(&mut self) {
        let now = unix_time() as i64;
        self.pauses.iter_mut().for_each(|pause| pause.end = pause.end.min(now));
    }

    /// Sets the ε of the budget that is `current`, which is refused unless it is less.
    pub(crate) fn lower_budget(&mut self, current: Option<Budget>, epsilon: f64) -> Result<()> {
        let current = self
            .budget_under(current)
            .context("this terminal has no budget to lower; give its host one with --budget")?;
        let text = current.to_string();
        let lower: Budget =
            format!("{epsilon}/{}", text.split_once('/').map_or("", |(_, window)| window)).parse()?;
        ensure!(lower.steps() < current.steps(), "ε {epsilon} is not below the budget, which is {current}");
        self.budget = Some(lower);
        Ok(())
    }

    /// The budget in force, where the settings have `own`.
    pub(crate) fn budget_under(&self, own: Option<Budget>) -> Option<Budget> {
        let rate = |budget: &Budget| budget.epsilon() / f64::from(budget.window().seconds());
        own.into_iter().chain(self.budget).min_by(|a, b| rate(a).total_cmp(&rate(b)))
    }

    /// When the pause that is under way ends. A clock that goes back does not end it.
    pub(crate) fn paused_until(&self) -> Option<i64> {
        self.pauses.last().map(|pause| pause.end).filter(|&end| (unix_time() as i64) < end)
    }

    /// Whether nothing may be read or sent now.
    pub(crate) fn is_silent(&self) -> bool {
        self.leaving.is_some() || self.paused_until().is_some()
    }

    /// Whether a report of this time may not be made now.
    pub(crate) fn forbids(&self, time: Option<Span>) -> bool {
        self.is_silent() || time.is_some_and(|time| self.pauses.iter().any(|pause| pause.overlaps(time)))
    }
}
