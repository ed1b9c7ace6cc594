//! What a terminal reports: all that its owner offers, or the part of that which a task asks for.

use std::time::Duration;

use alpine_protocol::{Domain, Field, Scale, Split, Task};

/// The fields to report, and how often.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub(super) task: u32,
    /// Each field, and its index in the owner's offer if it is there.
    pub(super) fields: Vec<(Field, Option<usize>)>,
    pub(super) split: Split,
    period: Duration,
}

impl Plan {
    /// Reports every offered field.
    pub fn everything(offer: &[Field], split: Split) -> Self {
        Self { fields: offer.iter().cloned().zip((0..).map(Some)).collect(), split, ..Self::default() }
    }

    /// Reports the task's fields that the owner offers. A task may choose a number's range: the
    /// reading is clamped to the owner's range first, and a table's guarantee holds for any range.
    pub fn for_task(offer: &[Field], task: &Task) -> Self {
        let serves = |offered: &Field, asked: &Field| {
            let both_numbers =
                matches!((offered.scale(), asked.scale()), (Scale::Numeric { .. }, Scale::Numeric { .. }));
            offered.name() == asked.name() && (both_numbers || offered.scale() == asked.scale())
        };
        let fields = task
            .fields
            .iter()
            .map(|asked| (asked.clone(), offer.iter().position(|offered| serves(offered, asked))));
        Self {
            task: task.id,
            fields: fields.collect(),
            split: task.split.clone(),
            period: Duration::from_millis(task.period_ms),
        }
    }

    /// The fields that were asked for but are not offered.
    pub fn not_offered(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|(_, offered)| offered.is_none()).map(|(field, _)| field)
    }

    /// Whether there is nothing to report.
    pub fn is_idle(&self) -> bool {
        self.fields.iter().all(|(_, offered)| offered.is_none())
    }

    /// The time between readings that is asked for.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// The kinds of table that the offered fields need.
    pub fn domains(offer: &[Field]) -> Vec<Domain> {
        offer.iter().map(Field::domain).collect::<std::collections::HashSet<_>>().into_iter().collect()
    }
}
