//! Whether the owner's terms allow a secure task. It is served whole or not at all, since a terminal that
//! could pay for only the morning would bend the fleet's curve.

use alpine_privacy::internal::CheckedOffer;
use alpine_protocol::{Budget, Field, Pacing, internal::Secure};

use super::{
    plan::{Accepted, Served},
    terms::Terms,
};

impl Terms {
    /// The offers for the fields that are `served`, or the owner's objection. It rests on the offers alone, and
    /// on nothing that the edge says of them.
    pub(super) fn accept(
        &self,
        secure: &Secure,
        served: &[Served],
        pacing: Option<Pacing>,
    ) -> Result<Vec<Accepted>, String> {
        let helper = self.helper.ok_or("it is for secure sums, and the owner has given no --helper-key")?;
        let mut accepted = Vec::new();
        for (signed, index) in secure.offers.iter().zip(0..) {
            let offer = CheckedOffer::check(signed, &helper, index, secure.leader_key)
                .map_err(|error| format!("its offer is not from the owner's helper as it stands: {error}"))?;
            if let Some(served) = served.iter().find(|served| served.field == offer.aggregation().field) {
                self.check_offer(&offer, &self.offer[served.offered], pacing)?;
                accepted.push(Accepted { offer, offered: served.offered });
            }
        }
        Ok(accepted)
    }

    fn check_offer(&self, offer: &CheckedOffer, own: &Field, pacing: Option<Pacing>) -> Result<(), String> {
        let sum = offer.aggregation();
        if let Some(threshold) = sum.above {
            if self.pins.contains_key(own.name()) {
                return Err(format!("the owner has pinned {own}, and a threshold narrows that"));
            }
            if !(own.range().0..own.range().1).contains(&threshold) {
                return Err(format!("the threshold {threshold} is outside the owner's {own}"));
            }
        }
        // Secure reports go by UTC.
        let fits = |budget: &Budget| {
            sum.span.divides(budget.window()) && budget.span_at(sum.span, 0) == sum.span.around(0)
        };
        if let Some(budget) = self.budget.filter(|budget| !fits(budget)) {
            return Err(format!(
                "a report of {} does not lie within one window of the owner's {budget}",
                sum.span
            ));
        }
        if pacing.is_none_or(|pacing| pacing.slot != sum.slot) {
            return Err(format!("the owner does not allow slots of {}", sum.slot));
        }
        match self.per_report.filter(|&most| sum.cost() > most.into()) {
            Some(most) => {
                Err(format!("a report costs ε {}, and the owner's --max-epsilon is {most}", sum.cost()))
            }
            None => Ok(()),
        }
    }
}
