//! What a terminal reports: all that its owner offers, or the part of that which a task asks for.

use std::time::Duration;

use alpine_protocol::{Budget, Domain, Field, Length, Pacing, Scale, Split, Summary, internal::Task};

/// The fields to report, and how often.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    task: u32,
    pub(super) served: Vec<Served>,
    not_offered: Vec<Field>,
    pub(super) split: Split,
    period: Duration,
    pacing: Option<Pacing>,
    /// Whether the edge is too old to read a report's slot.
    pub(super) omits_timing: bool,
}

/// A field that is asked for, and offered.
#[derive(Debug, Clone)]
pub(super) struct Served {
    /// As it is asked for.
    pub field: Field,
    /// Its index in the task, and in the owner's offer.
    pub index: usize,
    pub offered: usize,
}

/// The owner's say in what is reported.
#[derive(Debug, Clone, Default)]
pub struct Terms {
    pub offer: Vec<Field>,
    pub budget: Option<Budget>,
    /// The shortest slot.
    pub slot: Option<Length>,
    /// The summary for a task that names none.
    pub summary: Option<Summary>,
}

impl Terms {
    /// The slots to report in, under `task` or on the owner's own. A task's slot is taken if it is no
    /// shorter than the owner's, and divides the budget's window.
    pub fn pacing(&self, task: Option<&Task>) -> Option<Pacing> {
        let window = self.budget.map(Budget::window);
        let suits =
            |slot: &Length| Some(*slot) >= self.slot && window.is_none_or(|window| slot.divides(window));
        let slot = task.and_then(|task| task.slot).filter(suits).or(self.slot).or(window)?;
        let summary = task.and_then(|task| task.summary).or(self.summary).unwrap_or_default();
        Some(Pacing { budget: self.budget, slot, summary })
    }

    /// Reports the task's fields that the owner offers. A task may choose a number's range: the
    /// reading is clamped to the owner's range first, and a table's guarantee holds for any range.
    pub fn plan(&self, task: &Task) -> Plan {
        let mut plan = Plan {
            task: task.id,
            split: task.split.clone(),
            period: Duration::from_millis(task.period_ms),
            omits_timing: !task.reads_timing,
            ..Plan::default()
        };
        for (index, field) in task.fields.iter().cloned().enumerate() {
            let serves = |offered: &Field| {
                let both_numbers = matches!(
                    (offered.scale(), field.scale()),
                    (Scale::Numeric { .. }, Scale::Numeric { .. })
                );
                offered.name() == field.name() && (both_numbers || offered.scale() == field.scale())
            };
            match self.offer.iter().position(serves) {
                Some(offered) => plan.served.push(Served { field, index, offered }),
                None => plan.not_offered.push(field),
            }
        }
        plan.paced(self.pacing(Some(task)))
    }
}

impl Plan {
    pub fn everything(offer: &[Field], split: Split) -> Self {
        let served =
            offer.iter().cloned().zip(0..).map(|(field, index)| Served { field, index, offered: index });
        Self { served: served.collect(), split, ..Self::default() }
    }

    /// Reports in slots, if there is a `pacing`. Readings are then taken as often as the owner allows.
    #[must_use]
    pub fn paced(self, pacing: Option<Pacing>) -> Self {
        Self { pacing, period: if pacing.is_some() { Duration::ZERO } else { self.period }, ..self }
    }

    /// The number of the task that it serves, or 0.
    pub(crate) fn task(&self) -> u32 {
        self.task
    }

    /// How it spaces its reports, if it reports in slots.
    pub fn pacing(&self) -> Option<Pacing> {
        self.pacing
    }

    /// The mask of the fields that share a report's ε: all that are present, or under
    /// [`Split::OneAtRandom`] the one that `choose` picks among so many.
    pub(super) fn split_among(
        &self,
        is_present: impl Fn(&Served) -> bool,
        choose: impl FnOnce(usize) -> usize,
    ) -> u32 {
        let mut present =
            self.served.iter().filter(|served| is_present(served)).map(|served| 1 << served.index);
        if self.split != Split::OneAtRandom {
            return present.sum();
        }
        match present.clone().count() {
            0 => 0,
            count => present.nth(choose(count)).unwrap_or(0),
        }
    }

    /// The fields that were asked for but are not offered.
    pub fn not_offered(&self) -> impl Iterator<Item = &Field> {
        self.not_offered.iter()
    }

    /// The index in the owner's offer of each field that it reports.
    pub(crate) fn served(&self) -> impl Iterator<Item = usize> {
        self.served.iter().map(|served| served.offered)
    }

    pub fn is_idle(&self) -> bool {
        self.served.is_empty()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tasks_slot_is_taken_only_where_the_owner_allows_it() {
        for (budget, own, asked, taken) in [
            ("4/day", "", "", "1day"),
            ("4/day", "", "1h", "1h"),
            ("4/day", "6h", "1h", "6h"),
            ("4/day", "1h", "6h", "6h"),
            ("1/hour", "", "1day", "1h"),
            ("", "", "15m", "15m"),
            ("", "", "", ""),
        ] {
            let terms = Terms { budget: budget.parse().ok(), slot: own.parse().ok(), ..Terms::default() };
            let pacing = terms.pacing(Some(&Task { slot: asked.parse().ok(), ..Task::of(1, Vec::new()) }));
            assert_eq!(pacing.map(|pacing| pacing.slot), taken.parse().ok(), "{budget}, {own}, {asked}");
        }
    }
}
