//! What a group of terminals is asked to report.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Document, Epsilon, Field, Length, Name, Result, Split, Summary, require, secure::Secure};

/// What a group is asked to report: as the edge stores and shows it, and as it is signed.
///
/// A field that is added here needs a default, since stored tasks and earlier edges lack it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Task {
    /// Its number, which rises across all groups. A terminal accepts only a higher one than it has seen.
    pub id: u32,
    /// A description for the operator. Terminals are not sent it.
    #[serde(default)]
    pub name: String,
    /// The group that it is for.
    pub group: Name,
    /// The fields to report, where the owner offers them. With none, reporting stops.
    pub fields: Vec<Field>,
    /// Milliseconds between readings, where the owner allows it; 0 for every reading.
    pub period_ms: u64,
    /// How a report's ε is divided.
    pub split: Split,
    /// When it was launched, in seconds since 1970.
    #[serde(default)]
    pub created: u64,
    /// The time that one report stands for, such as `1h`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<Length>,
    /// How a slot's readings become one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    /// The summaries of the fields that have one of their own, by their names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub summaries: BTreeMap<String, Summary>,
    /// The least ε that a field's value must have been drawn with, to count in an estimate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_epsilon: Option<f64>,
    /// The zone whose days and hours its answers have, unless another is asked for. Terminals are not sent it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// The units of its fields, by their names. Terminals are not sent them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub units: BTreeMap<String, String>,
    /// The helper and its offers, if values are added up as secure sums.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secure: Option<Secure>,
    /// The tasks that its launch has ended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaces: Vec<u32>,
    /// In a signed copy, the group's other tasks. They divide each owner's budget between them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(ignore, no_recursion)]
    pub beside: Vec<Task>,
    /// In a signed copy, the time after which it is not started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// In a signed copy, whether the edge reads a report's slot. One of release 0.1 does not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reads_timing: bool,
    /// In a signed copy, whether the edge reads "no value". One of release 0.2 does not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reads_no_value: bool,
}

impl Task {
    /// The longest period: a week.
    pub const MAX_PERIOD_MS: u64 = 7 * 24 * 3600 * 1000;

    /// The most tasks that a group has at once.
    pub const MAX_AT_ONCE: usize = 8;

    /// A task for every reading of these fields, in the default group.
    pub fn of(id: u32, fields: Vec<Field>) -> Self {
        Self {
            id,
            name: String::new(),
            group: Name::default_group(),
            fields,
            period_ms: 0,
            split: Split::Even,
            created: 0,
            slot: None,
            summary: None,
            summaries: BTreeMap::new(),
            min_epsilon: None,
            time_zone: None,
            units: BTreeMap::new(),
            secure: None,
            replaces: Vec::new(),
            beside: Vec::new(),
            expires: None,
            reads_timing: false,
            reads_no_value: false,
        }
    }

    /// The fields that it asks for. A signed copy of a secure task has them in its offers alone.
    pub fn asked(&self) -> Vec<Field> {
        self.secure.as_ref().map_or_else(|| self.fields.clone(), Secure::fields)
    }

    /// The summary that it asks of a field, if any.
    pub fn summary_of(&self, field: &Field) -> Option<Summary> {
        self.summaries.get(field.name()).copied().or(self.summary)
    }

    /// Whether a terminal before release 0.3 could not read it, or would answer another question.
    pub fn is_beyond_0_2(&self) -> bool {
        self.secure.is_some()
            || !self.summaries.is_empty()
            || self.fields.iter().any(|field| field.grid().is_some())
    }

    /// The copy to sign for a terminal, with the tasks that run `beside` it. An older terminal finds no fields in a
    /// task that is beyond it, and so spends nothing on that.
    #[must_use]
    pub fn to_sign(&self, beside: &[Self], expires: u64) -> Self {
        let mut copies: Vec<_> =
            [self].into_iter().chain(beside).map(|task| task.for_terminals(expires)).collect();
        let first = if self.is_beyond_0_2() && self.secure.is_none() {
            Self { group: self.group.clone(), ..Self::of(self.id, Vec::new()).for_terminals(expires) }
        } else {
            copies.remove(0)
        };
        Self { beside: copies, ..first }
    }

    fn for_terminals(&self, expires: u64) -> Self {
        let local = self.secure.is_none().then(|| (self.fields.clone(), self.split.clone()));
        let (fields, split) = local.unwrap_or_default();
        Self {
            name: String::new(),
            time_zone: None,
            units: BTreeMap::new(),
            replaces: Vec::new(),
            secure: self.secure.clone().map(|secure| Secure { cohorts: Vec::new(), ..secure }),
            fields,
            split,
            expires: Some(expires),
            reads_timing: true,
            reads_no_value: true,
            ..self.clone()
        }
    }
}

impl Document for Task {
    const KIND: &'static str = "task";

    fn validate(&self) -> Result<()> {
        require!(self.period_ms <= Self::MAX_PERIOD_MS, "the period is longer than a week");
        require!(
            self.min_epsilon.is_none_or(|least| (0.0..=Epsilon::MAX.get()).contains(&least)),
            "the least ε must be from 0 to {}",
            Epsilon::MAX
        );
        if !self.fields.is_empty() {
            Field::check_list(&self.fields)?;
        }
        if let Some(secure) = &self.secure {
            require!(secure.offers.len() <= Secure::MAX_OFFERS.into(), "the task has too many offers");
            Field::check_list(&secure.fields())?;
        }
        require!(
            self.beside.len() <= Self::MAX_AT_ONCE && self.beside.iter().all(|task| task.beside.is_empty()),
            "a group has at most {} tasks at once",
            Self::MAX_AT_ONCE
        );
        self.beside.iter().try_for_each(Self::validate)?;
        self.split.validate(self.fields.len())
    }
}
