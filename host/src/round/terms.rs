//! What the owner allows, and the plan that follows from it for a task.

use std::{collections::BTreeMap, time::Duration};

use alpine_privacy::internal::{Kind, Meaning, Portion, Quota};
use alpine_protocol::{Budget, Epsilon, Field, Length, Pacing, PublicKey, Scale, Summary, internal::Task};

use super::{
    division::divide,
    plan::{Plan, Served},
};

/// The owner's say in what is reported.
#[derive(Debug, Clone, Default)]
pub struct Terms {
    pub offer: Vec<Field>,
    pub meaning: Meaning,
    /// The fields whose range and summary no task changes, each with its shortest slot.
    pub pins: BTreeMap<String, Length>,
    pub budget: Option<Budget>,
    pub quota: Option<Quota>,
    /// The shortest slot.
    pub slot: Option<Length>,
    /// The summary for a task that names none.
    pub summary: Option<Summary>,
    /// The most for one report.
    pub per_report: Option<Epsilon>,
    /// The helper that the owner trusts with secure sums.
    pub helper: Option<PublicKey>,
    pub secure_only: bool,
}

impl Terms {
    /// The slots to report in, under `task` or on the owner's own. A task's slot is taken if it is no
    /// shorter than the owner's or a pin's, and divides the budget's window.
    pub fn pacing(&self, task: Option<&Task>) -> Option<Pacing> {
        let window = self.budget.map(Budget::window);
        let fields = task.map_or_else(|| self.offer.clone(), Task::asked);
        let shortest =
            fields.iter().filter_map(|field| self.pins.get(field.name()).copied()).max().max(self.slot);
        let suits =
            |slot: &Length| Some(*slot) >= shortest && window.is_none_or(|window| slot.divides(window));
        let own = self.slot.filter(suits).or(window).or(shortest);
        let slot = task.and_then(|task| task.slot).filter(suits).or(own)?;
        let summary = task.and_then(|task| task.summary).or(self.summary).unwrap_or_default();
        Some(Pacing { budget: self.budget, slot, summary })
    }

    /// The plan for a signed task, and for those beside it.
    pub fn plan(&self, task: &Task) -> Plan {
        let is_asked = |other: &&Task| !other.asked().is_empty() || task.beside.is_empty();
        let mut plans: Vec<_> = [task]
            .into_iter()
            .chain(&task.beside)
            .filter(is_asked)
            .map(|task| self.plan_alone(task))
            .collect();
        for (plan, place) in plans.iter_mut().zip(0..).skip(1) {
            plan.portion = Portion { task: plan.task.max(place), ..Portion::WHOLE };
        }
        divide(self.budget, &mut plans);
        let mut plans = plans.into_iter();
        let first = plans.next().unwrap_or_default();
        Plan { beside: plans.collect(), ..first }
    }

    /// Reports the task's fields that the owner offers. Unless a number is pinned, a task may choose its
    /// range: the reading is clamped to the owner's range first, and a table's guarantee holds for any range.
    /// It may choose a place's grid too, if that is no finer than the owner's.
    fn plan_alone(&self, task: &Task) -> Plan {
        let mut plan = Plan {
            task: task.id,
            split: task.split.clone(),
            period: Duration::from_millis(task.period_ms),
            omits_timing: !task.reads_timing,
            omits_no_value: !task.reads_no_value,
            ..Plan::default()
        };
        for (index, field) in task.asked().into_iter().enumerate() {
            let serves = |offered: &Field| {
                let both_numbers = matches!(
                    (offered.scale(), field.scale()),
                    (Scale::Numeric { .. }, Scale::Numeric { .. })
                );
                let both_places = offered.grid().is_some() && field.grid().is_some();
                offered.name() == field.name()
                    && (both_numbers
                        || both_places
                        || (offered.scale(), offered.grid()) == (field.scale(), field.grid()))
            };
            match self
                .offer
                .iter()
                .position(serves)
                .map(|offered| (offered, self.objection(offered, &field, task)))
            {
                Some((offered, None)) => plan.served.push(Served {
                    summary: task.summaries.get(field.name()).copied(),
                    field,
                    index,
                    offered,
                }),
                refused => plan.not_offered.push((field, refused.and_then(|(_, objection)| objection))),
            }
        }
        let pacing = self.pacing(Some(task));
        let accepted = match &task.secure {
            Some(secure) => self.accept(secure, &plan.served, pacing).map(Some),
            None if self.secure_only => Err("the owner takes part only in secure sums".into()),
            None => Ok(None),
        };
        match accepted {
            Ok(offers) => plan.secure = offers,
            Err(objection) => plan.refuse(&objection),
        }
        plan.paced(pacing)
    }

    /// What each report under `plan` tells, in words: one line for each field, and with several tasks one for each's part.
    pub(crate) fn questions(&self, plan: &Plan) -> Vec<String> {
        let Some(budget) = self.budget.filter(|_| !plan.beside.is_empty()) else {
            return plan.working().flat_map(|plan| self.own_questions(plan)).collect();
        };
        let of_task = |plan: &Plan| {
            let name =
                if plan.portion.task == 0 { "the first task".into() } else { format!("task {}", plan.task) };
            let part = format!("{name}, with ε {} of the {budget}:", plan.part_of(budget));
            [part]
                .into_iter()
                .chain(self.own_questions(plan).into_iter().map(|question| format!("  {question}")))
        };
        plan.working().flat_map(of_task).collect()
    }

    fn own_questions(&self, plan: &Plan) -> Vec<String> {
        let question = |Served { field, offered, .. }: &Served| {
            let Some(Pacing { slot, .. }) = plan.pacing else {
                return format!("each reading of {field}");
            };
            let what = match self.kind(*offered) {
                Kind::Level if field.domain().categorical => "a random instant".into(),
                Kind::Level => format!("the {}", plan.summary_of(*offered)),
                Kind::Register => "the rise".into(),
                Kind::Amount => "the sum".into(),
            };
            let own = &self.offer[*offered];
            let remark = match (self.pins.contains_key(field.name()), is_narrower(field, own)) {
                (true, _) => "; pinned".into(),
                (false, true) => format!("; the edge has narrowed {own}, which --pin would forbid"),
                (false, false) => String::new(),
            };
            let how = match self.helper.filter(|_| plan.is_secure()) {
                Some(helper) => format!(", in secure sums with the helper {helper}"),
                None => String::new(),
            };
            let sums = plan.secure.iter().flatten().filter(|accepted| accepted.offered == *offered);
            let thresholds = sums.filter_map(|accepted| accepted.offer.aggregation().above);
            let besides: String =
                thresholds.map(|threshold| format!(", and whether that is above {threshold}")).collect();
            format!("{what} of {field} in a slot of {slot}{besides}{how}{remark}")
        };
        plan.served.iter().map(question).collect()
    }

    /// Why an offered field is not given as `task` asks for it. Another answer would be a wrong one.
    fn objection(&self, offered: usize, asked: &Field, task: &Task) -> Option<String> {
        let own = &self.offer[offered];
        let is_pinned = self.pins.contains_key(own.name());
        let summary = task.summary_of(asked).filter(|_| !own.domain().categorical);
        let own_summary = self.summary.unwrap_or_default();
        match (self.kind(offered), summary) {
            _ if is_pinned && is_narrower(asked, own) => Some(format!("the owner has pinned {own}")),
            _ if asked.grid().zip(own.grid()).is_some_and(|(asked, own)| asked.is_finer_than(own)) => {
                Some(format!("the owner allows no finer cells than those of {own}"))
            }
            (Kind::Level, Some(summary)) if is_pinned && summary != own_summary => {
                Some(format!("the owner has pinned its {own_summary}"))
            }
            (Kind::Register | Kind::Amount, Some(summary)) if summary != Summary::Mean => {
                Some(format!("it is counted up, and has no {summary}"))
            }
            _ => None,
        }
    }

    fn kind(&self, offered: usize) -> Kind {
        self.meaning.kinds.get(offered).copied().unwrap_or_default()
    }
}

/// A wider range than the owner's only blurs the answer. Any other grid may single out a smaller area.
fn is_narrower(asked: &Field, own: &Field) -> bool {
    if own.grid().is_some() {
        return asked != own;
    }
    asked.range().0 > own.range().0 || asked.range().1 < own.range().1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_field_is_given_only_as_the_owner_offers_it() {
        let pins = [("power".into(), Length::HOUR)].into();
        let offer = vec!["power:0:10000".parse().unwrap()];
        let terms = Terms { offer, pins, budget: "4/day".parse().ok(), ..Terms::default() };
        for (field, summary, slot, taken) in [
            ("power:0:10000", "", "", "1day"),
            ("power:0:20000", "mean", "1h", "1h"),
            ("power:0:10000", "", "1m", "1day"),
            ("power:999:1000", "", "", ""),
            ("power:1:20000", "", "", ""),
            ("power:0:10000", "max", "", ""),
        ] {
            let task = Task::of(1, vec![field.parse().unwrap()]);
            let plan = terms.plan(&Task { summary: summary.parse().ok(), slot: slot.parse().ok(), ..task });
            let served = plan.pacing().filter(|_| plan.refusal().is_none() && !plan.is_idle());
            assert_eq!(served.map(|pacing| pacing.slot), taken.parse().ok(), "{field}, {summary}, {slot}");
        }
    }

    #[test]
    fn tasks_divide_the_budget_between_those_that_are_served() {
        let task = |id, field: &str| Task::of(id, vec![field.parse().unwrap()]);
        let tasks = task(9, "x:0:1").to_sign(&[task(2, "other:0:1"), task(3, "x:0:2"), task(4, "x:0:3")], 0);
        let plan = |budget: &str| {
            Terms { offer: vec!["x:0:1".parse().unwrap()], budget: budget.parse().ok(), ..Terms::default() }
                .plan(&tasks)
        };
        let portions = |budget| {
            plan(budget).working().map(|plan| (plan.portion.task, plan.portion.steps)).collect::<Vec<_>>()
        };
        assert_eq!(portions("4/day"), [(0, 26), (3, 26), (4, 26)]);
        assert_eq!((portions("0.1/day"), plan("0.1/day").unserved()), (vec![(0, 1), (3, 1)], vec![2, 4]));
        assert_eq!(plan("").unserved(), [2, 3, 4]);
    }

    #[test]
    fn a_place_is_given_on_any_grid_that_is_no_finer_unless_it_is_pinned() {
        let is_served = |field: &str, is_pinned: bool| {
            let pins = is_pinned.then(|| ("at".into(), Length::HOUR)).into_iter().collect();
            let terms = Terms { offer: vec!["at:h3:47,8:7:2".parse().unwrap()], pins, ..Terms::default() };
            !terms.plan(&Task::of(1, vec![field.parse().unwrap()]).to_sign(&[], 0)).is_idle()
        };
        let asked = ["at:h3:47,8:7:2", "at:h3:46,7:6:5", "at:h3:47,8:8:2", "at:0:90"];
        assert_eq!(asked.map(|field| is_served(field, false)), [true, true, false, false]);
        assert_eq!(asked.map(|field| is_served(field, true)), [true, false, false, false]);
    }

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
