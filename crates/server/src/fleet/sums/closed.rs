//! Closes batches: the two shares become one noisy sum, and nothing else is kept.

use alpine_dap::{BatchShare, Period};
use alpine_privacy::internal::draw_noise;
use anyhow::Result;

use super::Lead;
use crate::internal::{
    records::sums::{Batch, BatchId, Phase},
    store::Session,
};

impl Lead<'_> {
    /// Those that got their sums keep them, even if the helper fails on a later one.
    pub(super) fn close(&self, due: &[BatchId]) -> Result<()> {
        let closing = self.replica.note(self.act, |change| begin_closing(change, due))?;
        let mut sums = Vec::new();
        let outcome = closing.iter().try_for_each(|batch| match self.unshard(batch) {
            Ok(sum) => {
                sums.push((batch.id, sum));
                Ok(())
            }
            Err(error) => self.give_up_on([batch.id].into_iter(), error),
        });
        if !sums.is_empty() {
            self.replica.note(self.act, |change| store_sums(change, &sums))?;
            self.replica.read(Session::erase_deleted)?;
        }
        outcome
    }

    /// The edge adds noise of its own, so that the helper cannot take all noise out of a sum that is published.
    fn unshard(&self, batch: &Batch) -> Result<Vec<i64>> {
        let signed = self.offer(batch.id.stream);
        let sum = &signed.unverified().aggregation;
        let period = Period { offer: signed.id(), start: batch.id.start, seconds: sum.span.seconds().into() };
        let mut share = BatchShare::decode(&batch.body)?;
        let helpers = self.helper.share((signed.id(), batch.id.stream.cohort()), &share.request(period)?)?;
        share.shift(&draw_noise(sum)?);
        share.unshard(helpers.encrypted_aggregate_share(), period, &self.keys.collector)
    }
}

/// From here on, a report is late. A batch that has just had another stays open for the next turn.
fn begin_closing(session: &mut Session, due: &[BatchId]) -> Result<Vec<Batch>> {
    let batches = session.lock_batches(due.iter().copied().collect())?.into_values();
    let ready = batches.filter(|batch| batch.phase <= Phase::Closing && batch.waiting == 0);
    let closing: Vec<Batch> = ready.map(|batch| Batch { phase: Phase::Closing, ..batch }).collect();
    session.put_batches(&closing).map(|()| closing)
}

/// Of two replicas that have closed one batch, only the first stores its sum.
fn store_sums(session: &mut Session, sums: &[(BatchId, Vec<i64>)]) -> Result<()> {
    session.lock_sums()?;
    let mut batches = session.lock_batches(sums.iter().map(|&(id, _)| id).collect())?;
    for (id, sum) in sums {
        let Some(batch) = batches.get_mut(id).filter(|batch| batch.phase == Phase::Closing) else { continue };
        (batch.phase, batch.serial, batch.body) =
            (Phase::Closed, session.next_serial()?, postcard::to_stdvec(sum)?);
        session.empty_batch(*id)?;
    }
    session.put_batches(batches.values())
}
