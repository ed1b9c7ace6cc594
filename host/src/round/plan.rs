//! What a terminal reports: all that its owner offers, or the part of that which a task asks for.

use std::{collections::BTreeSet, time::Duration};

use alpine_privacy::internal::{CheckedOffer, Portion};
use alpine_protocol::{
    Domain, Field, Length, Pacing, Split, Summary,
    internal::{Aggregation, Report},
};

/// The fields to report, and how often.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub(super) task: u32,
    pub(super) served: Vec<Served>,
    /// Each with the owner's objection, if it is offered in another way.
    pub(super) not_offered: Vec<(Field, Option<String>)>,
    pub(super) split: Split,
    pub(super) period: Duration,
    pub(super) pacing: Option<Pacing>,
    /// Whether the edge is too old to read a report's slot.
    pub(super) omits_timing: bool,
    /// Whether it is too old to read "no value".
    pub(super) omits_no_value: bool,
    /// For a secure task, the offers that it reports under.
    pub(super) secure: Option<Vec<Accepted>>,
    /// Its part of the owner's budget.
    pub(super) portion: Portion,
    /// The plans for the group's other tasks.
    pub(super) beside: Vec<Plan>,
}

/// An offer, and the index of its field in the owner's.
#[derive(Debug, Clone)]
pub(super) struct Accepted {
    pub offer: CheckedOffer,
    pub offered: usize,
}

/// A field that is asked for, and offered.
#[derive(Debug, Clone)]
pub(super) struct Served {
    /// As it is asked for.
    pub field: Field,
    /// Its index in the task, and in the owner's offer.
    pub index: usize,
    pub offered: usize,
    /// Its own summary, if the task gives it one.
    pub summary: Option<Summary>,
}

impl Plan {
    pub fn everything(offer: &[Field], split: Split) -> Self {
        let served = offer.iter().cloned().zip(0..).map(|(field, index)| Served {
            field,
            index,
            offered: index,
            summary: None,
        });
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

    /// Its own task's plan, and then those of the tasks beside that.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(&self.beside)
    }

    /// Those of them that report anything.
    pub(crate) fn working(&self) -> impl Iterator<Item = &Self> + Clone {
        self.all().filter(|plan| !plan.served.is_empty())
    }

    /// The pacing and the portion of each of those. With none, slots still follow the owner's pacing.
    pub(crate) fn schedules(&self) -> impl Iterator<Item = (Pacing, Portion)> + Clone {
        self.working()
            .chain(self.is_idle().then_some(self))
            .filter_map(|plan| Some((plan.pacing?, plan.portion)))
    }

    /// The plan that spends a portion.
    pub(super) fn spending(&self, portion: Portion) -> &Self {
        self.working().find(|plan| plan.portion == portion).unwrap_or(self)
    }

    pub(crate) fn portion(&self) -> Portion {
        self.portion
    }

    /// Each field that it serves, with its index in the owner's offer.
    pub(crate) fn sources(&self) -> impl Iterator<Item = (&Field, usize)> {
        self.served.iter().map(|served| (&served.field, served.offered))
    }

    /// The sum that one of its secure reports goes into.
    pub(crate) fn sum_of(&self, report: &Report) -> Option<&Aggregation> {
        let index = report.sharded.as_ref()?.offer;
        self.secure
            .iter()
            .flatten()
            .find(|accepted| accepted.offer.index() == index)
            .map(|accepted| accepted.offer.aggregation())
    }

    /// Whether a policy may have a say in its slots. A secure task reports all, and an old edge cannot read a chance.
    pub(crate) fn can_be_planned(&self) -> bool {
        !self.is_secure() && !self.omits_no_value
    }

    /// The summary that it asks of the owner's field with this index.
    pub(crate) fn summary_of(&self, offered: usize) -> Summary {
        let own =
            self.served.iter().find(|served| served.offered == offered).and_then(|served| served.summary);
        own.or(self.pacing.map(|pacing| pacing.summary)).unwrap_or_default()
    }

    /// Serves none of its fields, because of an objection of the owner's.
    pub(super) fn refuse(&mut self, objection: &str) {
        self.not_offered.extend(self.served.drain(..).map(|served| (served.field, Some(objection.into()))));
        self.secure = None;
    }

    /// The tasks of which it serves no field.
    pub(crate) fn unserved(&self) -> Vec<u32> {
        self.all()
            .filter(|plan| plan.served.is_empty() && !plan.not_offered.is_empty())
            .map(|plan| plan.task)
            .collect()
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
        self.not_offered.iter().map(|(field, _)| field)
    }

    /// What the tasks ask for in vain, and why.
    pub(crate) fn refusal(&self) -> Option<String> {
        self.all().filter_map(Self::own_refusal).reduce(|first, next| format!("{first}. And {next}"))
    }

    fn own_refusal(&self) -> Option<String> {
        let unknown = self.not_offered.iter().filter(|(_, objection)| objection.is_none());
        let unknown: Vec<_> = unknown.map(|(field, _)| field.to_string()).collect();
        let unknown =
            (!unknown.is_empty()).then(|| format!("{}, which the owner does not offer", unknown.join(", ")));
        let objections = self
            .not_offered
            .iter()
            .filter_map(|(field, why)| Some(format!("{field}, but {}", why.as_ref()?)));
        let all: Vec<_> = unknown.into_iter().chain(objections).collect();
        (!all.is_empty()).then(|| format!("task {} asks for {}", self.task, all.join("; and for ")))
    }

    /// The index in the owner's offer of each field that any task gets.
    pub(crate) fn served(&self) -> BTreeSet<usize> {
        self.all().flat_map(|plan| &plan.served).map(|served| served.offered).collect()
    }

    /// Whether its reports are shares for secure sums.
    pub(crate) fn is_secure(&self) -> bool {
        self.secure.is_some()
    }

    /// For a secure task, the shortest time that a report is of.
    pub(crate) fn shortest_span(&self) -> Option<Length> {
        self.secure.iter().flatten().map(|accepted| accepted.offer.aggregation().span).min()
    }

    pub fn is_idle(&self) -> bool {
        self.working().next().is_none()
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
