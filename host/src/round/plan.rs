//! What a terminal reports: all that its owner offers, or the part of that which a task asks for.

use std::time::Duration;

use alpine_protocol::{Budget, Domain, Field, Length, Pace, PacedTask, Pacing, Scale, Split, Task, Timing};

/// The fields to report, and how often.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub(super) task: u32,
    /// Each field, and its index in the owner's offer if it is there.
    pub(super) fields: Vec<(Field, Option<usize>)>,
    pub(super) split: Split,
    period: Duration,
    pacing: Option<Pacing>,
    /// Whether the edge is too old to read a report's timing.
    omits_timing: bool,
}

/// The owner's say in how reports are spaced.
#[derive(Debug, Clone, Copy, Default)]
pub struct OwnerPace {
    /// The budget.
    pub budget: Option<Budget>,
    /// The shortest slot, and the summary for a task that names none.
    pub pace: Pace,
}

impl OwnerPace {
    /// The slots to report in when a task asks for `asked`. Its slot is taken if it is no shorter than
    /// the owner's, and divides the budget's window.
    pub fn with(self, asked: Pace) -> Option<Pacing> {
        let window = self.budget.map(Budget::window);
        let suits =
            |slot: &Length| Some(*slot) >= self.pace.slot && window.is_none_or(|window| slot.divides(window));
        let slot = asked.slot.filter(suits).or(self.pace.slot).or(window)?;
        Some(Pacing {
            budget: self.budget,
            slot,
            summary: asked.summary.or(self.pace.summary).unwrap_or_default(),
        })
    }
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
            ..Self::default()
        }
    }

    /// Serves a task at the pace that the owner allows.
    pub fn for_paced_task(offer: &[Field], owner: OwnerPace, task: &PacedTask) -> Self {
        Self { omits_timing: !task.reads_timing, ..Self::for_task(offer, &task.task) }
            .paced(owner.with(task.pace))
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

    /// As much of a report's timing as its receiver can read.
    pub(super) fn readable(&self, timing: Timing) -> Timing {
        if self.omits_timing { Timing::default() } else { timing }
    }

    /// The fields that were asked for but are not offered.
    pub fn not_offered(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|(_, offered)| offered.is_none()).map(|(field, _)| field)
    }

    /// The index in the owner's offer of each field that it reports.
    pub(crate) fn served(&self) -> impl Iterator<Item = usize> {
        self.fields.iter().filter_map(|(_, offered)| *offered)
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
            let pace = |slot: &str| Pace { slot: slot.parse().ok(), summary: None };
            let pacing = OwnerPace { budget: budget.parse().ok(), pace: pace(own) }.with(pace(asked));
            assert_eq!(pacing.map(|pacing| pacing.slot), taken.parse().ok(), "{budget}, {own}, {asked}");
        }
    }
}
