//! The settings that say which of the input's values are the fields.

use std::{collections::BTreeSet, path::PathBuf};

use alpine_mqtt::Credentials;
use alpine_privacy::internal::Stamps;
use alpine_protocol::{Field, Length};
use alpine_readings::{Column, Format, Selection, Times, internal::Stamping};
use anyhow::{Result, ensure};
use serde::Deserialize;

use super::Config;

const MAX_PARTS: usize = 16;

/// Texts, which a settings file may write as one or a list, and as numbers too.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Texts(pub Vec<String>);

/// How to get into the input's broker.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BrokerAccess {
    pub password_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl TryFrom<serde_json::Value> for Texts {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let text = |item: &serde_json::Value| match item {
            serde_json::Value::String(text) => Ok(text.clone()),
            serde_json::Value::Number(_) | serde_json::Value::Bool(_) => Ok(item.to_string()),
            _ => Err("expected a text, a number, or a list of them; a key with dots needs quotes"),
        };
        value
            .as_array()
            .map_or(std::slice::from_ref(&value), Vec::as_slice)
            .iter()
            .map(text)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl BrokerAccess {
    pub(crate) fn is_empty(&self) -> bool {
        [&self.password_file, &self.ca, &self.cert, &self.key].iter().all(|file| file.is_none())
    }

    pub(crate) fn credentials(&self) -> Credentials {
        let Self { password_file, ca, cert, key } = self.clone();
        Credentials { password_file, ca, cert, key }
    }
}

impl Config {
    /// The name or path of a field in the input, or those of the parts that it is the sum of, or of a place's
    /// latitude and longitude.
    pub(crate) fn sources_of<'a>(&'a self, field: &'a Field) -> Vec<&'a str> {
        match self.sum.get(field.name()) {
            _ if field.grid().is_some() => {
                self.from.get(field.name()).map_or("latitude,longitude", String::as_str).split(',').collect()
            }
            Some(parts) => parts.iter().map(String::as_str).collect(),
            None => vec![self.from.get(field.name()).map_or(field.name(), String::as_str)],
        }
    }

    /// What a field's values are multiplied by.
    pub(crate) fn scale_of(&self, field: &Field) -> f64 {
        self.scale.get(field.name()).copied().unwrap_or(1.0)
    }

    /// The name of the only field, if a bare value can be of nothing else.
    pub(crate) fn only_plain_field(&self) -> Option<String> {
        let [only] = &self.fields[..] else { return None };
        (self.from.is_empty() && self.sum.is_empty()).then(|| only.name().into())
    }

    /// What is read for a field.
    pub(crate) fn columns_of(&self, field: &Field) -> Result<Vec<Column>> {
        let degrees = field.grid().map(|_| "degrees:-180:180".parse()).transpose()?;
        let column =
            |name| Column::of(degrees.as_ref().unwrap_or(field)).named(name).scaled(self.scale_of(field));
        Ok(self.sources_of(field).into_iter().map(column).collect())
    }

    pub(crate) fn format(&self) -> Format {
        Format { columns: self.columns.clone(), decimal: self.decimal }
    }

    /// How to read the rows' times, if they have any.
    pub(crate) fn times(&self) -> Option<Times> {
        let stamping = Stamping {
            is_end: self.stamps == Some(Stamps::End),
            has_daily_slots: self.has_slots() && self.slot.is_none_or(|slot| slot >= Length::DAY),
            budget: self.budget,
        };
        self.time_column
            .as_ref()
            .map(|_| Times::new(self.time_format, self.time_zone.clone()).stamped(stamping))
    }

    pub(crate) fn selection(&self) -> Selection {
        let pairs = self
            .conditions
            .iter()
            .flat_map(|(key, texts)| texts.0.iter().map(|text| (key.clone(), text.clone())));
        Selection { conditions: pairs.collect(), missing: self.missing.0.clone() }
    }

    pub(super) fn validate_sources(&self) -> Result<()> {
        for field in &self.fields {
            if field.grid().is_some() {
                ensure!(
                    self.sources_of(field).len() == 2,
                    "a place is read from two columns: --from {}=LATITUDE,LONGITUDE",
                    field.name()
                );
            }
            if let Some((name, parts)) = self.sum.get_key_value(field.name()) {
                ensure!(!field.domain().categorical, "`{name}` has categories, so it takes no --sum");
                ensure!(!self.from.contains_key(name), "`{name}` takes either --from or --sum");
                let distinct: BTreeSet<_> = parts.iter().collect();
                ensure!(
                    (2..=MAX_PARTS).contains(&parts.len()) && distinct.len() == parts.len(),
                    "the --sum of `{name}` needs 2 to {MAX_PARTS} different columns"
                );
            }
            let Some(scale) = self.scale.get(field.name()) else { continue };
            ensure!(scale.is_normal(), "the --scale of `{}` must be a number other than 0", field.name());
            ensure!(!field.domain().categorical, "`{}` has categories, so it takes no --scale", field.name());
        }
        Ok(())
    }
}
