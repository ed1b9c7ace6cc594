//! What the helper answers. Each request is one transaction, which is on disk before its answer leaves. So a
//! helper that is killed has either done nothing, or gives the same answer again. It reads no clock.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Mutex,
};

use alpine_dap::{
    Aggregator, BatchShare, Decode, Encode, HpkeSecret, MAX_JOB_REPORTS, OfferRequest, OutputShare, Period,
    Problem,
    messages::{
        AggregateShare, AggregateShareReq, AggregationJobInitializeReq, AggregationJobResp, PrepareError,
        PrepareInit, PrepareResp, PrepareStepResult, ReportMetadata, Role,
        problem_type::DapProblemType as Kind, query_type::TimeInterval,
    },
};
use alpine_diagnostics::Lock;
use alpine_privacy::internal::draw_noise;
use alpine_protocol::{
    Digest, SecretKey,
    internal::{Offer, SignedOffer},
};
use anyhow::{Result, ensure};

use crate::{
    metrics::Metrics,
    store::{Cohort, Keys, Rows, Store, StoredOffer, Sum},
};

/// How long after its expiry an offer's reports can still be added up, in seconds.
const KEY_GRACE: u64 = 30 * 86_400;
const MAX_ADDRESS_BYTES: usize = 512;

pub(crate) struct Helper {
    pub store: Mutex<Store>,
    pub key: SecretKey,
    pub metrics: Metrics,
    /// How long an offer lasts, in seconds, and how many may have keys at once.
    pub lifetime: u64,
    pub max_offers: u32,
}

/// The batches that one job adds to, by their first second. A batch that is closed is `None`.
struct Batches<'a> {
    rows: &'a Rows<'a>,
    cohort: Cohort,
    offer: &'a Offer,
    shares: BTreeMap<i64, Option<BatchShare>>,
}

impl Helper {
    /// Signs an offer, under a key of its own.
    pub(crate) fn offer(&self, request: &[u8], now: u64) -> Result<SignedOffer> {
        let OfferRequest { address, aggregation, verify_key, collector_key } =
            serde_json::from_slice(request).map_err(Problem::invalid)?;
        aggregation.validate().map_err(Problem::invalid)?;
        ensure!(address.len() <= MAX_ADDRESS_BYTES, Problem::invalid("the helper's address is too long"));
        let keys = Keys { hpke: HpkeSecret::generate(), verify: verify_key, collector: collector_key };
        let (hpke_key, verify_key_digest) = (keys.hpke.public(), keys.verify.digest());
        let offer = Offer { address, hpke_key, aggregation, verify_key_digest, expires: now + self.lifetime };
        let signed = SignedOffer::sign(offer, &self.key);
        self.store.locked().transaction(|rows| {
            let full =
                format!("this helper has {} offers already, which is its --max-offers", self.max_offers);
            ensure!(rows.live_offers()? < self.max_offers, Problem::new(Kind::InvalidTask, full));
            rows.add_offer(&signed, &keys)
        })?;
        let sum = &signed.unverified().aggregation;
        tracing::info!(
            "offer {} is signed: `{}` over {}, at ε {}",
            signed.id().short(),
            sum.field.name(),
            sum.span,
            sum.cost()
        );
        self.metrics.offers.inc();
        Ok(signed)
    }

    pub(crate) fn hpke_config(&self, task: Digest) -> Result<Vec<u8>> {
        let keys = keys_of(find(&self.store.locked().rows(), task)?.keys)?;
        Ok(alpine_dap::config_list(keys.hpke.public()).get_encoded()?)
    }

    /// Checks a job's reports, and adds those that are valid and new to their batches.
    pub(crate) fn aggregate(&self, task: Digest, cohort: u8, job: &[u8; 16], body: &[u8]) -> Result<Vec<u8>> {
        let request =
            AggregationJobInitializeReq::<TimeInterval>::get_decoded(body).map_err(Problem::invalid)?;
        let inits = request.prepare_inits();
        let metadata = |init: &PrepareInit| init.report_share().metadata().clone();
        let ids: HashSet<_> = inits.iter().map(|init| *metadata(init).id()).collect();
        ensure!(
            request.aggregation_parameter().is_empty()
                && ids.len() == inits.len()
                && ids.len() <= MAX_JOB_REPORTS,
            Problem::invalid(format!(
                "a job has up to {MAX_JOB_REPORTS} different reports, and no parameter"
            ))
        );
        let StoredOffer { signed, keys, .. } = find(&self.store.locked().rows(), task)?;
        let (offer, keys) = (signed.unverified(), keys_of(keys)?);
        let aggregator = Aggregator::new(task, offer.aggregation.shape(), keys.verify, keys.hpke)?;
        let prepared: Vec<_> = inits.iter().map(|init| (metadata(init), aggregator.help(init))).collect();

        let digest = Digest::of(&[&[cohort], body].concat());
        let mut results = Vec::new();
        let answer = self.store.locked().transaction(|rows| {
            // The key may have gone meanwhile, and the ids with it.
            let StoredOffer { id, keys, .. } = find(rows, task)?;
            keys_of(keys)?;
            if let Some((earlier, answer)) = rows.job(id, job)? {
                ensure!(earlier == digest.0, Problem::invalid("a job with this id had other reports"));
                return Ok(answer);
            }
            let mut batches = Batches { rows, cohort: Cohort(id, cohort), offer, shares: BTreeMap::new() };
            for (metadata, prepared) in prepared {
                let added = match prepared {
                    Ok((share, step)) => batches.add(&metadata, &share)?.map(|()| step),
                    Err(error) => Err(error),
                };
                results
                    .push(PrepareResp::new(*metadata.id(), added.unwrap_or_else(PrepareStepResult::Reject)));
            }
            batches.save()?;
            let answer = AggregationJobResp::new(results.clone()).get_encoded()?;
            rows.add_job(id, job, digest, &answer).map(|()| answer)
        })?;
        results.iter().for_each(|result| self.metrics.count(result.result()));
        Ok(answer)
    }

    /// The helper's share of a sum, with its noise. It closes the sum's times for good.
    pub(crate) fn release(&self, task: Digest, cohort: u8, body: &[u8], now: u64) -> Result<Vec<u8>> {
        let request = AggregateShareReq::<TimeInterval>::get_decoded(body).map_err(Problem::invalid)?;
        ensure!(request.aggregation_parameter().is_empty(), Problem::invalid("a sum has no parameter"));
        let is_of = |reports: u64, checksum: &[u8; 32]| {
            let mismatch = format!(
                "the helper has {reports} reports of this time, and not the edge's {}",
                request.report_count()
            );
            let is_same = reports == request.report_count() && checksum == request.checksum().as_ref();
            is_same.then_some(()).ok_or(Problem::new(Kind::BatchMismatch, mismatch))
        };
        let (answer, is_new) = self.store.locked().transaction(|rows| {
            let StoredOffer { id, signed, keys } = find(rows, task)?;
            let sum = &signed.unverified().aggregation;
            let period = Period::of(task, request.batch_selector().batch_interval(), sum.span)?;
            let (from, to) = (period.start as i64, (period.start + period.seconds) as i64);
            if let Some(released) = rows.sum_within(Cohort(id, cohort), from, to)? {
                let overlap =
                    Problem::new(Kind::BatchOverlap, "some of this time is in a sum that was released");
                ensure!((released.start, released.end) == (from, to), overlap);
                is_of(released.reports as u64, &released.checksum)?;
                return Ok((released.answer, false));
            }
            let collector = keys_of(keys)?.collector;
            let mut share = BatchShare::empty(sum.length());
            rows.take_batches(Cohort(id, cohort), from, to)?.iter().for_each(|batch| share.merge(batch));
            is_of(share.reports, &share.checksum)?;
            ensure!(share.reports > 0, Problem::new(Kind::InvalidBatchSize, "no report is of this time"));
            share.shift(&draw_noise(sum)?);
            let sealed = share.seal(Role::Helper, period, collector)?;
            let answer = AggregateShare::new(sealed).get_encoded()?;
            let (reports, checksum) = (share.reports as i64, share.checksum);
            let released =
                Sum { cohort, start: from, end: to, reports, checksum, released: now as i64, answer };
            rows.add_sum(id, &released).map(|()| (released.answer, true))
        })?;
        self.metrics.sums.inc_by(is_new.into());
        Ok(answer)
    }

    /// Destroys the keys of the offers that are long over at `now`.
    pub(crate) fn destroy_keys(&self, now: u64) -> Result<()> {
        let before = now.saturating_sub(KEY_GRACE) as i64;
        let destroyed = self.store.locked().transaction(|rows| rows.destroy_keys(before))?;
        if destroyed > 0 {
            tracing::info!("the keys of {destroyed} expired offers are destroyed");
        }
        Ok(())
    }
}

impl Batches<'_> {
    /// Adds a valid report's share, unless it was added before or its time is closed.
    fn add(&mut self, report: &ReportMetadata, share: &OutputShare) -> Result<Result<(), PrepareError>> {
        let (time, sum) = (report.time().as_seconds_since_epoch(), &self.offer.aggregation);
        if time > self.offer.expires {
            return Ok(Err(PrepareError::TaskExpired));
        }
        let span = sum.span.around(time as i64);
        if !self.shares.contains_key(&span.start) {
            let is_open = self.rows.sum_within(self.cohort, span.start, span.end)?.is_none();
            let so_far =
                self.rows.batch(self.cohort, span.start)?.unwrap_or_else(|| BatchShare::empty(sum.length()));
            self.shares.insert(span.start, is_open.then_some(so_far));
        }
        let Some(Some(batch)) = self.shares.get_mut(&span.start) else {
            return Ok(Err(PrepareError::BatchCollected));
        };
        if !self.rows.add_report(self.cohort.0, span.start, report.id().as_ref())? {
            return Ok(Err(PrepareError::ReportReplayed));
        }
        batch.add(report.id(), share);
        Ok(Ok(()))
    }

    fn save(self) -> Result<()> {
        let mut open = self.shares.iter().filter_map(|(&start, share)| Some((start, share.as_ref()?)));
        open.try_for_each(|(start, share)| self.rows.put_batch(self.cohort, start, share))
    }
}

fn find(rows: &Rows<'_>, task: Digest) -> Result<StoredOffer> {
    let unknown = "this helper does not know the offer: it is another's, or later than the backup that it was restored from";
    Ok(rows.offer(task)?.ok_or(Problem::new(Kind::UnrecognizedTask, unknown))?)
}

fn keys_of(keys: Option<Keys>) -> Result<Keys, Problem> {
    keys.ok_or(Problem::new(
        Kind::InvalidTask,
        "the offer's key is destroyed: it has expired, or the helper was restored",
    ))
}
