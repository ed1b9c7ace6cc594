//! Stored reports, with what their outputs stand for.

use std::collections::{BTreeMap, HashMap, hash_map::Entry};

use alpine_protocol::{Name, internal::Task};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;
use serde::Serialize;
use utoipa::ToSchema;

use super::Queries;
use crate::internal::records::{Release, StoredReport};

/// A report's noisy values as `alpine-host` prints them, and so as `alpine-edge estimate` reads them.
#[derive(Serialize, ToSchema)]
pub struct Drawn {
    /// The name of the mechanism that gave the tables.
    mechanism: String,
    /// Each field's noisy number or category. For "no value" it is only a filler.
    #[schema(value_type = Object)]
    values: BTreeMap<String, serde_json::Value>,
    draws: BTreeMap<String, FieldDraw>,
    /// If the tables had "no value": the fields for which that was drawn.
    #[serde(skip_serializing_if = "Option::is_none")]
    no_value: Option<Vec<String>>,
    /// The chance that its slot had, unless all had the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    chance: Option<f64>,
}

#[derive(Serialize, ToSchema)]
struct FieldDraw {
    epsilon: f64,
    output: u8,
}

impl Queries {
    /// Up to `limit` reports after the one with the id `after`, of one task or of all. Each comes with its terminal's
    /// name, and with its values unless it is a secure one, or no known table can have given it.
    pub fn drawn(
        &self,
        task: Option<u32>,
        mut after: i64,
        limit: u32,
    ) -> Result<Vec<(Name, StoredReport, Option<Drawn>)>> {
        let mut reports = Vec::new();
        while reports.len() < limit as usize {
            let page = self.reports(after, limit)?;
            let Some((_, last)) = page.last() else { break };
            after = last.id as i64;
            reports.extend(
                page.into_iter().filter(|(_, stored)| task.is_none_or(|task| task == stored.report.task)),
            );
        }
        reports.truncate(limit as usize);
        let (mut tasks, mut mechanisms) = (HashMap::new(), HashMap::new());
        let with_values = |(name, stored): (Name, StoredReport)| {
            let (task, release) = (stored.report.task, stored.report.release);
            if let Entry::Vacant(unknown) = tasks.entry(task) {
                unknown.insert(self.get::<Task>(task)?.filter(|task| task.secure.is_none()));
            }
            if let Entry::Vacant(unknown) = mechanisms.entry(release) {
                let source = if release == 0 {
                    Some(0)
                } else {
                    self.get::<Release>(release)?.map(|release| release.mechanism)
                };
                unknown.insert(source.and_then(|source| self.components.mechanism(source).ok()));
            }
            let known = tasks[&task].as_ref().zip(mechanisms.get_mut(&release).and_then(Option::as_mut));
            let drawn = known.and_then(|(task, mechanism)| Drawn::of(&stored, task, mechanism));
            Ok((name, stored, drawn))
        };
        reports.into_iter().map(with_values).collect()
    }
}

impl Drawn {
    fn of(
        StoredReport { report, .. }: &StoredReport,
        task: &Task,
        mechanism: &mut Mechanism,
    ) -> Option<Self> {
        let (mut values, mut draws, mut lacking) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for (index, share, output) in report.shares(&task.split) {
            let field = task.fields.get(index)?;
            let unit = *mechanism.table(share, field.domain()).ok()?.values().get(usize::from(output))?;
            let name = field.name().to_owned();
            values.insert(
                name.clone(),
                field.label(unit).map_or_else(|| field.from_unit(unit).into(), Into::into),
            );
            draws.insert(name.clone(), FieldDraw { epsilon: share.get(), output });
            lacking.extend(report.has_no_value(index).then_some(name));
        }
        Some(Self {
            mechanism: mechanism.about().name.clone(),
            values,
            draws,
            no_value: report.no_value.map(|_| lacking),
            chance: report.chance.map(|chance| chance.get()),
        })
    }
}
