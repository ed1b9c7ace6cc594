//! Reference data: readings like the fleet's, with the answers that tasks and attacks look for.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_protocol::Field;
use alpine_readings::{Column, Decimal, Format, Table, Times, is_same_name, statistics::quantiles};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const ROWS: (usize, usize) = (400, 50_000);
const MAX_FILE_ROWS: usize = 2_000_000;
/// The rows form this many runs, which alternate between training and testing. Neighbours in time are
/// alike, so splitting row by row would test on what was trained on.
pub(super) const RUNS: usize = 20;

/// Where reference data comes from, as a TOML file says it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// A table of readings, in the order of time.
    pub file: PathBuf,
    /// Names for the columns of a file that has no header.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The decimal mark, where the file leaves it open.
    pub decimal: Option<Decimal>,
    /// The fields that are privatised.
    pub fields: Vec<Field>,
    /// What the downstream task predicts.
    pub target: Label,
    /// The yes-or-no secret that property inference goes after.
    pub property: Option<Label>,
    /// How many rows to use, in runs spread over the file.
    #[serde(default = "default_rows")]
    pub rows: usize,
}

fn default_rows() -> usize {
    10_000
}

/// A column, as a number or, with `above` or `one_of`, as a yes or no.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Label {
    /// The column.
    pub column: String,
    /// Yes for numbers above this.
    pub above: Option<f64>,
    /// Yes for these texts.
    #[serde(default)]
    pub one_of: Vec<String>,
}

/// Reference data, ready to use.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reference {
    /// The fields.
    pub fields: Vec<Field>,
    /// A value for each field, in the order of time.
    pub rows: Vec<Vec<f64>>,
    /// The downstream task's answer for each row.
    pub target: Target,
    /// The secret of each row.
    pub property: Option<Vec<bool>>,
}

/// The downstream task's answers.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    /// For a classification.
    Classes(Vec<bool>),
    /// For a regression.
    Numbers(Vec<f64>),
}

impl Label {
    fn is_binary(&self) -> bool {
        self.above.is_some() || !self.one_of.is_empty()
    }

    fn to_column(&self) -> Column {
        if self.one_of.is_empty() {
            Column::number(&self.column)
        } else {
            Column::one_of(&self.column, self.one_of.clone())
        }
    }

    fn verdicts(&self, rows: &[Vec<f64>], index: usize) -> Vec<bool> {
        rows.iter().map(|row| row[index] > self.above.unwrap_or(0.5)).collect()
    }
}

impl Source {
    /// The usual time between the file's first rows, if it has a column of dates or Unix times.
    pub fn row_interval(&self, folder: &Path) -> Option<Duration> {
        /// Smaller numbers may count anything.
        const EARLIEST: i64 = 100_000_000;
        let open = |columns| {
            Table::open(
                &folder.join(&self.file),
                &Format { columns: self.columns.clone(), decimal: self.decimal },
                columns,
            )
            .ok()
        };
        let header = open(Vec::new())?.header().to_vec();
        let has = |name: &&str| header.iter().any(|column| is_same_name(column, name));
        let names = [&["timestamp"][..], &["datetime"], &["date", "time"], &["time"], &["date"]]
            .into_iter()
            .find(|names| names.iter().all(has))?;
        let mut table = open(names.iter().copied().map(Column::time).collect())?;
        let mut times = Times::new(None, None);
        let next =
            || table.read_timed(&mut Vec::new(), &mut times).ok().flatten().filter(|&time| time >= EARLIEST);
        // This is only a look, so a column that turns out to hold no times draws no warning.
        let times: Vec<i64> =
            tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
                std::iter::from_fn(next).take(1000).collect()
            });
        let [step] = quantiles(times.windows(2).map(|pair| (pair[1] - pair[0]) as f64).collect(), [0.5]);
        Duration::try_from_secs_f64(step).ok().filter(|step| !step.is_zero())
    }

    /// Reads the data, with `file` taken from `folder`. Rows with an empty cell are left out.
    pub fn read(&self, folder: &Path) -> Result<Reference> {
        let labels = || [&self.target].into_iter().chain(&self.property);
        ensure!(
            labels().all(|label| label.above.is_none() || label.one_of.is_empty()),
            "give a label `above` or `one_of`, not both"
        );
        ensure!(
            self.property.as_ref().is_none_or(Label::is_binary),
            "the property must be a yes or no; give it `above` or `one_of`"
        );
        ensure!((ROWS.0..=ROWS.1).contains(&self.rows), "`rows` must be from {} to {}", ROWS.0, ROWS.1);

        let columns = self.fields.iter().map(Column::of).chain(labels().map(Label::to_column)).collect();
        let table = Table::open(
            &folder.join(&self.file),
            &Format { columns: self.columns.clone(), decimal: self.decimal },
            columns,
        )?;
        let finite =
            |row: Vec<Option<f64>>| row.into_iter().map(|cell| cell.filter(|x| x.is_finite())).collect();
        let mut rows: Vec<Vec<f64>> = table.read_all(MAX_FILE_ROWS)?.into_iter().filter_map(finite).collect();
        if rows.len() > self.rows {
            rows = rows
                .chunks_exact(rows.len() / RUNS)
                .take(RUNS)
                .flat_map(|part| &part[..self.rows / RUNS])
                .cloned()
                .collect();
        }

        let width = self.fields.len();
        let target = match self.target.is_binary() {
            true => Target::Classes(self.target.verdicts(&rows, width)),
            false => Target::Numbers(rows.iter().map(|row| row[width]).collect()),
        };
        let property = self.property.as_ref().map(|label| label.verdicts(&rows, width + 1));
        let clamped = |row: &Vec<f64>| {
            self.fields.iter().zip(row).map(|(field, &x)| field.from_unit(field.to_unit(x))).collect()
        };
        let reference = Reference {
            fields: self.fields.clone(),
            rows: rows.iter().map(clamped).collect(),
            target,
            property,
        };
        reference.validate().map(|()| reference)
    }
}

impl Reference {
    /// Refuses data that is too small, ragged, or has nothing to predict.
    pub fn validate(&self) -> Result<()> {
        Field::check_list(&self.fields)?;
        let count = self.rows.len();
        ensure!(
            (ROWS.0..=ROWS.1).contains(&count),
            "the reference data has {count} complete rows; it needs {} to {}",
            ROWS.0,
            ROWS.1
        );
        ensure!(
            self.rows.iter().all(|row| row.len() == self.fields.len()),
            "each row of the reference data needs a value for each field"
        );
        let property = self
            .property
            .as_ref()
            .map(|secrets| ("property", secrets.iter().map(|&secret| secret.into()).collect()));
        for (what, values) in [("target", self.targets())].into_iter().chain(property) {
            ensure!(values.len() == count, "each row of the reference data needs a {what}");
            for part in [self.training(&values), self.testing(&values)] {
                ensure!(
                    part.iter().any(|&x| x != part[0]),
                    "the {what} never changes in half of the reference data, so nothing can be measured"
                );
            }
        }
        Ok(())
    }

    pub(super) fn targets(&self) -> Vec<f64> {
        match &self.target {
            Target::Classes(classes) => classes.iter().map(|&class| class.into()).collect(),
            Target::Numbers(numbers) => numbers.clone(),
        }
    }

    /// Of one item for each row, those to learn from.
    pub(super) fn training<T: Clone>(&self, items: &[T]) -> Vec<T> {
        items.chunks(self.run_length()).step_by(2).flatten().cloned().collect()
    }

    /// Of one item for each row, those to score on.
    pub(super) fn testing<T: Clone>(&self, items: &[T]) -> Vec<T> {
        items.chunks(self.run_length()).skip(1).step_by(2).flatten().cloned().collect()
    }

    pub(super) fn run_length(&self) -> usize {
        self.rows.len().div_ceil(RUNS)
    }
}
