//! Privatises reference data as terminals would, but with a seeded generator. Nothing here is published.

use std::sync::Arc;

use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Field, Share, Split};
use alpine_runtime::sandbox::Mechanism;
use anyhow::{Context, Result};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::Reference;

/// A source of checked tables.
pub trait Tabulate {
    /// The table for one field's share.
    fn table(&mut self, share: Share, domain: Domain) -> Result<Arc<CheckedTable>>;
}

impl Tabulate for Mechanism {
    fn table(&mut self, share: Share, domain: Domain) -> Result<Arc<CheckedTable>> {
        Ok(Mechanism::table(self, share, domain)?)
    }
}

/// How a report's ε reaches its fields.
pub struct Noise<'a> {
    /// All the fields of a report, of which the reference data may hold only some.
    pub fields: &'a [Field],
    /// How ε is divided over them.
    pub split: &'a Split,
}

impl Noise<'_> {
    /// The rows as they would be released, each under the next of `budgets`, which repeat. A field
    /// that is left out of a report reads as the middle of its range.
    pub fn apply(
        &self,
        reference: &Reference,
        mechanism: &mut dyn Tabulate,
        budgets: &[Epsilon],
        seed: u64,
    ) -> Result<Vec<Vec<f64>>> {
        let locate = |field: &Field| {
            let index = self.fields.iter().position(|reported| reported.name() == field.name());
            index.with_context(|| {
                format!(
                    "the reference data has the field `{}`, which the task does not collect",
                    field.name()
                )
            })
        };
        let indices: Vec<usize> = reference.fields.iter().map(locate).collect::<Result<_>>()?;
        let total = (0..self.fields.len()).map(|index| self.split.weight(index)).sum();
        let mut rng = StdRng::seed_from_u64(seed);

        let mut release = |(row, &epsilon): (&Vec<f64>, &Epsilon)| {
            let only = (*self.split == Split::OneAtRandom).then(|| rng.random_range(0..self.fields.len()));
            let draw = |(&index, &value): (&usize, &f64)| {
                let field = &self.fields[index];
                let share = match only {
                    None => epsilon.share(self.split.weight(index), total),
                    Some(chosen) if chosen == index => epsilon.into(),
                    Some(_) => return Ok(field.from_unit(0.5)),
                };
                let table = mechanism.table(share, field.domain())?;
                Ok(field
                    .from_unit(table.values()[usize::from(table.simulate(field.to_unit(value), &mut rng))]))
            };
            indices.iter().zip(row).map(draw).collect::<Result<Vec<f64>>>()
        };
        reference.rows.iter().zip(budgets.iter().cycle()).map(&mut release).collect()
    }
}
