//! DAP for clients and collectors that are not ALPINE's.
//!
//! A collector gets the sums that the edge has, split anew into two shares. So whatever it asks for, nothing is
//! collected from the helper twice.

use alpine_dap::{
    BatchShare, Decode, Encode, Period, Problem,
    messages::{
        Collection, CollectionReq, PartialBatchSelector, Report, Role, TaskId,
        problem_type::DapProblemType as Kind, query_type::TimeInterval,
    },
};
use alpine_protocol::{
    Digest,
    internal::{Encoding, Secure, Shape, SignedOffer, Task},
};
use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Sums,
    filed::{self, Arrived},
};
use crate::internal::{
    records::{
        Act,
        sums::{CollectionJob, Due, OfferPlace, Phase, Stream},
    },
    store::Session,
};

/// How far ahead of the edge's clock an upload may be, in seconds.
const CLOCK_TOLERANCE: u64 = 3600;
/// The most collection jobs that are kept. The oldest makes way.
const MAX_COLLECTIONS: usize = 1000;

/// What an outside client or collector must be told of one of a task's offers.
#[derive(Serialize, ToSchema)]
pub struct DapTask {
    /// The id of the DAP task.
    pub task_id: String,
    /// The field.
    pub field: String,
    /// What the vector's elements are.
    #[schema(value_type = Object)]
    pub encoding: Encoding,
    /// The helper's URL. The leader's is the edge's, with `/dap`.
    pub helper: String,
    /// The length of a batch, in seconds.
    pub time_precision: u32,
    /// The parameters of Prio3SumVec.
    pub vdaf: Shape,
    /// The collector's HPKE keys, in base64url: X25519, HKDF-SHA-256 and AES-128-GCM, with the id 1.
    pub collector_public_key: String,
    /// It opens only sums that have their noise.
    pub collector_private_key: String,
}

/// One offer, with its task.
struct Found {
    place: OfferPlace,
    task: Task,
    secure: Secure,
    signed: SignedOffer,
}

impl Sums {
    pub(crate) fn dap_tasks(&self, task: u32) -> Result<Vec<DapTask>> {
        let (secure, keys) = self
            .0
            .read(|session| Ok((super::secure_part(session, task)?, super::keys_of(session, task)?)))?;
        let describe = |signed: &SignedOffer| {
            let sum = &signed.unverified().aggregation;
            DapTask {
                task_id: TaskId::from(signed.id().0).to_string(),
                field: sum.field.to_string(),
                encoding: sum.encoding,
                helper: secure.helper.clone(),
                time_precision: sum.span.seconds(),
                vdaf: sum.shape(),
                collector_public_key: BASE64_URL_SAFE_NO_PAD.encode(keys.collector.public().0),
                collector_private_key: BASE64_URL_SAFE_NO_PAD.encode(keys.collector.0),
            }
        };
        Ok(secure.offers.iter().map(describe).collect())
    }

    pub(crate) fn hpke_config(&self, offer: Digest) -> Result<Vec<u8>> {
        let Found { secure, .. } = self.0.read(|session| find(session, offer))?;
        Ok(alpine_dap::config_list(secure.leader_key).get_encoded()?)
    }

    /// Stores a report durably.
    pub(crate) fn upload(&self, act: &Act, offer: Digest, body: &[u8]) -> Result<()> {
        let Found { place, task, secure, .. } = self.0.read(|session| find(session, offer))?;
        let rejected = |cause: &str| Problem::new(Kind::ReportRejected, cause);
        ensure!(secure.uploads, rejected("the task was launched without --uploads"));
        let is_running = self.0.view().is_running(task.id);
        ensure!(is_running && act.now <= secure.expires(), rejected("the task has ended"));
        let report = Report::get_decoded(body).map_err(Problem::invalid)?;
        let time = u32::try_from(report.metadata().time().as_seconds_since_epoch()).ok();
        let time = time.filter(|&time| u64::from(time) <= act.now + CLOCK_TOLERANCE);
        let time = time.ok_or(Problem::new(Kind::ReportTooEarly, "the report's time is in the future"))?;
        let hash = Digest::of(report.metadata().id().as_ref()).0;
        let sender = i64::from_le_bytes(std::array::from_fn(|index| hash[index])) | i64::MIN;
        let arrived = Arrived::under(&task, (place.offer, |_| 0), (time, true), sender, body, act.now)
            .context("an offer is missing")?;
        let late = self.0.note(act, |change| filed::file(change, &[arrived]))?;
        ensure!(late == 0, rejected("the report's batch has closed"));
        Ok(())
    }

    pub(crate) fn begin_collection(&self, act: &Act, offer: Digest, job: &str, body: &[u8]) -> Result<()> {
        let request = CollectionReq::<TimeInterval>::get_decoded(body).map_err(Problem::invalid)?;
        ensure!(
            request.aggregation_parameter().is_empty(),
            Problem::invalid("a collection has no parameter")
        );
        let interval = request.query().batch_interval();
        self.0.note(act, |change| {
            let span = find(change, offer)?.signed.unverified().aggregation.span;
            let Period { start, seconds, .. } = Period::of(offer, interval, span)?;
            let new = CollectionJob { name: name(offer, job), start, end: start + seconds, created: act.now };
            let jobs: Vec<CollectionJob> = change.all()?;
            if let Some(known) = jobs.iter().find(|known| known.name == new.name) {
                ensure!(
                    (known.start, known.end) == (new.start, new.end),
                    Problem::invalid("a job with this id is of other times")
                );
            } else if let Some(oldest) =
                jobs.iter().min_by_key(|job| job.created).filter(|_| jobs.len() >= MAX_COLLECTIONS)
            {
                change.remove::<CollectionJob>(&oldest.name)?;
            }
            change.put(&new.name, &new)
        })
    }

    /// A job's collection, once its time is over and all its batches are closed. It asks for those of recorded times.
    pub(crate) fn poll_collection(&self, act: &Act, offer: Digest, job: &str) -> Result<Option<Vec<u8>>> {
        let (Found { place, signed, .. }, job) =
            self.0.read(|session| Ok((find(session, offer)?, session.get(name(offer, job))?)))?;
        let CollectionJob { start, end, .. } =
            job.ok_or(Problem::invalid("there is no such collection job"))?;
        let mut batches =
            self.0.read(|session| session.batches(place.task, Stream::new(place.offer, 0), start..end))?;
        batches.retain(|batch| batch.waiting + batch.reports > 0);
        if batches.iter().any(|batch| batch.phase == Phase::Open && batch.due == Due::Unasked) {
            self.0.note(act, |change| {
                super::ask(change, place.task, |id| {
                    id.stream == Stream::new(place.offer, 0) && (start..end).contains(&id.start)
                })
            })?;
        }
        let lost = Problem::new(Kind::BatchInvalid, "the helper cannot add up some of this time");
        ensure!(batches.iter().all(|batch| batch.phase != Phase::Lost), lost);
        let Some((first, last)) = batches.first().zip(batches.last()).filter(|_| end <= act.now) else {
            return Ok(None);
        };

        let sum = &signed.unverified().aggregation;
        let (mut leaders, helpers) = (BatchShare::empty(sum.length()), BatchShare::empty(sum.length()));
        for batch in &batches {
            let Some(elements) = batch.sum()? else { return Ok(None) };
            leaders.shift(&elements);
        }
        let collector = self.0.read(|session| super::keys_of(session, place.task))?.collector.public();
        let asked = Period { offer, start, seconds: end - start };
        let seconds = last.id.start - first.id.start + u64::from(sum.span.seconds());
        let collection = Collection::new(
            PartialBatchSelector::new_time_interval(),
            batches.iter().map(|batch| batch.reports).sum(),
            Period { offer, start: first.id.start, seconds }.interval()?,
            leaders.seal(Role::Leader, asked, collector)?,
            helpers.seal(Role::Helper, asked, collector)?,
        );
        Ok(Some(collection.get_encoded()?))
    }

    pub(crate) fn delete_collection(&self, act: &Act, offer: Digest, job: &str) -> Result<()> {
        self.0.note(act, |change| change.remove::<CollectionJob>(name(offer, job)).map(drop))
    }
}

fn find(session: &mut Session, offer: Digest) -> Result<Found> {
    let place: OfferPlace =
        session.get(offer)?.ok_or(Problem::new(Kind::UnrecognizedTask, "there is no such task"))?;
    let task: Task = session.get(place.task)?.context("an offer's task is missing")?;
    let secure = task.secure.clone().context("an offer's task is not a secure one")?;
    ensure!(
        secure.cohorts.is_empty(),
        Problem::new(Kind::InvalidTask, "the task has cohorts, which DAP cannot name")
    );
    Ok(Found { signed: secure.offers[usize::from(place.offer)].clone(), place, task, secure })
}

fn name(offer: Digest, job: &str) -> String {
    format!("{offer}/{job}")
}
