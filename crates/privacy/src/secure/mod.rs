//! Secure sums: a value leaves as two shares, and the noise is added to sums.
//!
//! The `offer` says what a report costs, a `draft` encodes its slots, the [`Sharder`] charges and splits it,
//! and each aggregator draws the `noise`.

mod draft;
mod noise;
mod offer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use alpine_protocol::{
    Digest, Span,
    internal::{Report, Sharded},
};
use anyhow::{Context, Result, ensure};
use rand::{SeedableRng, rngs::StdRng};

use self::draft::Draft;
pub use self::{noise::draw_noise, offer::CheckedOffer};
use crate::{Ledger, Reading, Timeline, calendar::Portion};

/// What is known so far of the reports that are of several slots, by their offers' ids.
pub(crate) type Drafts = BTreeMap<Digest, Draft>;

/// Makes a terminal's reports for secure sums. It is told of every slot that ends, whatever the sensor did.
pub struct Sharder {
    pub(crate) drafts: Drafts,
    rng: StdRng,
}

/// What became of the reports that were due.
pub enum Release {
    /// They are paid for, if there were any.
    Made(Vec<Report>),
    /// So many would have broken a limit.
    Withheld(usize),
}

impl Sharder {
    /// A sharder with no drafts. It rounds with the operating system's randomness.
    pub fn new() -> Result<Self> {
        let rng = StdRng::try_from_os_rng().context("the operating system gives no randomness")?;
        Ok(Self { drafts: Drafts::new(), rng })
    }

    /// Takes in a slot's reading under each offer, and makes the reports of `task` whose spans end with it.
    /// Fails if the ledger cannot be written.
    pub fn release(
        &mut self,
        ledger: &mut Ledger,
        (task, portion): (u32, Portion),
        (slot, timeline): (Span, Timeline),
        readings: &[(&CheckedOffer, Option<Reading>)],
    ) -> Result<Release> {
        self.drafts.retain(|_, draft| !draft.is_stale(slot));
        let mut due = Vec::new();
        for &(offer, reading) in readings {
            let sum = offer.aggregation();
            ensure!(sum.slot.around(slot.start) == slot, "the slot is not the offer's");
            let span = sum.span.around(slot.start);
            let mut draft = self
                .drafts
                .remove(&offer.id())
                .filter(|draft| draft.goes_on_with(span, slot))
                .unwrap_or_default();
            draft.add(sum, slot, reading, &mut self.rng);
            if slot.end < span.end {
                self.drafts.insert(offer.id(), draft);
            } else {
                due.extend(draft.finish(sum, &mut self.rng).map(|vector| (offer, span, vector)));
            }
        }
        if due.is_empty() {
            return Ok(Release::Made(Vec::new()));
        }
        let costs: Vec<_> = due.iter().map(|(offer, span, _)| (*span, offer.aggregation().cost())).collect();
        let Some(charges) = ledger.charge_spans(portion, slot, timeline, &costs)? else {
            return Ok(Release::Withheld(due.len()));
        };
        let mut reports = Vec::new();
        for ((offer, span, vector), mut charge) in due.into_iter().zip(charges) {
            ensure!(charge.take(offer.aggregation().cost()), "a report exceeds its charge");
            let sharded = Sharded { steps: charge.steps as u8, ..offer.shard(&vector, span)? };
            reports.push(offer.report(charge.seq(), task, (span, timeline), sharded));
        }
        Ok(Release::Made(reports))
    }
}
