//! An offer that the owner's helper has signed, and the shares that are made under it.

use alpine_dap::{
    Encode,
    messages::{ReportId, ReportMetadata, Time},
};
use alpine_protocol::{
    Digest, PublicKey, Span,
    internal::{Aggregation, HpkeKey, Offer, Report, Sharded, SignedOffer},
};
use anyhow::{Context, Result};
use prio::vdaf::Client;
use rand::Rng;

use super::draft::Draft;
use crate::{Reading, Timeline};

/// An offer that is known to be the helper's.
#[derive(Debug, Clone)]
pub struct CheckedOffer {
    offer: Offer,
    id: Digest,
    /// Its place in its task, and the key for the edge's shares. Nothing rests on either being true.
    index: u8,
    leader_key: HpkeKey,
}

impl CheckedOffer {
    /// Refuses an offer that `helper` has not signed, or that no report could be made under.
    pub fn check(signed: &SignedOffer, helper: &PublicKey, index: u8, leader_key: HpkeKey) -> Result<Self> {
        let checked = Self { offer: signed.open(helper)?, id: signed.id(), index, leader_key };
        checked.shard(&vec![0; checked.aggregation().length()], Span { start: 0, end: 0 })?;
        Ok(checked)
    }

    /// The id of its DAP task.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// Its place in its task.
    pub fn index(&self) -> u8 {
        self.index
    }

    /// What it adds up, and with which noise.
    pub fn aggregation(&self) -> &Aggregation {
        &self.offer.aggregation
    }

    /// The time after which no report is made, in seconds since 1970.
    pub fn expires(&self) -> u64 {
        self.offer.expires
    }

    /// The report of bare numbers, one for each slot of the span that begins at `start`. Experiments call it; a
    /// [`Reading`] is sharded only by a [`Sharder`](super::Sharder), which charges for it.
    pub fn simulate(
        &self,
        (seq, task): (u64, u32),
        start: i64,
        values: &[Option<f64>],
        rng: &mut impl Rng,
    ) -> Result<Report> {
        let sum = self.aggregation();
        let mut draft = Draft::default();
        for value in values {
            let reading = value.and_then(|value| Reading::new(value, &sum.field));
            draft.add(sum, sum.slot.around(start), reading, rng);
        }
        let (vector, span) = (draft.finish(sum, rng).context("a slot is lacking")?, sum.span.around(start));
        Ok(self.report(seq, task, (span, Timeline::Recorded), self.shard(&vector, span)?))
    }

    /// Splits a vector with `prio`, which takes its randomness from the operating system.
    pub(super) fn shard(&self, vector: &[u8], span: Span) -> Result<Sharded> {
        let id: [u8; 16] = rand::random();
        let measurement = vector.iter().map(|&element| element.into()).collect();
        let (public, shares) = alpine_dap::vdaf(self.aggregation().shape())?.shard(&measurement, &id)?;
        let shares =
            [(self.leader_key, shares[0].get_encoded()?), (self.offer.hpke_key, shares[1].get_encoded()?)];
        let metadata =
            ReportMetadata::new(ReportId::from(id), Time::from_seconds_since_epoch(time_of(span).into()));
        let dap = alpine_dap::seal_report(self.id.0.into(), metadata, public.get_encoded()?, shares)?;
        let cost = self.aggregation().cost();
        Ok(Sharded { offer: self.index, cost, steps: cost.rounded_up().step(), dap })
    }

    pub(super) fn report(
        &self,
        seq: u64,
        task: u32,
        (span, timeline): (Span, Timeline),
        sharded: Sharded,
    ) -> Report {
        let (slot, recorded) = (Some(self.aggregation().span), timeline == Timeline::Recorded);
        Report { time: time_of(span), slot, recorded, ..Report::of_shares(seq, task, sharded) }
    }
}

fn time_of(span: Span) -> u32 {
    span.start.clamp(0, u32::MAX.into()) as u32
}
