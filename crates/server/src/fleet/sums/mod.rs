//! The edge as leader and collector of secure sums.
//!
//! A launch gets the helper's `offers`. Reports are `filed` as shares that wait. `jobs` check them with the helper,
//! and add them to their batch's share. Then the batch is `closed`, and only its noisy sum stays. Each step is one
//! transaction, and the helper repeats its answers, so any replica can go on after any crash.

mod closed;
pub(super) mod filed;
mod jobs;
pub mod offers;
pub mod outside;

use std::{ops::Range, sync::Arc};

use alpine_dap::{Problem, messages::problem_type::DapProblemType as Kind};
use alpine_protocol::internal::{Secure, SignedOffer, Task};
use anyhow::{Context, Result};

use super::{change::Change, replica::Replica};
use crate::internal::{
    helper::Helper,
    records::{
        Act,
        sums::{BatchId, Due, HelperAccess, HelperNews, Phase, Stream, SumKeys, SumProgress},
    },
    refusal::{OrMissing, Refusal},
    store::Session,
};

/// The most batches that are closed in one turn, so that other tasks get theirs.
const CLOSINGS_PER_TURN: usize = 64;

pub struct Sums(pub(super) Arc<Replica>);

/// A secure task, with all that leading it takes.
struct Lead<'a> {
    replica: &'a Replica,
    act: &'a Act,
    task: u32,
    secure: Secure,
    keys: SumKeys,
    helper: Helper,
}

impl Sums {
    /// The tasks that may have something to do.
    pub(crate) fn busy_tasks(&self, now: u64) -> Result<Vec<u32>> {
        self.0.read(|session| session.busy_tasks(now))
    }

    /// Does some of a task's work, and records how the helper took it. Returns whether much more is waiting.
    ///
    /// The clock closes no batch until the edge has been `listening` for as many seconds as a batch waits, since
    /// terminals hold back what it could not hear.
    pub(crate) fn take_turn(&self, act: &Act, task: u32, listening: u64) -> Result<bool> {
        let outcome = Lead::of(&self.0, act, task).and_then(|lead| lead.take_turn(listening));
        let news: HelperNews = self.0.read(|session| session.get(task))?.unwrap_or_default();
        let trouble = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if trouble.is_some() || news.trouble.is_some() {
            self.0.note(act, |change| {
                match (&news.trouble, &trouble) {
                    (None, Some(cause)) => {
                        change.log(None, "helper", format_args!("task {task} keeps its reports: {cause}"))?
                    }
                    (_, None) => {
                        change.log(None, "helper", format_args!("the helper of task {task} answers again"))?
                    }
                    _ => {}
                }
                change.put(task, &HelperNews { tried: trouble.as_ref().map(|_| act.now), trouble, ..news })
            })?;
        }
        outcome
    }

    /// Has the batches of recorded times closed, as far as those times are over.
    pub fn collect(&self, act: &Act, task: u32) -> Result<()> {
        self.0.note(act, |change| {
            let count = ask(change, task, |_| true)?;
            change.log(None, "task", format_args!("{count} batches of task {task} are asked for"))
        })
    }

    /// Where a task's reports are.
    pub fn progress(&self, task: u32, now: u64) -> Result<SumProgress> {
        progress(&self.0, task, 0..u64::MAX, now)
    }
}

impl<'a> Lead<'a> {
    fn of(replica: &'a Replica, act: &'a Act, task: u32) -> Result<Self> {
        replica.read(|session| {
            let secure = secure_part(session, task)?;
            let access: HelperAccess = session.get(&secure.helper)?.unwrap_or_default();
            let helper = Helper::new(&secure.helper, &access)?;
            Ok(Self { replica, act, task, keys: keys_of(session, task)?, secure, helper })
        })
    }

    fn take_turn(&self, listening: u64) -> Result<bool> {
        let mut has_more = false;
        for (stream, _) in Stream::all_of(&self.secure) {
            has_more |= self.run_job(stream)?;
        }
        let (now, wait) = (self.act.now, u64::from(self.secure.wait));
        let spans: Vec<u64> = self.secure.aggregations().map(|sum| sum.span.seconds().into()).collect();
        let is_due = |id: BatchId, due| match due {
            Due::Asked => true,
            Due::At(time) if time > now + Due::FURTHEST => {
                id.start + spans[id.stream.offer()] + wait <= now && listening >= wait
            }
            Due::At(time) => time <= now && listening >= wait,
            Due::Unasked => false,
        };
        let batches = self.replica.read(|session| session.unfinished_batches(self.task))?;
        let due = batches.into_iter().filter(|&(id, phase, due, waiting)| {
            phase == Phase::Closing || (waiting == 0 && is_due(id, due))
        });
        let due: Vec<BatchId> = due.map(|(id, ..)| id).take(CLOSINGS_PER_TURN).collect();
        if !due.is_empty() {
            self.close(&due)?;
        }
        Ok(has_more || due.len() == CLOSINGS_PER_TURN)
    }

    fn offer(&self, stream: Stream) -> &SignedOffer {
        &self.secure.offers[stream.offer()]
    }

    /// Gives up on batches if the helper's refusal is for good, and otherwise passes it on, to be tried again.
    fn give_up_on(&self, batches: impl Iterator<Item = BatchId>, error: anyhow::Error) -> Result<()> {
        let is_final = match error.downcast_ref::<Problem>().map(|problem| problem.kind) {
            Some(Kind::InvalidTask | Kind::BatchMismatch | Kind::BatchOverlap) => true,
            // The address may lead to another helper for a while.
            Some(Kind::UnrecognizedTask) => self.act.now > self.secure.expires(),
            _ => false,
        };
        if !is_final {
            return Err(error);
        }
        let loss = format!("{error:#}. If the task still runs and this goes on, launch it again");
        self.replica.note(self.act, |change| {
            change.lock_sums()?;
            let mut batches = change.lock_batches(batches.collect())?;
            for batch in batches.values_mut().filter(|batch| batch.phase < Phase::Closed) {
                batch.phase = Phase::Lost;
                batch.reports += std::mem::take(&mut batch.waiting);
                batch.body.clear();
                change.empty_batch(batch.id)?;
                jobs::forget_job(change, batch.id)?;
            }
            change.put_batches(batches.values())?;
            let news: HelperNews = change.get(self.task)?.unwrap_or_default();
            if news.loss.is_none() {
                change.log(None, "helper", format_args!("task {} has lost reports: {loss}", self.task))?;
            }
            change.put(self.task, &HelperNews { loss: Some(loss), ..news })
        })
    }
}

/// The counts of the batches that begin within `starts`, with their explanation.
pub(super) fn progress(replica: &Replica, task: u32, starts: Range<u64>, now: u64) -> Result<SumProgress> {
    let is_running = replica.view().is_running(task);
    replica.read(|session| {
        let (expires, helper) =
            (secure_part(session, task)?.expires(), session.get(task)?.unwrap_or_default());
        Ok(SumProgress { expires, helper, ..session.sum_progress(task, starts)? }
            .explained(task, is_running, now))
    })
}

/// Marks those of a task's batches of recorded times that are over and wanted. Returns how many there are.
fn ask(change: &mut Change<'_>, task: u32, is_wanted: impl Fn(BatchId) -> bool) -> Result<usize> {
    let (spans, now): (Vec<_>, _) =
        (secure_part(change, task)?.aggregations().map(|sum| sum.span).collect(), change.act.now);
    let is_over = |id: BatchId| id.start + u64::from(spans[id.stream.offer()].seconds()) <= now;
    let unfinished = change.unfinished_batches(task)?.into_iter();
    let ids = unfinished.filter(|&(id, _, due, _)| due == Due::Unasked && is_over(id) && is_wanted(id));
    let mut batches = change.lock_batches(ids.map(|(id, ..)| id).collect())?;
    batches.values_mut().for_each(|batch| batch.due = Due::Asked);
    change.put_batches(batches.values()).map(|()| batches.len())
}

fn secure_part(session: &mut Session, task: u32) -> Result<Secure> {
    let Task { secure, .. } = session.get(task)?.or_missing(format_args!("task {task}"))?;
    Ok(secure.ok_or_else(|| Refusal::Invalid(format!("task {task} has local noise, and no secure sums")))?)
}

fn keys_of(session: &mut Session, task: u32) -> Result<SumKeys> {
    session.get(task)?.with_context(|| format!("the store lacks the keys of task {task}"))
}
