//! Publishes estimates to readers who may see no single home.

use std::collections::BTreeMap;

use alpine_analysis::estimate::{
    Weigh,
    internal::{By, FieldSeries, Findings},
};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::queries::{Queries, Selection};
use crate::internal::{
    records::{Act, Publication},
    refusal::{OrMissing, check_text, require},
};

/// The fewest terminals behind any figure that is published.
const MIN_COHORT: usize = 20;
const MAX_BYTES: usize = 4 << 20;

pub struct Publications(pub(super) Queries);

/// What to publish a task's answers as.
#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewPublication {
    /// What it is about, for its readers
    #[arg(long)]
    pub title: String,
    /// What each point of its series stands for [default: day]
    #[arg(long)]
    #[serde(default)]
    pub by: Option<By>,
}

impl Publications {
    /// Stores the answers as they are now, without those that rest on too few terminals.
    pub fn publish(
        &self,
        act: &Act,
        task: u32,
        selection: &Selection,
        new: NewPublication,
    ) -> Result<Publication> {
        check_text("the title", &new.title)?;
        let queries = &self.0;
        // Each terminal counts equally, since one with most of the reports would be most of the answer.
        let mut estimates = queries.estimates(task, selection, Weigh::Terminal, act.now)?;
        let mut withheld =
            estimates.extract_if(.., |estimate| is_too_small(estimate.terminals, &estimate.findings)).count();
        require!(
            !estimates.is_empty(),
            "nothing is published: each cohort and each side of a comparison needs {MIN_COHORT} terminals with reports"
        );
        let mut series_by = |by| {
            let mut all = queries.series(
                task,
                selection,
                Weigh::Terminal,
                &queries.grouping(task, selection, by)?,
                act.now,
            )?;
            all.retain(|of| {
                estimates
                    .iter()
                    .any(|estimate| (&estimate.field, &estimate.cohort) == (&of.field, &of.cohort))
            });
            for FieldSeries { series, .. } in &mut all {
                withheld += series
                    .series
                    .extract_if(.., |point| is_too_small(point.terminals, &point.findings))
                    .count();
            }
            as_json(&all)
        };
        let (series, typical) = (series_by(new.by.unwrap_or(By::Day))?, series_by(By::HourOfDay)?);
        let mut question: BTreeMap<String, Value> = serde_json::from_value(serde_json::to_value(selection)?)?;
        question.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()));
        question.extend(
            queries
                .task(task)?
                .time_zone
                .filter(|_| selection.time_zone.is_none())
                .map(|zone| ("time_zone".into(), zone.into())),
        );
        let estimates = as_json(&estimates)?;
        let mut publication = Publication {
            id: 0,
            title: new.title,
            created: act.now,
            task,
            question,
            estimates,
            series,
            typical,
            withheld,
        };
        require!(
            serde_json::to_vec(&publication)?.len() <= MAX_BYTES,
            "a publication has at most {MAX_BYTES} bytes; choose a shorter time or longer points"
        );
        queries.replica.change(act, |change| {
            publication.id = change.generation()?.try_into()?;
            change.put(publication.id, &publication)?;
            change.log(
                None,
                "published",
                format_args!("answers of task {task} are published as {}", publication.id),
            )
        })?;
        Ok(publication)
    }

    pub fn withdraw(&self, act: &Act, id: u32) -> Result<()> {
        self.0.replica.change(act, |change| {
            change.remove::<Publication>(id)?.then_some(()).or_missing(format_args!("publication {id}"))?;
            change.log(None, "published", format_args!("publication {id} is withdrawn"))
        })
    }
}

fn is_too_small(terminals: usize, findings: &Findings) -> bool {
    findings.sides.iter().map(|side| side.terminals).chain([terminals]).any(|count| count < MIN_COHORT)
}

fn as_json(items: &[impl Serialize]) -> Result<Vec<Value>> {
    Ok(items.iter().map(serde_json::to_value).collect::<Result<_, _>>()?)
}
