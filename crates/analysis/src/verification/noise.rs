//! Privatises reference data as terminals would, but with a seeded generator. Nothing here is published.

use std::sync::Arc;

use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Field, Share, Split};
use alpine_runtime::sandbox::Mechanism;
use anyhow::{Result, ensure};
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
        let mut drawing = self.drawing(reference, mechanism, seed)?;
        reference
            .rows
            .iter()
            .zip(budgets.iter().cycle())
            .map(|(row, &epsilon)| drawing.release(row, epsilon))
            .collect()
    }

    /// Refuses reference data with fields that these reports do not hold, or hold with other categories.
    pub fn check(&self, reference: &[Field]) -> Result<()> {
        let lacking: Vec<_> = reference
            .iter()
            .filter(|field| self.locate(field).is_none())
            .map(|field| format!("`{field}`"))
            .collect();
        let collected: Vec<_> = self.fields.iter().map(|field| format!("`{field}`")).collect();
        ensure!(
            lacking.is_empty(),
            "the reference data has {}, which the task does not collect; it collects {}",
            lacking.join(" and "),
            collected.join(" and ")
        );
        Ok(())
    }

    pub(super) fn drawing<'a>(
        &'a self,
        reference: &Reference,
        mechanism: &'a mut dyn Tabulate,
        seed: u64,
    ) -> Result<Drawing<'a>> {
        self.check(&reference.fields)?;
        let indices = reference.fields.iter().filter_map(|field| self.locate(field)).collect();
        Ok(Drawing {
            fields: self.fields,
            split: self.split,
            indices,
            mechanism,
            rng: StdRng::seed_from_u64(seed),
        })
    }

    fn locate(&self, field: &Field) -> Option<usize> {
        let is_alike = |other: &Field| {
            other.scale() == field.scale() || !(other.domain().categorical || field.domain().categorical)
        };
        self.fields.iter().position(|reported| reported.name() == field.name() && is_alike(reported))
    }
}

/// Makes reports of the reference data's fields.
pub(super) struct Drawing<'a> {
    fields: &'a [Field],
    split: &'a Split,
    /// Where each of the reference data's fields is in `fields`.
    indices: Vec<usize>,
    mechanism: &'a mut dyn Tabulate,
    pub rng: StdRng,
}

impl Drawing<'_> {
    pub(super) fn release(&mut self, row: &[f64], epsilon: Epsilon) -> Result<Vec<f64>> {
        let total = (0..self.fields.len()).map(|index| self.split.weight(index)).sum();
        let only = (*self.split == Split::OneAtRandom).then(|| self.rng.random_range(0..self.fields.len()));
        let draw = |(&index, &value): (&usize, &f64)| {
            let field = &self.fields[index];
            let share = match only {
                None => epsilon.share(self.split.weight(index), total),
                Some(chosen) if chosen == index => epsilon.into(),
                Some(_) => return Ok(field.from_unit(0.5)),
            };
            let table = self.mechanism.table(share, field.domain())?;
            let output = table.simulate(field.to_unit(value), &mut self.rng);
            Ok(field.from_unit(table.values()[usize::from(output)]))
        };
        self.indices.iter().zip(row).map(draw).collect()
    }
}
