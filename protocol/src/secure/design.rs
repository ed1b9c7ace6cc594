//! How a budget is divided over the kinds of report that a secure task needs.

use super::{Aggregation, Encoding, Noise, Scale, Secure};
use crate::{Budget, Epsilon, Field, Length, Result, Split, cost::Cost, require};

/// Under Laplace noise, the counts get one part in so many of a field's budget.
const COUNTS: u32 = 20;
/// They get no more than a slot does or than these steps, which is what a host allows one report by default.
const MOST_FOR_COUNTS: u8 = 100;

/// The operator's choices for a secure task.
#[derive(Debug, Clone)]
pub struct Design {
    /// What all of a terminal's reports cost together.
    pub budget: Budget,
    /// The time that one value stands for.
    pub slot: Length,
    /// The noise on numbers. Categories always get Laplace noise.
    pub noise: Noise,
    /// The levels of each number's histogram, if one is wanted.
    pub bins: Option<u16>,
    /// Fields' names, each with a value whose share above it is wanted. Each costs as much as the field's values.
    pub thresholds: Vec<(String, f64)>,
}

impl Design {
    /// One for means, with no bins and no thresholds.
    pub fn of(budget: Budget, slot: Length, noise: Noise) -> Self {
        Self { budget, slot, noise, bins: None, thresholds: Vec::new() }
    }

    /// What to ask the helper to offer. In each window, their reports cost at most the budget.
    pub fn aggregations(&self, fields: &[Field], split: &Split) -> Result<Vec<Aggregation>> {
        let &Self { budget, slot, noise, bins, .. } = self;
        require!(budget == budget.in_utc(), "a secure task goes by UTC, so its budget has no offset");
        for (name, _) in &self.thresholds {
            let is_a_number = fields.iter().any(|field| field.name() == name && !field.domain().categorical);
            require!(
                is_a_number && bins.is_none(),
                "a threshold is for one of the task's numbers, without bins; not for {name:?}"
            );
        }
        require!(
            fields.len() <= Secure::MAX_FIELDS,
            "a secure task has at most {} fields",
            Secure::MAX_FIELDS
        );
        require!(
            *split != Split::OneAtRandom,
            "a secure task reports every field, so it cannot take one at random"
        );
        require!(
            budget.window().divides(Length::DAY),
            "a secure task's budget is for a day, or a part of one"
        );
        require!(slot.divides(budget.window()), "the slot {slot} does not divide the window of {budget}");
        let has_numbers = fields.iter().any(|field| !field.domain().categorical);
        require!(bins.is_none() || has_numbers, "bins are for numbers, and the task has none");
        require!(
            noise == Noise::Laplace || (has_numbers && bins.is_none()),
            "cube noise is for the means of numbers; categories and histograms do better with Laplace noise"
        );
        split.validate(fields.len())?;
        let total = (0..fields.len()).map(|index| split.weight(index)).sum();
        let of_field =
            |(index, field)| self.of_field(field, Cost::from(budget).times(split.weight(index), total));
        let all: Vec<_> = fields.iter().enumerate().flat_map(of_field).collect();
        require!(
            all.len() <= Secure::MAX_OFFERS.into(),
            "the fields and thresholds make over {} kinds of report",
            Secure::MAX_OFFERS
        );
        all.iter().try_for_each(Aggregation::validate).map(|()| all)
    }

    fn of_field(&self, field: &Field, cost: Cost) -> Vec<Aggregation> {
        let (slot, window) = (self.slot, self.budget.window());
        let each_slot = |cost: Cost| cost.times(slot.seconds(), window.seconds());
        let sum = |encoding, span, noise, cost| {
            Aggregation { field: field.clone(), above: None, encoding, slot, span, noise, scale: Scale(1, 1) }
                .costing(cost)
        };
        let thresholds =
            self.thresholds.iter().filter(|(name, _)| name == field.name()).map(|&(_, value)| Some(value));
        let statistics: Vec<_> = [None].into_iter().chain(thresholds).collect();
        let each_statistic = |encoding, span, noise, cost: Cost| {
            let plain = sum(encoding, span, noise, cost.times(1, statistics.len() as u32).max(Cost(1)));
            statistics.iter().map(move |&above| Aggregation { above, ..plain.clone() })
        };
        let domain = field.domain();
        match (domain.categorical.then_some(domain.levels as u16).or(self.bins), self.noise) {
            (Some(levels), _) => vec![sum(Encoding::OneOf(levels), slot, Noise::Laplace, each_slot(cost))],
            (None, Noise::Cube) => each_statistic(Encoding::Vector, window, Noise::Cube, cost).collect(),
            (None, Noise::Laplace) => {
                let most = Epsilon::from_step(MOST_FOR_COUNTS).map_or(cost, Cost::from);
                let counts = cost.times(1, COUNTS).min(most.max(each_slot(cost)));
                let values = each_slot(cost.less(counts).unwrap_or_default());
                let counts = sum(Encoding::Counts, window, Noise::Laplace, counts);
                each_statistic(Encoding::Value, slot, Noise::Laplace, values).chain([counts]).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn design(budget: &str, slot: &str, noise: Noise) -> Design {
        Design::of(budget.parse().unwrap(), slot.parse().unwrap(), noise)
    }

    #[test]
    fn a_day_at_four_is_divided_exactly() {
        let scales = |noise| {
            let sums = design("4/day", "1h", noise).aggregations(&["x:0:1".parse().unwrap()], &Split::Even);
            sums.unwrap().iter().map(|sum| (sum.scale, sum.shape().chunk_length)).collect::<Vec<_>>()
        };
        // 255 / (3.8 / 24), 510 / 0.2 and 255 / 4.
        assert_eq!(scales(Noise::Laplace), [(Scale(30_600, 19), 3), (Scale(2550, 1), 6)]);
        assert_eq!(scales(Noise::Cube), [(Scale(255, 4), 14)]);
    }

    #[test]
    fn no_design_costs_more_than_its_budget_or_leaves_much_of_it() {
        let fields = ["x:0:1", "door:open|shut", "y:-5:5"].map(|field| field.parse().unwrap());
        for (budget, slot) in [("4/day", "1h"), ("0.05/day", "15m"), ("9.95/hour", "1m"), ("1/day", "1day")] {
            for noise in [Noise::Laplace, Noise::Cube] {
                let design = Design {
                    thresholds: vec![("x".into(), 0.5), ("x".into(), 0.9)],
                    ..design(budget, slot, noise)
                };
                let sums = design.aggregations(&fields, &Split::Weighted(vec![7, 3, 1])).unwrap();
                let window = design.budget.window().seconds();
                let cost: Cost = sums.iter().map(|sum| sum.cost().times(window, sum.span.seconds())).sum();
                assert!(Cost::from(design.budget).less(cost).unwrap().get() < 1e-6, "{budget}");
            }
        }
    }

    #[test]
    fn a_scale_that_does_not_come_out_even_is_charged_more() {
        let sums = design("4/day", "1h", Noise::Cube).aggregations(&["x:0:1".parse().unwrap()], &Split::Even);
        let sum = Aggregation { scale: Scale(11 * 13, 1), ..sums.unwrap().remove(0) };
        assert_eq!(sum.cost().0, 255 * Cost::PER_UNIT / 143 + 1);
    }
}
